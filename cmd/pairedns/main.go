// Command pairedns provisions, checks, drains, inspects and repairs the backlog of a pair of Azure Service
// Bus namespaces. docs/command.md describes it.
package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/check"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/deadletters"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/failover"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/provision"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/spool"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/status"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/verbs/syphon"
)

// verbs are all that the command does. Each is in a package under internal/verbs.
var verbs = []func(*cli.Settings) *cobra.Command{
	provision.Command,
	check.Command,
	status.Command,
	syphon.Command,
	deadletters.ListCommand,
	deadletters.RedriveCommand,
	deadletters.DiscardCommand,
	failover.Command,
	failover.FailbackCommand,
	spool.Command,
}

func main() {
	s := &cli.Settings{}
	root := newRoot(s)
	command, err := root, refuseSecrets(os.Args[1:])
	if err == nil {
		command, err = root.ExecuteContextC(s.Signals.Watch(&s.Out))
	}
	outcome, ok := errors.AsType[exit.Error](err)
	if err != nil && !ok { // about the command line
		outcome.Code, s.Out.JSON = exit.CodeUsage, output.AsksForJSON(os.Args[1:])
	}
	outcome.Err = err
	if err := s.Out.End(outcome); err != nil && outcome.Err == nil {
		outcome = exit.WithCode(exit.CodeFailed, err)
	}
	if outcome.Err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "pairedns:", exit.OneLine(outcome))
	if outcome.Code == exit.CodeUsage {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", command.CommandPath())
	}
	os.Exit(outcome.Code)
}

// refuseSecrets comes before parsing, whose errors quote the arguments.
func refuseSecrets(arguments []string) error {
	if slices.ContainsFunc(arguments, func(argument string) bool {
		argument = strings.ToLower(argument)
		return strings.Contains(argument, "sharedaccesskey=") || strings.Contains(argument, "sharedaccesssignature")
	}) {
		return fmt.Errorf("an argument holds a connection string, which other users of this machine can see; set %s or %s instead",
			cli.PrimaryVariable, cli.SecondaryVariable)
	}
	return nil
}

func newRoot(s *cli.Settings) *cobra.Command {
	root := &cobra.Command{
		Use:   "pairedns",
		Short: "Look after the backlog of a pair of Service Bus namespaces",
		Long: `Look after the backlog of a pair of Azure Service Bus namespaces.

Name each namespace with its flag, to sign in with DefaultAzureCredential, or
put its connection string in the environment:

  --primary     ` + cli.PrimaryVariable + `
  --secondary   ` + cli.SecondaryVariable + `

Only syphon, check, failover, failback, provision --standby and spool --send
need the primary. For the rest --primary-name is enough, but with the primary
they can also tell you of swapped namespaces.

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
	s.AddFlags(root)
	for _, verb := range verbs {
		root.AddCommand(verb(s))
	}
	cli.ReadAsTyped(root)
	return root
}
