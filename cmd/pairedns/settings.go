package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/names"
)

// settings are the flags that all commands share.
type settings struct {
	primary, secondary namespace
	primaryName        string
	queueCount         int
	timeout            time.Duration
	json               bool
}

func (s *settings) addFlags(root *cobra.Command) {
	s.primary = namespace{role: "primary", variable: primaryVariable}
	s.secondary = namespace{role: "secondary", variable: secondaryVariable}
	flags := root.PersistentFlags()
	flags.StringVar(&s.primary.host, "primary", "", "the primary's `host`, such as shop.servicebus.windows.net")
	flags.StringVar(&s.secondary.host, "secondary", "", "the secondary's `host`")
	flags.StringVar(&s.primaryName, "primary-name", "", "the `name` that the backlog queues are named after (default: the first label of the primary's host)")
	flags.IntVar(&s.queueCount, "backlog-queues", names.DefaultBacklogCount, "the `number` of backlog queues; no fewer than any sender uses")
	flags.DurationVar(&s.timeout, "attempt-timeout", links.DefaultTimeout, "how long to wait for the answer to one AMQP request")
	flags.BoolVar(&s.json, "json", false, "report in JSON")
}

// backlog checks the settings, and returns what they point to. It does no I/O.
func (s *settings) backlog() (*backlog, error) {
	if s.queueCount < 1 || s.queueCount > names.MaxBacklogCount {
		return nil, fmt.Errorf("--backlog-queues is %d, and must be from 1 to %d", s.queueCount, names.MaxBacklogCount)
	}
	if err := positive("--attempt-timeout", s.timeout); err != nil {
		return nil, err
	}
	secondary, err := s.secondary.endpoint()
	if err != nil {
		return nil, err
	}
	name := s.primaryName
	if name == "" {
		if !s.primary.given() {
			return nil, fmt.Errorf("the backlog queues are named after the primary: give --primary-name or --primary, or set %s", primaryVariable)
		}
		primary, err := s.primary.endpoint()
		if err != nil {
			return nil, err
		}
		name = primary.Name()
	}
	queues := names.Backlog(name, s.queueCount)
	if err := names.Check(queues[len(queues)-1]); err != nil {
		return nil, fmt.Errorf("--primary-name cannot start the name of a queue: %w", err)
	}
	return &backlog{secondary: secondary, primaryName: name, queues: queues, timeout: s.timeout}, nil
}

func positive(flag string, value time.Duration) error {
	if value <= 0 {
		return fmt.Errorf("%s is %s, and must be positive", flag, value)
	}
	return nil
}

// checkList refuses a list flag that was given with nothing in it. An unset shell variable does
// that, and must not pass for "all".
func checkList(flag string, values []string) error {
	if values != nil && len(values) == 0 {
		return fmt.Errorf("%s is empty", flag)
	}
	return nil
}

func checkEntities(flag string, entities []string) error {
	for _, entity := range entities {
		if err := names.Check(entity); err != nil {
			return fmt.Errorf("%s: %w", flag, err)
		}
	}
	return checkList(flag, entities)
}
