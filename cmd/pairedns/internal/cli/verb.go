// Package cli reads the command line and the environment, and turns a verb's work into a cobra command.
package cli

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
)

// Verb makes run the work of a command, and gives each of its errors an exit code.
func Verb(command *cobra.Command, run func(ctx context.Context, arguments []string) error) *cobra.Command {
	if command.Args == nil {
		command.Args = cobra.NoArgs
	}
	command.RunE = func(command *cobra.Command, arguments []string) error {
		return exit.WithDefaultCode(command.Context(), run(command.Context(), arguments))
	}
	return command
}

// Action is a verb that works on the backlog.
func Action(s *Settings, command *cobra.Command, run func(context.Context, *pair.Backlog) error) *cobra.Command {
	return Verb(command, func(ctx context.Context, _ []string) error {
		b, err := s.Backlog()
		if err != nil {
			return exit.Usage(err)
		}
		defer b.Connect(ctx)()
		err = run(ctx, b)
		if b.Contacted.Load() && ctx.Err() == nil {
			b.WarnOfOtherBacklogs(ctx)
		}
		return err
	})
}
