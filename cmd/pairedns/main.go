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
)

func main() {
	s := &settings{}
	root := newRoot(s)
	command, err := root, refuseSecrets(os.Args[1:])
	if err == nil {
		command, err = root.ExecuteContextC(s.signals.watch(&s.out))
	}
	outcome, ok := errors.AsType[exitError](err)
	if err != nil && !ok { // about the command line
		outcome.code, s.out.json = exitUsage, asksForJSON(os.Args[1:])
	}
	outcome.err = err
	if err := s.out.end(outcome); err != nil && outcome.err == nil {
		outcome = withCode(exitFailed, err)
	}
	if outcome.err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "pairedns:", sentence(outcome))
	if outcome.code == exitUsage {
		fmt.Fprintf(os.Stderr, "Run '%s --help' for usage.\n", command.CommandPath())
	}
	os.Exit(outcome.code)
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

func newRoot(s *settings) *cobra.Command {
	root := &cobra.Command{
		Use:   "pairedns",
		Short: "Look after the backlog of a pair of Service Bus namespaces",
		Long: `Look after the backlog of a pair of Azure Service Bus namespaces.

Name each namespace with its flag, to sign in with DefaultAzureCredential, or
put its connection string in the environment:

  --primary     ` + primaryVariable + `
  --secondary   ` + secondaryVariable + `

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
	s.addFlags(root)
	root.AddCommand(newProvision(s), newCheck(s), newSyphon(s), newStatus(s), newDeadLetters(s), newRedrive(s), newDiscard(s))
	root.AddCommand(newFailover(s), newFailback(s), newSpool(s))
	readAsTyped(root)
	return root
}
