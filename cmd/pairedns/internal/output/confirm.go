package output

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/escape"
)

// Confirm returns nil only if the next line of standard input is a yes.
func Confirm(ctx context.Context, question string) error {
	fmt.Fprint(os.Stderr, escape.Text(question), " [y/N] ")
	answers := make(chan string, 1)
	go func() { // a read of standard input cannot be cancelled, so this may end with the process
		line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // a failed read is no answer
		answers <- line
	}()
	select {
	case <-ctx.Done():
		fmt.Fprintln(os.Stderr)
		return context.Cause(ctx)
	case line := <-answers:
		if line == "" {
			fmt.Fprintln(os.Stderr)
			return errors.New("standard input gave no answer; in a script, give --yes")
		}
		if answer := strings.TrimSpace(line); !strings.EqualFold(answer, "y") && !strings.EqualFold(answer, "yes") {
			return errors.New("the answer was not yes")
		}
		return nil
	}
}
