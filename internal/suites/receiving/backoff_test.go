package receiving

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A database is what a handler needs. It refuses a message whose body starts with "bad", and all while it is down.
type database struct {
	mu         sync.Mutex
	down       bool
	upFor      int // if positive, it goes down after so many more writes
	tries      int
	written    []string
	deliveries uint32 // the highest count of a message that is not bad
}

func (db *database) write(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
	time.Sleep(5 * time.Millisecond)
	db.mu.Lock()
	defer db.mu.Unlock()
	db.tries++
	if strings.HasPrefix(string(m.Body), "bad") {
		return errors.New("a constraint is violated")
	}
	db.deliveries = max(db.deliveries, m.DeliveryCount)
	if db.down {
		return errors.New("the database is down")
	}
	db.written = append(db.written, string(m.Body))
	db.upFor--
	db.down = db.upFor == 0
	return nil
}

func (db *database) set(down bool, upFor int) {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.down, db.upFor = down, upFor
}

func (db *database) state() (tries int, written []string) {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.tries, slices.Clone(db.written)
}

// withBackoff runs a test for each method, on a queue with the usual lock and a namespace 2 ms away.
func withBackoff(t *testing.T, test func(r *rig.ReceiverRig, method method)) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, time.Minute)
		r.Latency(2 * time.Millisecond)
		test(r, method)
	})
}

// stockSpread deals messages out to so many sessions, and returns each session's.
func stockSpread(r *rig.ReceiverRig, sessions int, bodies []string) map[string][]string {
	dealt := map[string][]string{}
	for i, body := range bodies {
		id := fmt.Sprint("cart ", i%sessions)
		stockIn(r, r.This, id, body)
		dealt[id] = append(dealt[id], body)
	}
	return dealt
}

func (w *worker) reports(part string) (count int) {
	w.locked(func() {
		for _, err := range slices.Concat(w.failures[pairedns.SidePrimary], w.failures[pairedns.SideSecondary]) {
			count += strings.Count(err.Error(), part)
		}
	})
	return count
}

func TestWithoutMaxBackoffAnOutageDeadLettersEverything(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		stockSpread(r, 5, rig.Numbered("order", 20))
		w := method.start(r, options{MaxConcurrent: 8}, (&database{down: true}).write)
		rig.Pass(30 * time.Second)
		require.NoError(r, w.stop())
		require.Len(r, r.This.DeadLetters("orders"), 20)
	})
}

func TestMessagesOutlastThirtySecondsWithoutTheDatabase(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		bodies, db := rig.Numbered("order", 1000), &database{down: true}
		sessions := stockSpread(r, 40, bodies)
		w := method.start(r, options{MaxConcurrent: 8, MaxBackoff: 2 * time.Second}, db.write)
		rig.Pass(10 * time.Second)
		early, _ := db.state()
		rig.Pass(20 * time.Second)
		late, _ := db.state()
		require.Equal(r, 10, late-early, "one try in MaxBackoff")
		require.Len(r, slices.Compact(slices.Sorted(slices.Values(w.seen()))), 16, "no more are taken")
		require.Equal(r, 1, w.reports("slows down"))
		require.Zero(r, r.Lines.Count("full speed"))

		db.set(false, 0)
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 4*time.Second)
		require.NoError(r, w.stop())
		require.Empty(r, r.This.DeadLetters("orders"))
		require.Equal(r, slices.Sorted(slices.Values(bodies)), slices.Sorted(slices.Values(db.written)))
		require.EqualValues(r, 1, db.deliveries)
		require.Equal(r, 8, w.peak)
		require.Equal(r, 1, w.reports("slows down"))
		require.Equal(r, 1, r.Lines.Count("full speed"))
		if method.sessions {
			for _, want := range sessions {
				others := func(body string) bool { return !slices.Contains(want, body) }
				require.Equal(r, want, slices.DeleteFunc(slices.Clone(db.written), others))
			}
		}
	})
}

func TestAnOutageCostsAMessageOneDeliveryForEachMaxLockRenewal(t *testing.T) {
	for _, size := range []struct{ replicas, messages int }{{1, 1}, {6, 1}, {6, 3}, {3, 50}} {
		t.Run(fmt.Sprintf("%+v", size), func(t *testing.T) {
			withBackoff(t, func(r *rig.ReceiverRig, method method) {
				bodies, db := rig.Numbered("order", size.messages), &database{down: true}
				stockApart(r, r.This, bodies...)
				var workers []*worker
				for range size.replicas {
					r.Reopen(nil)
					workers = append(workers, method.start(r, options{MaxBackoff: 10 * time.Second, MaxLockRenewal: 2 * time.Minute}, db.write))
				}
				rig.Pass(5 * time.Minute)
				db.set(false, 0)
				require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 11*time.Second)
				for _, w := range workers {
					require.NoError(r, w.stop())
					require.Zero(r, w.reports("lost the lock"))
					require.LessOrEqual(r, w.reports("slows down"), 1)
				}
				require.ElementsMatch(r, bodies, db.written)
				require.EqualValues(r, 3, db.deliveries)
			})
		})
	}
}

func TestADependencyThatComesBackForAMomentCostsNoDelivery(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{down: true}
		stockApart(r, r.This, rig.Numbered("order", 6)...)
		w := method.start(r, options{MaxConcurrent: 2, MaxBackoff: time.Second}, db.write)
		rig.Pass(10 * time.Second)
		db.set(false, 1)
		rig.Pass(30 * time.Second)
		db.set(false, 0)
		awaitEmpty(r, r.This)
		require.NoError(r, w.stop())
		require.Len(r, db.written, 6)
		require.EqualValues(r, 1, db.deliveries)
	})
}

func TestSuccessesOfWorkBegunBeforeAnOutageProveNothing(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{}
		stockApart(r, r.This, "1s", "3s", "5s", "7s")
		w := method.start(r, options{MaxConcurrent: 8, MaxBackoff: time.Second}, func(ctx context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
			err := db.write(ctx, s, m)
			if afterwards, notSlow := time.ParseDuration(string(m.Body)); notSlow == nil {
				time.Sleep(afterwards)
			}
			return err
		})
		rig.Pass(500 * time.Millisecond)
		db.set(true, 0)
		stockApart(r, r.This, "order")
		rig.Pass(30 * time.Second)
		require.Equal(r, 1, w.reports("slows down"))
		require.Zero(r, r.Lines.Count("full speed"))
		db.set(false, 0)
		awaitEmpty(r, r.This)
		require.NoError(r, w.stop())
		require.Len(r, db.written, 5)
		require.EqualValues(r, 1, db.deliveries)
	})
}

func TestADependencyThatKeepsFlappingDeadLettersNothing(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{down: true}
		stockApart(r, r.This, rig.Numbered("order", 100)...)
		w := method.start(r, options{MaxConcurrent: 2, MaxBackoff: time.Second}, db.write)
		for range 5 {
			rig.Pass(10 * time.Second)
			db.set(false, 1)
		}
		db.set(false, 0)
		awaitEmpty(r, r.This)
		require.NoError(r, w.stop())
		require.Len(r, db.written, 100)
	})
}

func TestBadMessagesAmongGoodOnesAreDeadLetteredAndHoldNoneUp(t *testing.T) {
	fifthBad := rig.Numbered("order", 150)
	for i := 0; i < 100; i += 5 {
		fifthBad[i] = fmt.Sprint("bad ", i)
	}
	for name, queue := range map[string]struct {
		handlers, bad int
		bodies        []string
	}{
		"one, with one handler":    {1, 1, append([]string{"bad"}, rig.Numbered("order", 4)...)},
		"one, with eight handlers": {8, 1, append([]string{"bad"}, rig.Numbered("order", 60)...)},
		"eight in a row":           {1, 8, append(rig.Numbered("bad", 8), rig.Numbered("order", 4)...)},
		"two runs of eight":        {1, 16, slices.Concat(rig.Numbered("bad", 8), []string{"between"}, rig.Numbered("bad too", 8), rig.Numbered("order", 4))},
		"one in five":              {4, 20, fifthBad},
	} {
		t.Run(name, func(t *testing.T) {
			withBackoff(t, func(r *rig.ReceiverRig, method method) {
				db := &database{}
				stockApart(r, r.This, queue.bodies...)
				w := method.start(r, options{MaxConcurrent: queue.handlers, MaxBackoff: time.Minute}, db.write)
				require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 5*time.Second)
				require.NoError(r, w.stop())
				require.Len(r, r.This.DeadLetters("orders"), queue.bad)
				require.Len(r, db.written, len(queue.bodies)-queue.bad)
				require.LessOrEqual(r, w.peak, queue.handlers)
				require.Zero(r, w.reports("slows down"))
			})
		})
	}
}

func TestGoodMessagesDoNotWaitForThePauseOfABadOne(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{}
		stockIn(r, r.This, "cart", "bad")
		w := method.start(r, options{MaxBackoff: time.Minute}, db.write)
		rig.Pass(3 * time.Minute)
		stockIn(r, r.This, "cart", "behind")
		for _, body := range rig.Numbered("order", 2) {
			stockApart(r, r.Other, body)
			rig.Pass(time.Second)
			_, written := db.state()
			require.Contains(r, written, body)
		}
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), time.Second)
		require.NoError(r, w.stop())
		require.Len(r, r.This.DeadLetters("orders"), 1)
		if seen := w.seen(); method.sessions {
			require.Equal(r, len(seen)-1, slices.Index(seen, "behind"), "its session keeps its order")
		}
	})
}

func TestABadMessageHoldsUpNoneOnManyReplicas(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{}
		for range 6 {
			r.Reopen(nil)
			defer method.start(r, options{MaxBackoff: time.Minute}, db.write).cancel()
		}
		stockApart(r, r.This, rig.Numbered("bad", 6)...)
		rig.Pass(3 * time.Minute)
		for _, body := range rig.Numbered("order", 100) {
			stockApart(r, r.This, body)
			rig.Pass(time.Second)
			_, written := db.state()
			require.Contains(r, written, body)
		}
		require.Len(r, r.This.DeadLetters("orders"), 6)
	})
}

func TestALongRunOfBadMessagesIsPassedAtOneInMaxBackoff(t *testing.T) {
	for _, size := range []struct{ replicas, handlers, bad int }{{1, 1, 9}, {1, 4, 30}, {3, 1, 60}} {
		t.Run(fmt.Sprintf("%+v", size), func(t *testing.T) {
			withBackoff(t, func(r *rig.ReceiverRig, method method) {
				const maxBackoff = 2 * time.Second
				db := &database{}
				stockApart(r, r.This, append(rig.Numbered("bad", size.bad), "order")...)
				for range size.replicas {
					r.Reopen(nil)
					defer method.start(r, options{MaxConcurrent: size.handlers, MaxBackoff: maxBackoff}, db.write).cancel()
				}
				beyond := size.bad/size.replicas - (size.handlers + 8)
				rig.Pass(time.Minute + time.Duration(beyond+2)*maxBackoff)
				_, written := db.state()
				require.Equal(r, []string{"order"}, written)

				for _, body := range rig.Numbered("later", 120) {
					stockApart(r, r.This, body)
					rig.Pass(3 * time.Second)
					_, written = db.state()
					require.Contains(r, written, body)
				}
				require.Len(r, r.This.DeadLetters("orders"), size.bad)
			})
		})
	}
}

func TestALongOutageKeepsItsPaceAndHoldsFewMessages(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{down: true}
		stockApart(r, r.This, rig.Numbered("order", 200)...)
		w := method.start(r, options{MaxConcurrent: 2, MaxBackoff: 2 * time.Second}, db.write)
		rig.Pass(30 * time.Second)
		early, _ := db.state()
		rig.Pass(5 * time.Minute)
		late, _ := db.state()
		require.InDelta(r, 150, late-early, 2, "one try in MaxBackoff")
		require.Len(r, slices.Compact(slices.Sorted(slices.Values(w.seen()))), 2+64)

		rig.Pass(20 * time.Minute)
		db.set(false, 0)
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 6*time.Second)
		require.NoError(r, w.stop())
		require.Len(r, db.written, 200)
		require.EqualValues(r, 3, db.deliveries)
		require.Equal(r, 1, w.reports("slows down"))
	})
}

func TestABadMessageThatIsAloneIsDeadLetteredInTheEnd(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		stockApart(r, r.This, "bad")
		w := method.start(r, options{MaxBackoff: time.Hour, MaxLockRenewal: 10 * time.Second}, (&database{}).write)
		require.InDelta(r, 100, rig.Took(func() { awaitEmpty(r, r.This) }).Seconds(), 2)
		require.NoError(r, w.stop())
		require.Len(r, r.This.DeadLetters("orders"), 1)
	})
}

func TestAStopWaitsForNoPauseAndCostsNoDelivery(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{down: true}
		stockApart(r, r.This, rig.Numbered("order", 20)...)
		w := method.start(r, options{MaxConcurrent: 2, MaxBackoff: time.Minute}, db.write)
		rig.Pass(2 * time.Minute)
		require.Less(r, rig.Took(func() { require.NoError(r, w.stop()) }), 100*time.Millisecond)

		db.set(false, 0)
		r.Reopen(nil)
		w = method.start(r, options{}, db.write)
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 2*time.Second)
		w.finish(r)
		require.EqualValues(r, 1, db.deliveries)
	})
}

func TestAHandlersOwnSettlementIsNotTriedAgain(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		stockIn(r, r.This, "cart", "dead letter", "settled")
		w := method.start(r, options{MaxBackoff: time.Second}, func(ctx context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
			if string(m.Body) == "dead letter" {
				return pairedns.DeadLetter("Invalid", "")
			}
			assert.NoError(r, r.CompleteMessage(ctx, m, nil))
			return errors.New("too late")
		})
		rig.Pass(time.Minute)
		require.NoError(r, w.stop())
		require.Equal(r, []string{"dead letter", "settled"}, w.seen())
		require.Len(r, r.This.DeadLetters("orders"), 1)
	})
}

func TestAHeldMessageIsNotTriedOnceItsLockIsLost(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		db := &database{down: true}
		stockApart(r, r.This, "order")
		w := method.start(r, options{MaxBackoff: time.Second}, db.write)
		rig.Pass(5 * time.Second)
		r.This.Break("", rig.Refuse)
		rig.Pass(2 * time.Minute)
		db.set(false, 0)
		rig.Pass(time.Minute)
		_, written := db.state()
		require.Empty(r, written, "another replica may have it")
		r.This.Mend("")
		awaitEmpty(r, r.This)
		require.NoError(r, w.stop())
		require.Equal(r, []string{"order"}, db.written)
	})
}

func TestMaxBackoffNeedsLocks(t *testing.T) {
	withBackoff(t, func(r *rig.ReceiverRig, method method) {
		r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete})
		require.ErrorContains(r, method.run(r.Within(time.Second), r.Receiver, taking(0), &options{MaxBackoff: time.Second}), "MaxBackoff")
	})
}
