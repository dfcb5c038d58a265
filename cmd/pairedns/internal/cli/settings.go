package cli

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/signals"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/format/names"
)

// Settings are the flags that all commands share.
type Settings struct {
	Primary, Secondary Namespace
	primaryName        string
	QueueCount         int
	Timeout            time.Duration
	Out                output.Stdout
	pace               browse.Pace
	Signals            signals.Handler
}

// AddFlags adds the flags that every verb inherits.
func (s *Settings) AddFlags(root *cobra.Command) {
	s.Primary = Namespace{Role: "primary", variable: PrimaryVariable}
	s.Secondary = Namespace{Role: "secondary", variable: SecondaryVariable}
	flags := root.PersistentFlags()
	flags.StringVar(&s.Primary.host, "primary", "", "the primary's `host`, such as shop.servicebus.windows.net")
	flags.StringVar(&s.Secondary.host, "secondary", "", "the secondary's `host`")
	flags.StringVar(&s.primaryName, "primary-name", "", "the `name` that the backlog queues are named after (default: the first label of the primary's host)")
	flags.IntVar(&s.QueueCount, "backlog-queues", names.DefaultBacklogCount, "the `number` of backlog queues; no fewer than any sender uses")
	flags.DurationVar(&s.Timeout, "attempt-timeout", conn.DefaultTimeout, "how long to wait for the answer to one AMQP request")
	flags.BoolVar(&s.Out.JSON, "json", false, "report in JSON")
}

// AddPaceFlag is for the commands that go through many messages on the secondary.
func (s *Settings) AddPaceFlag(command *cobra.Command) {
	command.Flags().IntVar(&s.pace.Rate, "max-rate", browse.DefaultRate,
		"the most `messages` a second to peek, receive and send, in all; on Standard each costs one of 1,000 credits")
}

// Backlog checks the settings, and returns what they point to. It does no I/O.
func (s *Settings) Backlog() (*pair.Backlog, error) {
	if err := cmp.Or(
		Within("--backlog-queues", s.QueueCount, 1, names.MaxBacklogCount),
		Within("--max-rate", s.pace.Rate, 1, math.MaxInt32),
		Positive("--attempt-timeout", s.Timeout),
	); err != nil {
		return nil, err
	}
	secondary, err := s.Secondary.endpoint()
	if err != nil {
		return nil, err
	}
	primary, noPrimary := s.Primary.endpoint() // with a name, only the commands that need it fail for this
	name := s.primaryName
	switch {
	case name != "":
	case !s.Primary.Given():
		return nil, fmt.Errorf("the backlog queues are named after the primary: give --primary-name or --primary, or set %s", PrimaryVariable)
	case noPrimary != nil:
		return nil, noPrimary
	default:
		name = primary.Name()
	}
	if primary != nil && primary.Host() == secondary.Host() {
		primary, noPrimary = nil, fmt.Errorf("the primary and the secondary are both %s", secondary.Host())
	}
	queues := names.Backlog(name, s.QueueCount)
	if err := names.Check(queues[len(queues)-1]); err != nil {
		return nil, fmt.Errorf("--primary-name cannot start the name of a queue: %w", err)
	}
	return &pair.Backlog{
		Secondary: secondary, Primary: primary, NoPrimary: noPrimary, PrimaryGiven: s.Primary.Given(), PrimaryName: name,
		Queues: queues, Timeout: s.Timeout, Pace: &s.pace, Log: output.NewLogger(os.Stderr), Out: &s.Out,
	}, nil
}

// PairFlags are the flags, as they were given, that say which pair is meant.
func (s *Settings) PairFlags() (flags []string) {
	for _, flag := range []string{"--primary=" + s.Primary.host, "--secondary=" + s.Secondary.host, "--primary-name=" + s.primaryName} {
		if !strings.HasSuffix(flag, "=") {
			flags = append(flags, flag)
		}
	}
	return flags
}
