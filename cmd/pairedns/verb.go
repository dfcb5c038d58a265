package main

import (
	"context"

	"github.com/spf13/cobra"
)

// verb makes run the work of a command, and gives each of its errors an exit code.
func verb(command *cobra.Command, run func(ctx context.Context, arguments []string) error) *cobra.Command {
	if command.Args == nil {
		command.Args = cobra.NoArgs
	}
	command.RunE = func(command *cobra.Command, arguments []string) error {
		return coded(command.Context(), run(command.Context(), arguments))
	}
	return command
}

// action is a verb that works on the backlog.
func action(s *settings, command *cobra.Command, run func(context.Context, *backlog) error) *cobra.Command {
	return verb(command, func(ctx context.Context, _ []string) error {
		b, err := s.backlog()
		if err != nil {
			return usage(err)
		}
		defer b.connect(ctx)()
		err = run(ctx, b)
		if b.contacted.Load() && ctx.Err() == nil {
			b.tellOfElsewhere(ctx)
		}
		return err
	})
}
