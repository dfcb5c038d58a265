//go:build unix

package repo

import (
	"bytes"
	"context"
	"fmt"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/pairtest"
)

// hang only ends a program that never would.
const hang = 3 * time.Minute

// Every Go block is compiled as it stands, and then run against two fake namespaces that have a queue
// "orders". A block is a whole program, or statements for testdata/readme/fragment.go.txt. One that
// receives must take a message and end on SIGTERM. Any other must end by itself and, if it sends,
// have delivered. None may close anything with a context that a signal would have cancelled.
func TestTheREADMEsCodeRuns(t *testing.T) {
	blocks := goBlock.FindAllStringSubmatch(read(t, filepath.Join(root, "README.md")), -1)
	require.NotEmpty(t, blocks)
	for i, block := range blocks {
		t.Run(fmt.Sprint("block ", i+1), func(t *testing.T) {
			program := block[1]
			if !strings.Contains(program, "package main") {
				program = strings.Replace(read(t, "testdata/readme/fragment.go.txt"), "STATEMENTS", program, 1)
			}
			dir := outsideModule(t)
			write(t, dir, "main.go", program)
			goTool(t, dir, "list", "-export", ".") // compiles, and spares the time to link

			write(t, dir, "main.go", ontoFakes(t, program))
			write(t, dir, "fakes.go", read(t, "testdata/readme/fakes.go.txt"))
			write(t, dir, "azidentity/azidentity.go", read(t, "testdata/readme/azidentity.go.txt"))
			goTool(t, dir, "build", "-ldflags=-s", "-o", "program", ".")
			run(t, filepath.Join(dir, "program"), block[1])
		})
	}
}

// ontoFakes swaps whatever would reach Azure for its stand-in in testdata/readme.
func ontoFakes(t *testing.T, program string) string {
	require.NotRegexp(t, `(azservicebus|admin)\.NewClient`, program, "there is no stand-in for the SDK's own clients")
	program = strings.NewReplacer(
		"github.com/Azure/azure-sdk-for-go/sdk/azidentity", "example.com/shop/azidentity",
		"pairedns.NewFactory(", "fakeFactory(",
		"pairedns.NewFactoryFromConnectionString(", "fakeFactoryFromConnectionString(",
		"signal.NotifyContext(", "watchSignals(signal.NotifyContext)(",
	).Replace(program)
	return regexp.MustCompile(`(\w+)\.Close\(([^)])`).ReplaceAllString(program, "afterSignal($1.Close)($2")
}

func run(t *testing.T, program, source string) {
	fake := pairtest.NewPair()
	defer fake.Close()
	ctx, cancel := context.WithTimeout(t.Context(), hang)
	defer cancel()
	cmd := exec.CommandContext(ctx, program)
	for name, namespace := range map[string]*pairtest.Namespace{"PRIMARY": fake.Primary, "SECONDARY": fake.Secondary} {
		namespace.CreateQueue("orders", nil)
		connectionString, err := namespace.Listen()
		require.NoError(t, err)
		cmd.Env = append(cmd.Env, name+"="+connectionString)
	}
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output

	receives := regexp.MustCompile(`New\w*(Receiver|Processor)`).MatchString(source)
	if receives {
		stock(t, fake.Primary)
	}
	require.NoError(t, cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	if receives {
		for fake.Primary.Depth("orders") > 0 && len(ended) == 0 {
			time.Sleep(10 * time.Millisecond)
		}
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	}
	err := <-ended
	require.NoError(t, err, "%s", &output)

	parked, _ := fake.Backlog()
	left := fake.Primary.Depth("orders") + fake.Secondary.Depth("orders") + parked
	if receives {
		require.Zero(t, left, "it received nothing: %s", &output)
	} else if strings.Contains(source, ".Send") {
		require.Positive(t, left, "it sent nothing: %s", &output)
	}
}

func stock(t *testing.T, namespace *pairtest.Namespace) {
	factory, err := namespace.NewFactory()
	require.NoError(t, err)
	defer factory.Close(t.Context())
	sender, err := factory.Client().NewSender("orders", nil)
	require.NoError(t, err)
	require.NoError(t, sender.SendMessage(t.Context(), &azservicebus.Message{Body: []byte("hello")}, nil))
}
