package spooling

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

var kills = flag.Int("kills", 20, "how many processes to kill at seeded moments")

// childVariable makes the test binary a service, and holds its task.
const childVariable = "PAIREDNS_TEST_CHILD"

// A task is what a child process is to do: send messages numbered from First up to End.
type task struct {
	Dir, Primary, Secondary string
	MaxBytes                int64
	First, End              int
}

// emptyLine follows a child's numbers, once its spool is empty.
const emptyLine = "empty"

func payload(number int) []byte { return bytes.Repeat(fmt.Appendf(nil, "%08d", number), 32_000/8) }

// childFailed is an exit code that no kill gives.
const childFailed = 7

func must[T any](value T, err error) T {
	if err != nil {
		log.Print(err)
		os.Exit(childFailed)
	}
	return value
}

// runChild prints the number of each send that returns nil. It runs until it is killed, or orphaned.
func runChild(encoded string) {
	go func() {
		must(io.Copy(io.Discard, os.Stdin))
		os.Exit(1)
	}()
	var job task
	must(0, json.Unmarshal([]byte(encoded), &job))
	ctx := context.Background()
	primary := must(pairedns.NewFactoryFromConnectionString(job.Primary, &pairedns.FactoryOptions{Name: "primary"}))
	s := must(pairedns.PairNamespace(ctx, primary, rig.Options{
		Secondary: must(pairedns.NewFactoryFromConnectionString(job.Secondary, nil)), SkipProvisioning: true,
		Spool:  must(pairspool.Open(job.Dir, &pairspool.Options{MaxBytes: job.MaxBytes})),
		Logger: slog.New(slog.DiscardHandler),
		OnEvent: func(event pairedns.Event) {
			if event.Kind == pairedns.EventSpoolDamaged {
				must(0, event.Cause)
			}
		},
	}))
	for number := job.First; number < job.End; number++ {
		must(0, s.Send(ctx, "orders", &rig.Message{Body: payload(number), MessageID: new(strconv.Itoa(number))}))
		fmt.Println(number)
	}
	for s.Status().Spool.DiskBytes > 0 {
		time.Sleep(5 * time.Millisecond)
	}
	fmt.Println(emptyLine)
	select {}
}

// A host runs children one after another, on one folder. Its secondary refuses throughout.
type host struct {
	*rig.Rig
	task         task
	acknowledged []int
}

func newHost(t *testing.T) *host {
	r := rig.New(t, rig.PremiumTier, nil) // whose pace takes no real seconds
	address := func(ns *fakebus.Namespace) string {
		listener, err := ns.Listen()
		require.NoError(t, err)
		return listener.ConnectionString()
	}
	breakBoth(r, rig.Refuse)
	return &host{Rig: r, task: task{Dir: t.TempDir(), Primary: address(r.Primary), Secondary: address(r.Secondary)}}
}

// run has a child make so many sends, and kills it when until returns. next reads one of its lines.
func (h *host) run(sends int, until func(next func() string)) {
	h.task.First, h.task.End = h.task.End, h.task.End+sends
	child := exec.CommandContext(h.Within(2*time.Minute), os.Args[0])
	child.Env, child.Stderr = append(os.Environ(), childVariable+"="+string(must(json.Marshal(h.task)))), os.Stderr
	must(child.StdinPipe())
	lines := bufio.NewScanner(must(child.StdoutPipe()))
	require.NoError(h, child.Start())
	scan := func() bool {
		more := lines.Scan()
		if number, err := strconv.Atoi(lines.Text()); err == nil {
			h.acknowledged = append(h.acknowledged, number)
		}
		return more
	}
	until(func() string {
		require.True(h, scan(), "the child ended by itself")
		return lines.Text()
	})
	require.NoError(h, child.Process.Kill())
	for scan() {
	}
	require.Error(h, child.Wait())
	require.NotEqual(h, childFailed, child.ProcessState.ExitCode())
}

// deliver has a new process empty the spool, and returns the numbers in the order of their first copies.
func (h *host) deliver() (arrived []int) {
	h.Primary.Mend("")
	h.run(0, func(next func() string) { require.Equal(h, emptyLine, next()) })
	for _, m := range h.Primary.Messages("orders") {
		number := must(strconv.Atoi(m.Properties.MessageID.(string)))
		require.True(h, bytes.Equal(payload(number), m.GetData()), number)
		if !slices.Contains(arrived, number) {
			arrived = append(arrived, number)
		}
	}
	require.Empty(h, files(h, h.task.Dir, "*.damaged"))
	return arrived
}

func TestWhatAKilledProcessSpooledIsDeliveredInOrderByTheNext(t *testing.T) {
	const sends = 1500
	h := newHost(t)
	h.run(sends, func(next func() string) {
		for range sends {
			next()
		}
		_, err := pairspool.Open(h.task.Dir, nil)
		require.ErrorContains(t, err, "in use")
	})
	require.Len(t, h.acknowledged, sends)
	require.Equal(t, h.acknowledged, h.deliver())
	require.Equal(t, sends, h.Primary.Depth("orders"))
}

func TestKillsAtSeededMomentsLoseNothingThatWasAcknowledged(t *testing.T) {
	h, random := newHost(t), rand.New(rand.NewPCG(1, 17))
	h.task.MaxBytes = 16 << 20 // so that segments are small, and often made and deleted
	upTo := func(d time.Duration) { time.Sleep(time.Duration(random.Int64N(int64(d)))) }
	for i := range *kills {
		if i%2 == 0 { // in a write
			h.Primary.Break("", rig.Refuse)
			h.run(60, func(next func() string) {
				for range 1 + random.IntN(50) {
					next()
				}
				upTo(2 * time.Millisecond)
			})
			continue
		}
		h.Primary.Mend("")
		before := h.Primary.Depth("orders")
		h.run(0, func(next func() string) {
			switch random.IntN(4) {
			case 0: // in opening
				upTo(30 * time.Millisecond)
			case 1: // just after the clean-up, which also keeps the spool from filling
				next()
			default: // in a forward or a clean-up
				require.Eventually(t, func() bool { return h.Primary.Depth("orders") > before }, time.Minute, time.Millisecond)
				if random.IntN(2) == 0 {
					time.Sleep(495 * time.Millisecond) // until the clean-up is about due
				}
				upTo(15 * time.Millisecond)
			}
		})
	}
	arrived := h.deliver()
	require.Subset(t, arrived, h.acknowledged)
	require.True(t, slices.IsSorted(arrived), "%v", arrived)
}
