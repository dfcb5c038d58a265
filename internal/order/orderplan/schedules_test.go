package orderplan

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var schedules = flag.Int("schedules", 30, "how many schedules to run")

func TestNoSchedulePassesAParkedMessageOrFollowsForGood(t *testing.T) {
	for seed := range uint64(*schedules) {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { runSchedule(newWorld(t), rand.New(rand.NewPCG(seed, 0))) })
	}
}

func runSchedule(w *world, r *rand.Rand) {
	keys := oneOf(r, 1, 3, 30)
	key := func() string { return fmt.Sprint("key", r.IntN(keys)) }
	w.stuck["dead"], w.shortPages = true, r.IntN(3) == 0
	w.peekLag = oneOf(r, 0, PeekLag)
	for range oneOf(r, 0, 5, 600) {
		w.acknowledge(w.store(oneOf(r, entity, "dead", "dead", "other"), key()))
	}
	w.start()
	w.orders.Queue.maxKeys = oneOf(r, 2, 10, maxKeys)
	storm := true
	w.every(oneOf(r, 1, 10, 60), func() bool {
		w.send([]string{key(), key(), key()}[:oneOf(r, 1, 1, 1, 3)]...)
		return storm
	})
	w.every(oneOf(r, 1, 20), func() bool { return w.store(oneOf(r, "dead", "other"), key()) != nil && storm })
	for range 40 {
		switch r.IntN(8) {
		case 0, 1:
			w.primaryDown = r.IntN(2) == 0
		case 2:
			w.startSyphon(oneOf(r, 0, 50, 330))
		case 3:
			w.parkFault = faults[oneOf(r, "", "", "down", "busy")]
		case 4:
			w.peekFault = faults[oneOf(r, "", "", "", "down", "busy", "denied")]
		case 5:
			w.roundTrip = time.Duration(oneOf(r, 2, 20, 70, 400, 3000)) * time.Millisecond
		case 6:
			w.setStuck(key(), r.IntN(2) == 0)
		}
		w.run(time.Duration(r.IntN(4000)) * time.Millisecond)
	}
	require.LessOrEqual(w, w.longestHold, MaxHold)
	require.LessOrEqual(w, len(w.orders.keys), w.orders.Queue.maxKeys)

	storm, w.primaryDown, w.parkFault, w.peekFault, w.stuck = false, false, nil, nil, map[string]bool{"dead": true}
	w.passed, w.roundTrip = 0, min(w.roundTrip, 400*time.Millisecond)
	w.startSyphon(330)
	w.run(time.Minute)
	w.startSyphon(0)
	w.run(2 * time.Hour) // enough for each key to read past every dead message
	require.False(w, w.orders.Queue.Waiting())
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func TestAMillionKeysTakeBoundedMemoryAndAllFollow(t *testing.T) {
	e := newEntity(epoch)
	peek, _ := e.Queue.BeginPeek(epoch.Add(PeekLag))
	require.Equal(t, Peek{Count: 1}, peek)
	e.Queue.Peeked(epoch, nil, nil)
	batch := make([]string, 1000)
	for i := range 1000 {
		for j := range batch {
			batch[j] = fmt.Sprint(i, " ", j)
		}
		e.EndParking(epoch, e.BeginParking(batch), batch, nil)
	}
	require.Len(t, e.keys, maxKeys)
	require.Empty(t, e.cleared)
	for _, key := range []string{"0 0", "999 999"} {
		require.Equal(t, Behind, decisionFor(e, key))
	}
}

func TestAnEntitysQueueIsTheSameInEveryRelease(t *testing.T) {
	require.Equal(t, []int{0, 0, 118}, []int{QueueOf("orders", 10), QueueOf("ORDERS", 10), QueueOf("shop/invoices", 1000)})
}

func TestAPageOfLargeMessagesIsShort(t *testing.T) {
	w := newWorld(t)
	for range 500 {
		w.store("dead", "").Bytes = 1 << 20
	}
	w.start()
	most := 0
	w.trace = func(string) { most = max(most, w.orders.Queue.peek.Count) }
	w.run(time.Minute)
	require.False(t, w.orders.Queue.Waiting())
	require.LessOrEqual(t, most, 16)
}
