package main

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/format/names"
)

// settings are the flags that all commands share.
type settings struct {
	primary, secondary namespace
	primaryName        string
	queueCount         int
	timeout            time.Duration
	out                output
	pace               browse.Pace
	signals            signals
}

func (s *settings) addFlags(root *cobra.Command) {
	s.primary = namespace{role: "primary", variable: primaryVariable}
	s.secondary = namespace{role: "secondary", variable: secondaryVariable}
	flags := root.PersistentFlags()
	flags.StringVar(&s.primary.host, "primary", "", "the primary's `host`, such as shop.servicebus.windows.net")
	flags.StringVar(&s.secondary.host, "secondary", "", "the secondary's `host`")
	flags.StringVar(&s.primaryName, "primary-name", "", "the `name` that the backlog queues are named after (default: the first label of the primary's host)")
	flags.IntVar(&s.queueCount, "backlog-queues", names.DefaultBacklogCount, "the `number` of backlog queues; no fewer than any sender uses")
	flags.DurationVar(&s.timeout, "attempt-timeout", conn.DefaultTimeout, "how long to wait for the answer to one AMQP request")
	flags.BoolVar(&s.out.json, "json", false, "report in JSON")
}

// addPaceFlag is for the commands that go through many messages on the secondary.
func (s *settings) addPaceFlag(command *cobra.Command) {
	command.Flags().IntVar(&s.pace.Rate, "max-rate", browse.DefaultRate,
		"the most `messages` a second to peek, receive and send, in all; on Standard each costs one of 1,000 credits")
}

// backlog checks the settings, and returns what they point to. It does no I/O.
func (s *settings) backlog() (*backlog, error) {
	if err := cmp.Or(
		within("--backlog-queues", s.queueCount, 1, names.MaxBacklogCount),
		within("--max-rate", s.pace.Rate, 1, math.MaxInt32),
		positive("--attempt-timeout", s.timeout),
	); err != nil {
		return nil, err
	}
	secondary, err := s.secondary.endpoint()
	if err != nil {
		return nil, err
	}
	primary, noPrimary := s.primary.endpoint() // with a name, only the commands that need it fail for this
	name := s.primaryName
	switch {
	case name != "":
	case !s.primary.given():
		return nil, fmt.Errorf("the backlog queues are named after the primary: give --primary-name or --primary, or set %s", primaryVariable)
	case noPrimary != nil:
		return nil, noPrimary
	default:
		name = primary.Name()
	}
	if primary != nil && primary.Host() == secondary.Host() {
		primary, noPrimary = nil, fmt.Errorf("the primary and the secondary are both %s", secondary.Host())
	}
	queues := names.Backlog(name, s.queueCount)
	if err := names.Check(queues[len(queues)-1]); err != nil {
		return nil, fmt.Errorf("--primary-name cannot start the name of a queue: %w", err)
	}
	return &backlog{
		secondary: secondary, primary: primary, noPrimary: noPrimary, primaryGiven: s.primary.given(), primaryName: name,
		queues: queues, timeout: s.timeout, pace: &s.pace, log: newLogger(os.Stderr), out: &s.out,
	}, nil
}

// pairFlags are the flags, as they were given, that say which pair is meant.
func (s *settings) pairFlags() (flags []string) {
	for _, flag := range []string{"--primary=" + s.primary.host, "--secondary=" + s.secondary.host, "--primary-name=" + s.primaryName} {
		if !strings.HasSuffix(flag, "=") {
			flags = append(flags, flag)
		}
	}
	return flags
}
