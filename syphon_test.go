package pairedns_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

type syphonOptions = pairedns.SyphonOptions

func (r *rig) latency(roundTrip time.Duration) {
	r.primary.SetLatency(roundTrip)
	r.secondary.SetLatency(roundTrip)
}

func (r *rig) awaitArrivals(entity string, count int) {
	r.Helper()
	require.NoError(r, r.primary.WaitDepth(r.within(time.Hour), entity, count))
}

// unleased starts a syphon that has no lease, unless another has created its queue.
func (r *rig) unleased(o syphonOptions) *pairedns.Sender {
	r.pair(options{BacklogQueueCount: 1})
	return r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true, Syphon: o})
}

// kill ends a process as a crash would.
func kill(s *pairedns.Sender) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Close(ctx) // it reports that it ran out of time
	pass(0)
}

// touches is what the syphon has done to the backlog's messages.
func (r *rig) touches() fakebus.Counts {
	c := r.secondary.Counts(queue0)
	return fakebus.Counts{Delivered: c.Delivered, Deferred: c.Deferred, Abandoned: c.Abandoned, Renewals: c.Renewals}
}

func TestTenIdleQueuesCostFortyReceiveCallsAnHour(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{EnableSyphon: true})
		pass(time.Hour)
		require.Equal(r, 40, r.secondary.Counts("").ReceiveCalls)
		require.Equal(r, 40, r.secondary.Counts("").Peeks)
		require.InDelta(r, 180, r.secondary.Counts(leaseQueue).Renewals, 1)
		require.Zero(r, r.primary.Counts(""))
		require.Equal(r, pairedns.SyphonStatus{Rate: 330}, *s.Status().Syphon)

		r.fill("orders", 1)
		require.Zero(r, took(r.drained), "a long poll answers at once")
	})
}

func TestAParkedMessageCostsFourSteps(t *testing.T) {
	cases(t, map[string]bool{"the syphon starts later": false, "the syphon waits through the outage": true}, func(r *rig, running bool) {
		s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: running})
		r.primary.Break("", refuse)
		r.send(s, "orders", "first")
		pass(time.Second)
		r.send(s, "orders", numbered("order", 99)...)
		pass(time.Hour)
		r.primary.Mend("")
		if !running {
			r.syphon(syphonOptions{})
		}
		r.drained()
		backlog := r.secondary.Counts(queue0)
		require.Equal(r, 100, backlog.Sent)
		require.Equal(r, 100, backlog.Completed)
		require.LessOrEqual(r, backlog.Delivered, 101)
		require.Equal(r, 100, r.primary.Counts("orders").Sent)
	})
}

func TestAMessageIsCompletedOnlyOnceThePrimaryHasIt(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 3)
		r.primary.Break("orders", onSend(silent))
		s := r.syphon(syphonOptions{})
		pass(time.Second)
		require.Positive(r, r.primary.Counts("orders").Transfers)
		kill(s)
		require.Len(r, r.parked(), 3)

		r.primary.Mend("orders")
		r.syphon(syphonOptions{})
		r.drained()
		require.Len(r, r.arrived("orders"), 3)
	})
}

func TestADrainKeepsEachEntitysOrder(t *testing.T) {
	cases(t, map[string]fault{
		"no outage": {}, "unreachable": refuse, "silent": silent, "disabled": disabled, "full": full,
		"failing": onSend(internal), "silent on send": onSend(silent), "busy": busy,
	}, func(r *rig, outage fault) {
		var orders, invoices []string
		park := func(from, to int) {
			for i := from; i < to; i++ {
				orders, invoices = append(orders, fmt.Sprint("order ", i)), append(invoices, fmt.Sprint("invoice ", i))
				r.put(parkedFor("orders", orders[i]))
				r.put(parkedFor("INVOICES", invoices[i]))
			}
		}
		park(0, 600)
		r.latency(20 * time.Millisecond)
		r.primary.Break("", outage)
		r.syphon(syphonOptions{MaxBytes: 1 << 20})
		pass(5*time.Minute + 30*time.Second)
		park(600, 800)
		r.primary.Mend("")
		for i := 800; i < 1000; i += 2 { // others are still parking
			park(i, i+2)
			pass(time.Second / 3)
		}
		r.drained()
		require.Equal(r, orders, r.arrived("orders"))
		require.Equal(r, invoices, r.arrived("invoices"))
	})
}

func TestADeadDestinationHoldsUpNoOther(t *testing.T) {
	const dead, healthy = 10_000, 500
	for name, c := range map[string]struct {
		fault fault
		tier  *fakebus.Options
		limit time.Duration
	}{
		"disabled": {disabled, premiumTier, 2 * time.Second},
		"silent":   {silent, premiumTier, 2*time.Second + attemptTimeout/4},
		"at the pace that Standard's credits allow": {disabled, standardTier, (dead + healthy) * time.Second / 330},
	} {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, c.tier, c.tier, func(r *rig) {
				orders, invoices := r.fill("orders", dead), r.fill("invoices", healthy)
				r.latency(20 * time.Millisecond)
				r.primary.Break("orders", c.fault)
				r.syphon(syphonOptions{})
				require.Less(r, took(func() { r.awaitArrivals("invoices", healthy) }), c.limit)
				require.Equal(r, invoices, r.arrived("invoices"))

				r.primary.Mend("orders")
				r.drained()
				require.Equal(r, orders, r.arrived("orders"))
			})
		})
	}
}

func TestWaitingIsFreeAndIsReported(t *testing.T) {
	cases(t, map[string]func(r *rig){
		"primary unreachable": func(r *rig) { r.primary.Break("", refuse) },
		"primary silent":      func(r *rig) { r.primary.Break("", silent) },
		"entity silent":       func(r *rig) { r.primary.Break("orders", silent) },
		"entity failing":      func(r *rig) { r.primary.Break("orders", onSend(internal)) },
		"entity disabled":     func(r *rig) { r.primary.Break("orders", disabled) },
		"entity full":         func(r *rig) { r.primary.Break("orders", full) },
		"entity busy":         func(r *rig) { r.primary.Break("orders", busy) },
		"entity missing":      func(r *rig) { r.primary.Delete("orders") },
		"bad credentials":     func(r *rig) { r.primary.DenyAuth(true) },
	}, func(r *rig, spoil func(*rig)) {
		sent := r.fill("orders", 300)
		spoil(r)
		s := r.syphon(syphonOptions{MissingEntityGrace: 24 * time.Hour})
		pass(2 * time.Minute)
		before, peeks := r.touches(), r.secondary.Counts("").Peeks
		pass(2 * time.Hour)
		require.Equal(r, before, r.touches())
		require.LessOrEqual(r, r.secondary.Counts("").Peeks-peeks, 8+6, "only the idle poll's, and one look at what was deferred")
		status := s.Status().Syphon
		require.Error(r, status.Blocked)
		require.Error(r, status.LastError)
		require.Zero(r, status.Held)

		r.primary.Mend("")
		r.primary.Mend("orders")
		r.primary.DenyAuth(false)
		r.primary.CreateQueue("orders", nil)
		require.Less(r, took(r.drained), pingInterval+2*attemptTimeout)
		require.Equal(r, sent, r.arrived("orders"))
		pass(time.Second)
		status = s.Status().Syphon
		require.NoError(r, status.Blocked)
		require.EqualValues(r, 300, status.Delivered)
		require.WithinDuration(r, time.Now(), status.LastProgress, time.Second)
	})
}

func TestWhatWasDeferredIsFoundByAnotherProcess(t *testing.T) {
	cases(t, map[string]bool{"started afterwards": false, "already running": true}, func(r *rig, running bool) {
		r.primary.Break("orders", disabled)
		first := r.unleased(syphonOptions{})
		if running {
			r.unleased(syphonOptions{})
		}
		pass(time.Second)
		sent := r.fill("orders", 700)
		pass(3 * time.Second)
		require.Equal(r, 700, r.secondary.Counts(queue0).Deferred)
		kill(first)

		r.primary.Mend("orders")
		if running {
			require.Less(r, took(r.drained), 16*time.Minute)
			require.ElementsMatch(r, sent, r.arrived("orders"))
			return
		}
		sent = append(sent, r.fill("orders", 50)...)
		r.unleased(syphonOptions{})
		require.Less(r, took(r.drained), 3*time.Second)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestWhatWasDeferredIsFoundBehindADeadProcesssLocks(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("invoices", 200)
		r.fill("orders", 10)
		r.primary.Break("invoices", onSend(silent))
		r.primary.Break("orders", disabled)
		first := r.unleased(syphonOptions{})
		pass(time.Second)
		kill(first)
		r.primary.Mend("orders")
		r.unleased(syphonOptions{})
		require.Less(r, took(func() { r.awaitArrivals("orders", 10) }), 2*time.Second)
	})
}

func TestARecallThatKeepsFailingIsReported(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.Break("orders", disabled)
		r.fill("orders", 1)
		s := r.syphon(syphonOptions{})
		pass(time.Second)
		require.NoError(r, s.Close(r.ctx))
		r.primary.Mend("orders")

		other, err := r.factory(r.secondary).Client().NewReceiverForQueue(queue0, nil)
		require.NoError(r, err)
		held, err := other.ReceiveDeferredMessages(r.ctx, []int64{1}, nil)
		require.NoError(r, err)
		s = r.syphon(syphonOptions{})
		for range 6 {
			pass(30 * time.Second)
			require.NoError(r, other.RenewMessageLock(r.ctx, held[0], nil))
		}
		require.ErrorContains(r, s.Status().Syphon.Blocked, "recalling")
		r.drained()
	})
}

func TestTwoSyphonsWithoutALeaseDeliverEverythingOnce(t *testing.T) {
	cases(t, map[string]fault{"active messages": {}, "deferred messages": disabled}, func(r *rig, f fault) {
		r.latency(20 * time.Millisecond)
		r.primary.Break("orders", f)
		a, b := r.unleased(syphonOptions{MaxBytes: 1 << 20}), r.unleased(syphonOptions{MaxBytes: 1 << 20})
		pass(time.Second)
		sent := r.fill("orders", 3000)
		pass(10 * time.Second)
		r.primary.Mend("orders")
		r.drained()
		pass(pingInterval)
		require.Equal(r, slices.Sorted(slices.Values(sent)), slices.Sorted(slices.Values(r.arrived("orders"))))
		require.EqualValues(r, 3000, a.Status().Syphon.Delivered+b.Status().Syphon.Delivered)
		require.NoError(r, errors.Join(a.Status().Syphon.Blocked, b.Status().Syphon.Blocked))
	})
}

func TestLocksAreRenewedWhileAMessageIsInHand(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{LockDuration: 5 * time.Second})
		sent := r.fill("orders", 600)
		r.primary.Break("orders", fault{Error: busy.Error, OnSend: true, Times: 2})
		r.syphon(syphonOptions{})
		require.InDelta(r, 23, took(r.drained).Seconds(), 3, "it respects the primary's throttling")
		require.Equal(r, 600, r.secondary.Counts(queue0).Delivered)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestTheSyphonRespectsTheSecondarysThrottling(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 5)
		s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
		pass(time.Second)
		r.secondary.Break(queue0, busy)
		r.secondary.DropConnections()
		pass(time.Minute)
		require.LessOrEqual(r, r.secondary.Counts(queue0).Peeks, 2+6)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "busy")
		r.secondary.Mend(queue0)
		r.fill("orders", 5)
		r.drained()
	})
}

func TestTheSyphonOutlivesTroubleOnTheSecondary(t *testing.T) {
	cases(t, map[string]func(r *rig){
		"dropped":   func(r *rig) { r.secondary.DropConnections() },
		"detached":  func(r *rig) { r.secondary.DetachLinks("") },
		"half dead": func(r *rig) { r.secondary.FreezeConnections() },
		"denied for a while": func(r *rig) {
			r.secondary.DenyAuth(true)
			pass(time.Minute)
			r.secondary.DenyAuth(false)
		},
	}, func(r *rig, mishap func(*rig)) {
		sent := r.fill("orders", 2000)
		r.latency(20 * time.Millisecond)
		s := r.syphon(syphonOptions{MaxBytes: 1 << 20})
		for r.primary.Depth("orders") == 0 {
			pass(10 * time.Millisecond)
		}
		mishap(r)
		require.Less(r, took(r.drained), 2*time.Minute)
		require.Equal(r, slices.Sorted(slices.Values(sent)), slices.Compact(slices.Sorted(slices.Values(r.arrived("orders")))))
		require.Error(r, s.Status().Syphon.LastError)
		require.NoError(r, s.Status().Syphon.Blocked)
	})
}

func TestCloseFinishesOrReleasesWhatTheSyphonHolds(t *testing.T) {
	cases(t, map[string]fault{"active messages": {}, "recalled messages": disabled}, func(r *rig, f fault) {
		sent := r.fill("orders", 3000)
		r.latency(20 * time.Millisecond)
		r.primary.Break("orders", f)
		s := r.syphon(syphonOptions{MaxBytes: 2 << 20})
		if f.Error != "" {
			pass(10 * time.Second)
			r.primary.Mend("orders")
		}
		for r.primary.Depth("orders") < 500 {
			pass(10 * time.Millisecond)
		}
		require.NoError(r, s.Close(r.ctx))
		require.NotEmpty(r, r.parked())

		r.syphon(syphonOptions{})
		require.Less(r, took(r.drained), 10*time.Second, "no lock has to run out")
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestTheSyphonsMemoryIsBoundedEvenWhenSizesJump(t *testing.T) {
	bubble(t, func(r *rig) {
		const budget = 1 << 20
		sent := r.fill("orders", 300)
		for i := range 100 {
			m := parkedFor("orders", fmt.Sprint("large ", i))
			m.Data = append(m.Data, make([]byte, 100<<10))
			r.put(m)
			sent = append(sent, string(m.GetData()))
		}
		r.latency(20 * time.Millisecond)
		s := r.syphon(syphonOptions{MaxBytes: budget})
		var held []int64
		for r.secondary.Depth(queue0) > 0 {
			pass(5 * time.Millisecond)
			held = append(held, s.Status().Syphon.HeldBytes)
		}
		slices.Sort(held)
		const twoRoundTrips = 8 // of samples, in which it finds out whether it may defer the surplus
		require.InDelta(r, budget, held[len(held)-1-twoRoundTrips], budget/4)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestBatchesRespectThePrimarysRules(t *testing.T) {
	for name, c := range map[string]struct {
		queue         fakebus.QueueOptions
		sessions      int
		bodySize      int
		mostTransfers int
	}{
		"size":                     {bodySize: 10 << 10, mostTransfers: 20},
		"mixed sessions":           {queue: fakebus.QueueOptions{RequiresSession: true}, sessions: 400, mostTransfers: 5},
		"one partition a batch":    {queue: fakebus.QueueOptions{Partitioned: true}, sessions: 8, mostTransfers: 40},
		"single sends if need be":  {queue: fakebus.QueueOptions{Partitioned: true, DuplicateDetection: true}, mostTransfers: 415},
		"every message on its own": {queue: fakebus.QueueOptions{Partitioned: true}, sessions: 400, mostTransfers: 415},
	} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(r *rig) {
				r.primary.CreateQueue("orders", &c.queue)
				sent := numbered("order", 400)
				for i, body := range sent {
					m := parkedFor("orders", body)
					m.Data, m.Properties = append(m.Data, make([]byte, c.bodySize)), &amqp.MessageProperties{MessageID: body}
					if c.sessions > 0 {
						m.ApplicationProperties["x-ms-sessionid"] = fmt.Sprint(i * c.sessions / len(sent))
					}
					r.put(m)
				}
				r.primary.SetLatency(time.Millisecond)
				s := r.syphon(syphonOptions{MaxRate: 1 << 20})
				r.drained()
				arrived := r.arrived("orders")
				if c.queue.Partitioned && c.sessions > 0 { // each session has its own order
					session := func(body string) int { return slices.Index(sent, body) * c.sessions / len(sent) }
					slices.SortStableFunc(arrived, func(a, b string) int { return session(a) - session(b) })
				}
				require.Equal(r, sent, arrived)
				require.LessOrEqual(r, r.primary.Counts("orders").Transfers, c.mostTransfers)
				r.requireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestOneRefusedBatchDoesNotEndBatching(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 1000)
		r.primary.SetLatency(time.Millisecond)
		r.primary.Break("orders", fault{Error: amqp.ErrCondNotAllowed, Times: 1, Match: func(m *amqp.Message) bool {
			return string(m.GetData()) == "orders 50"
		}})
		r.syphon(syphonOptions{MaxRate: 1 << 20})
		r.drained()
		require.Len(r, r.arrived("orders"), 1000)
		require.Less(r, r.primary.Counts("orders").Transfers, 20)
	})
}

func TestTheSyphonRenewsItsTokens(t *testing.T) {
	bubble(t, func(r *rig) {
		byToken := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.own(pairedns.NewFactory(ns.Host(), ns.Credential(), factoryOptions(ns)))
		}
		s := r.pairWith(byToken(r.primary), options{Secondary: byToken(r.secondary), BacklogQueueCount: 1, EnableSyphon: true, CheckInterval: -1})
		for range 5 {
			r.fill("orders", 1)
			require.Zero(r, took(r.drained))
			pass(55 * time.Minute)
		}
		require.NoError(r, s.Status().Syphon.LastError)
		require.Equal(r, 3, r.secondary.Counts("").Dials, "the queue's, and the lease's before and after creating it")
	})
}

func TestManySilentDestinationsHoldUpNoOther(t *testing.T) {
	bubble(t, func(r *rig) {
		for i := range 100 {
			entity := fmt.Sprint("silent", i)
			r.primary.CreateQueue(entity, nil)
			r.primary.Break(entity, silent)
			r.fill(entity, 25)
		}
		r.fill("orders", 10)
		r.syphon(syphonOptions{})
		require.Less(r, took(func() { r.awaitArrivals("orders", 10) }), attemptTimeout*3/2, "one timeout, not one for each")
	})
}

func TestAnEntityThatOnlyAMessageCanTestCostsOneRecallAnInterval(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 100)
		r.primary.Break("orders", full)
		r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, FailoverInterval: 24 * time.Hour})
		pass(10 * time.Minute)
		before := r.touches().Delivered
		pass(time.Hour)
		require.Equal(r, 60, r.touches().Delivered-before)
	})
}
