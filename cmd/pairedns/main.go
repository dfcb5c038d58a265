// Command pairedns provisions, checks, drains, inspects and repairs the backlog of a pair of Azure Service
// Bus namespaces. docs/command.md describes it.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	root := newRoot()
	command, err := root, refuseSecrets(os.Args[1:])
	if err == nil {
		command, err = root.ExecuteContextC(ctx)
	}
	if err == nil {
		return
	}
	exit, ok := errors.AsType[exitError](err)
	if !ok { // cobra's own, about the command line
		exit.code = exitUsage
	}
	fmt.Fprintln(os.Stderr, "pairedns:", sentence(err))
	if exit.code == exitUsage {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", command.CommandPath())
	}
	os.Exit(exit.code)
}

// refuseSecrets comes before parsing, whose errors quote the arguments.
func refuseSecrets(arguments []string) error {
	if slices.ContainsFunc(arguments, func(argument string) bool {
		argument = strings.ToLower(argument)
		return strings.Contains(argument, "sharedaccesskey=") || strings.Contains(argument, "sharedaccesssignature")
	}) {
		return fmt.Errorf("an argument holds a connection string, which other users of this machine can see; set %s or %s instead",
			primaryVariable, secondaryVariable)
	}
	return nil
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "pairedns",
		Short: "Look after the backlog of a pair of Service Bus namespaces",
		Long: `Look after the backlog of a pair of Azure Service Bus namespaces.

Name each namespace with its flag, to sign in with DefaultAzureCredential, or
put its connection string in the environment:

  --primary     ` + primaryVariable + `
  --secondary   ` + secondaryVariable + `

Only syphon, check and provision --standby need the primary. For the rest,
--primary-name is enough.

Exit codes:
  0  done
  1  failed
  2  wrong flags or environment
  3  done, but something needs attention
  4  interrupted before the end`,
		Example: `  pairedns status --primary-name shop --secondary shop-dr.servicebus.windows.net

  # With both connection strings in the environment
  pairedns provision
  pairedns check --entity orders
  pairedns syphon --listen :9090`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	s := &settings{}
	s.addFlags(root)
	root.AddCommand(newProvision(s), newCheck(s), newSyphon(s), newStatus(s), newDeadLetters(s), newRedrive(s), newDiscard(s))
	return root
}

// action makes run the work of a command, and gives each of its errors an exit code.
func action(s *settings, command *cobra.Command, run func(context.Context, *backlog) error) *cobra.Command {
	command.Args = cobra.NoArgs
	command.RunE = func(command *cobra.Command, _ []string) error {
		b, err := s.backlog()
		if err != nil {
			return usage(err)
		}
		err = run(command.Context(), b)
		switch _, coded := errors.AsType[exitError](err); {
		case err == nil, coded:
			return err
		case command.Context().Err() != nil:
			return exitError{exitInterrupted, fmt.Errorf("interrupted: %w", err)}
		}
		return exitError{exitFailed, err}
	}
	return command
}
