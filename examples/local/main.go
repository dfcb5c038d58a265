// Local serves a pair of fake namespaces on loopback, so that the sender and receiver examples and
// the pairedns command can be tried with no account. It prints the variables to export on its
// standard output, and takes keys from its standard input, which may be a terminal or a pipe: c
// cuts the primary, m mends it, s shows where the messages are, and q quits. At the end of its
// input it serves on until it is interrupted.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
	"unicode"

	"golang.org/x/term"

	"github.com/pairedns/pairedns/pairtest"
)

const (
	queue = "orders"
	help  = "Keys: c cuts the primary, m mends it, s shows where the messages are, q quits."

	// A terminal that reports single keys sends these as bytes.
	ctrlC, ctrlD = 0x03, 0x04
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	fake := pairtest.NewPairWithOptions(&pairtest.Options{Credits: true})
	defer fake.Close()
	fake.Primary.CreateQueue(queue, nil)
	fake.Secondary.CreateQueue(queue, nil) // its standby
	primary, err := fake.Primary.Listen()
	if err != nil {
		return err
	}
	secondary, err := fake.Secondary.Listen()
	if err != nil {
		return err
	}

	certificates, err := writeCertificates(fake)
	if err != nil {
		return err
	}
	defer os.Remove(certificates)

	fmt.Fprint(os.Stderr, "Two fake namespaces are up. In another terminal, paste:\n\n")
	fmt.Printf("export PAIREDNS_PRIMARY_CONNECTION_STRING='%s'\n", primary)
	fmt.Printf("export PAIREDNS_SECONDARY_CONNECTION_STRING='%s'\n", secondary)
	fmt.Printf("export PAIREDNS_QUEUE='%s'\n", queue)
	fmt.Printf("export PAIREDNS_CERTIFICATES='%s'\n", certificates)
	fmt.Fprint(os.Stderr, "\nThen go run ./examples/sender, ./examples/receiver or ./cmd/pairedns there.\n")

	newline := "\n"
	if stdin := int(os.Stdin.Fd()); term.IsTerminal(stdin) {
		before, err := term.MakeRaw(stdin)
		if err != nil {
			return err
		}
		defer func() { _ = term.Restore(stdin, before) }()
		newline = "\r\n"
	}
	fmt.Fprint(os.Stderr, help, newline)
	for keys := readKeys(os.Stdin); ; {
		select {
		case <-ctx.Done():
			return nil
		case key := <-keys:
			if key == 'q' || key == ctrlC || key == ctrlD {
				return nil
			}
			fmt.Fprint(os.Stderr, press(fake, key), newline)
		}
	}
}

// writeCertificates makes a file for clients that need TLS to trust, and returns its path.
func writeCertificates(fake *pairtest.Pair) (string, error) {
	file, err := os.CreateTemp("", "pairedns-local-*.pem")
	if err != nil {
		return "", err
	}
	_, err = file.Write(append(fake.Primary.CertificatePEM(), fake.Secondary.CertificatePEM()...))
	return file.Name(), errors.Join(err, file.Close())
}

// readKeys leaves its goroutine to end with the process, since a read of a terminal cannot be cancelled.
func readKeys(input io.Reader) <-chan rune {
	keys := make(chan rune)
	go func() {
		for reader := bufio.NewReader(input); ; {
			key, _, err := reader.ReadRune()
			if err != nil {
				return
			}
			if !unicode.IsSpace(key) {
				keys <- unicode.ToLower(key)
			}
		}
	}()
	return keys
}

// press acts on a key, and returns what to say about it.
func press(fake *pairtest.Pair, key rune) string {
	switch key {
	case 'c':
		fake.Primary.Cut()
		return "The primary is cut."
	case 'm':
		fake.Primary.Mend()
		return "The primary is mended."
	case 's':
		parked, dead := fake.Backlog()
		return fmt.Sprintf("On the primary: %d. On the standby: %d. Parked: %d. Dead letters: %d.",
			fake.Primary.Depth(queue), fake.Secondary.Depth(queue), parked, dead)
	default:
		return help
	}
}
