package fleet

import (
	"context"
	"flag"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var fullSize = flag.Bool("full", false, "run the scenarios at the size of the figures in the docs")

// sized chooses between the size that CI runs and the full one.
func sized[T any](small, full T) T {
	if *fullSize {
		return full
	}
	return small
}

const roundTrip = 4 * time.Millisecond

// onStandard runs a test in virtual time on two namespaces that count credits.
func onStandard(t *testing.T, test func(r *rig.Rig)) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(roundTrip)
		test(r)
	})
}

func readmeOptions() rig.Options {
	return rig.Options{ParkAfter: 2 * time.Second, FailoverInterval: 10 * time.Second, EnableSyphon: true}
}

// A sender is a pair's or the SDK's.
type sender interface {
	SendMessage(context.Context, *rig.Message, *azservicebus.SendMessageOptions) error
}

// startPairs starts replicas one after another, and returns their senders to "orders".
func startPairs(r *rig.Rig, count int, o rig.Options) (pairs []*pairedns.Sender, senders []sender) {
	for range count {
		pair := r.Pair(o)
		pairs, senders = append(pairs, pair), append(senders, r.Entity(pair, "orders"))
		rig.Pass(time.Second / 4)
	}
	return pairs, senders
}

// consume empties "orders" on the primary until the test ends.
func consume(r *rig.Rig) {
	receiver, err := r.Factory(r.Primary).Client().NewReceiverForQueue("orders", &azservicebus.ReceiverOptions{
		ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete,
	})
	require.NoError(r, err)
	var running sync.WaitGroup
	running.Go(func() {
		for r.Ctx.Err() == nil {
			_, _ = receiver.ReceiveMessages(r.Ctx, 500, nil) // the next call tries again
		}
	})
	r.Cleanup(running.Wait)
}

// traffic is sends that arrive at random, whether or not earlier ones have ended.
type traffic struct {
	stop func() // and wait for the sends under way

	mu           sync.Mutex
	took         []time.Duration // by each send, in the order in which they ended
	sent, failed int
}

func startTraffic(r *rig.Rig, senders []sender, perSecond float64, deadline time.Duration) *traffic {
	arriving, end := context.WithCancel(r.Ctx)
	var running sync.WaitGroup
	t := &traffic{stop: func() {
		end()
		running.Wait()
	}}
	r.Cleanup(t.stop)
	random := rand.New(rand.NewPCG(*simFirstSeed, 2))
	running.Go(func() {
		for arriving.Err() == nil {
			from := senders[random.IntN(len(senders))]
			running.Go(func() { t.send(r.Ctx, from, deadline) })
			time.Sleep(time.Duration(random.ExpFloat64() / perSecond * float64(time.Second)))
		}
	})
	return t
}

func (t *traffic) send(ctx context.Context, from sender, deadline time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	begun := time.Now()
	err := from.SendMessage(ctx, rig.Text("live"), nil)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.took = append(t.took, time.Since(begun))
	t.sent++
	if err != nil {
		t.failed++
	}
}

// latency lets time pass, and returns the 95th percentile of the sends that ended in it.
func (t *traffic) latency(over time.Duration) time.Duration {
	t.mu.Lock()
	t.took = nil
	t.mu.Unlock()
	rig.Pass(over)
	t.mu.Lock()
	defer t.mu.Unlock()
	slices.Sort(t.took)
	return t.took[len(t.took)*95/100]
}

func parked(r *rig.Rig) (count int) {
	for _, queue := range r.Secondary.Queues() {
		count += r.Secondary.Depth(queue)
	}
	return count
}

// await lets time pass until done is true, and tells how long that took.
func await(r *rig.Rig, atMost time.Duration, done func() bool) time.Duration {
	r.Helper()
	begun := time.Now()
	for !done() {
		require.Less(r, time.Since(begun), atMost, "%d are parked", parked(r))
		rig.Pass(time.Second / 4)
	}
	return time.Since(begun)
}
