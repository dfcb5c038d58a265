package syphoning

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
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// unleased starts a syphon that has no lease, unless another has created its queue.
func unleased(r *rig.Rig, o rig.SyphonOptions) *pairedns.Sender {
	r.Pair(rig.Options{BacklogQueueCount: 1})
	return r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true, Syphon: o})
}

// kill ends a process as a crash would.
func kill(s *pairedns.Sender) {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Close(ctx) // it reports that it ran out of time
	rig.Pass(0)
}

// touches is what the syphon has done to the backlog's messages.
func touches(r *rig.Rig) fakebus.Counts {
	c := r.Secondary.Counts(rig.FirstQueue)
	return fakebus.Counts{Delivered: c.Delivered, Deferred: c.Deferred, Abandoned: c.Abandoned, Renewals: c.Renewals}
}

func TestTenIdleQueuesCostFortyReceiveCallsAnHour(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{EnableSyphon: true})
		rig.Pass(time.Hour)
		require.Equal(r, 40, r.Secondary.Counts("").ReceiveCalls)
		require.Equal(r, 40+40, r.Secondary.Counts("").Peeks, "four more of each queue confirm the first")
		require.InDelta(r, 180, r.Secondary.Counts(rig.LeaseQueue).Renewals, 1)
		require.Zero(r, r.Primary.Counts(""))
		status := *s.Status().Syphon
		require.WithinDuration(r, time.Now(), status.Backlog.MeasuredAt, 15*time.Minute)
		require.Equal(r, pairedns.SyphonStatus{Rate: 330, Backlog: pairedns.BacklogSummary{MeasuredAt: status.Backlog.MeasuredAt}}, status)

		r.Fill("orders", 1)
		require.Zero(r, rig.Took(r.Drained), "a long poll answers at once")
	})
}

func TestAParkedMessageCostsFourSteps(t *testing.T) {
	rig.Cases(t, map[string]bool{"the syphon starts later": false, "the syphon waits through the outage": true}, func(r *rig.Rig, running bool) {
		s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: running})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "first")
		rig.Pass(time.Second)
		r.Send(s, "orders", rig.Numbered("order", 99)...)
		rig.Pass(time.Hour)
		r.Primary.Mend("")
		if !running {
			r.Syphon(rig.SyphonOptions{})
		}
		r.Drained()
		backlog := r.Secondary.Counts(rig.FirstQueue)
		require.Equal(r, 100, backlog.Sent)
		require.Equal(r, 100, backlog.Completed)
		require.LessOrEqual(r, backlog.Delivered, 101)
		require.Equal(r, 100, r.Primary.Counts("orders").Sent)
	})
}

func TestAMessageIsCompletedOnlyOnceThePrimaryHasIt(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 3)
		r.Primary.Break("orders", rig.OnSend(rig.Silent))
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		require.Positive(r, r.Primary.Counts("orders").Transfers)
		kill(s)
		require.Len(r, r.Parked(), 3)

		r.Primary.Mend("orders")
		r.Syphon(rig.SyphonOptions{})
		r.Drained()
		require.Len(r, r.Arrived("orders"), 3)
	})
}

func TestADrainKeepsEachEntitysOrder(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{
		"no outage": {}, "unreachable": rig.Refuse, "silent": rig.Silent, "disabled": rig.Disabled, "full": rig.Full,
		"failing": rig.OnSend(rig.InternalError), "silent on send": rig.OnSend(rig.Silent), "busy": rig.Busy,
	}, func(r *rig.Rig, outage rig.Fault) {
		var orders, invoices []string
		park := func(from, to int) {
			for i := from; i < to; i++ {
				orders, invoices = append(orders, fmt.Sprint("order ", i)), append(invoices, fmt.Sprint("invoice ", i))
				r.Put(rig.ParkedFor("orders", orders[i]))
				r.Put(rig.ParkedFor("INVOICES", invoices[i]))
			}
		}
		park(0, 600)
		r.Latency(20 * time.Millisecond)
		r.Primary.Break("", outage)
		r.Syphon(rig.SyphonOptions{MaxBytes: 1 << 20})
		rig.Pass(5*time.Minute + 30*time.Second)
		park(600, 800)
		r.Primary.Mend("")
		for i := 800; i < 1000; i += 2 { // others are still parking
			park(i, i+2)
			rig.Pass(time.Second / 3)
		}
		r.Drained()
		require.Equal(r, orders, r.Arrived("orders"))
		require.Equal(r, invoices, r.Arrived("invoices"))
	})
}

func TestADeadDestinationHoldsUpNoOther(t *testing.T) {
	const dead, healthy = 10_000, 500
	for name, c := range map[string]struct {
		fault rig.Fault
		tier  *fakebus.Options
		limit time.Duration
	}{
		"disabled": {rig.Disabled, rig.PremiumTier, 2 * time.Second},
		"silent":   {rig.Silent, rig.PremiumTier, 2*time.Second + rig.AttemptTimeout/4},
		"at the pace that Standard's credits allow": {rig.Disabled, rig.StandardTier, (dead+healthy)*time.Second/330 + time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, c.tier, c.tier, func(r *rig.Rig) {
				orders, invoices := r.Fill("orders", dead), r.Fill("invoices", healthy)
				r.Latency(20 * time.Millisecond)
				r.Primary.Break("orders", c.fault)
				r.Syphon(rig.SyphonOptions{})
				require.Less(r, rig.Took(func() { r.AwaitArrivals("invoices", healthy) }), c.limit)
				require.Equal(r, invoices, r.Arrived("invoices"))

				r.Primary.Mend("orders")
				r.Drained()
				require.Equal(r, orders, r.Arrived("orders"))
			})
		})
	}
}

func TestWaitingIsFreeAndIsReported(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig){
		"primary unreachable": func(r *rig.Rig) { r.Primary.Break("", rig.Refuse) },
		"primary silent":      func(r *rig.Rig) { r.Primary.Break("", rig.Silent) },
		"entity silent":       func(r *rig.Rig) { r.Primary.Break("orders", rig.Silent) },
		"entity failing":      func(r *rig.Rig) { r.Primary.Break("orders", rig.OnSend(rig.InternalError)) },
		"entity disabled":     func(r *rig.Rig) { r.Primary.Break("orders", rig.Disabled) },
		"entity full":         func(r *rig.Rig) { r.Primary.Break("orders", rig.Full) },
		"entity busy":         func(r *rig.Rig) { r.Primary.Break("orders", rig.Busy) },
		"entity missing":      func(r *rig.Rig) { r.Primary.Delete("orders") },
		"bad credentials":     func(r *rig.Rig) { r.Primary.DenyAuth(true) },
	}, func(r *rig.Rig, spoil func(*rig.Rig)) {
		sent := r.Fill("orders", 300)
		spoil(r)
		s := r.Syphon(rig.SyphonOptions{MissingEntityGrace: 24 * time.Hour})
		rig.Pass(2 * time.Minute)
		before, peeks := touches(r), r.Secondary.Counts("").Peeks
		rig.Pass(2 * time.Hour)
		require.Equal(r, before, touches(r))
		require.LessOrEqual(r, r.Secondary.Counts("").Peeks-peeks, 8+6+120,
			"only the idle poll's, one look at what was deferred, and one a minute for the oldest message's age")
		status := s.Status().Syphon
		require.Error(r, status.Blocked)
		require.Error(r, status.LastError)
		require.Zero(r, status.Held)

		r.Primary.Mend("")
		r.Primary.Mend("orders")
		r.Primary.DenyAuth(false)
		r.Primary.CreateQueue("orders", nil)
		require.Less(r, rig.Took(r.Drained), rig.PingInterval+2*rig.AttemptTimeout)
		require.Equal(r, sent, r.Arrived("orders"))
		rig.Pass(time.Second)
		status = s.Status().Syphon
		require.NoError(r, status.Blocked)
		require.EqualValues(r, 300, status.Delivered)
		require.WithinDuration(r, time.Now(), status.LastProgress, time.Second)
	})
}

func TestWhatWasDeferredIsFoundByAnotherProcess(t *testing.T) {
	rig.Cases(t, map[string]bool{"started afterwards": false, "already running": true}, func(r *rig.Rig, running bool) {
		r.Primary.Break("orders", rig.Disabled)
		first := unleased(r, atOnce)
		if running {
			unleased(r, atOnce)
		}
		rig.Pass(time.Second)
		sent := r.Fill("orders", 700)
		rig.Pass(3 * time.Second)
		require.Equal(r, 700, r.Secondary.Counts(rig.FirstQueue).Deferred)
		kill(first)

		r.Primary.Mend("orders")
		if running {
			require.Less(r, rig.Took(r.Drained), 16*time.Minute)
			require.ElementsMatch(r, sent, r.Arrived("orders"))
			return
		}
		sent = append(sent, r.Fill("orders", 50)...)
		unleased(r, atOnce)
		require.Less(r, rig.Took(r.Drained), 3*time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestWhatWasDeferredIsFoundBehindADeadProcesssLocks(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("invoices", 200)
		r.Fill("orders", 10)
		r.Primary.Break("invoices", rig.OnSend(rig.Silent))
		r.Primary.Break("orders", rig.Disabled)
		first := unleased(r, rig.SyphonOptions{})
		rig.Pass(time.Second)
		kill(first)
		r.Primary.Mend("orders")
		unleased(r, rig.SyphonOptions{})
		require.Less(r, rig.Took(func() { r.AwaitArrivals("orders", 10) }), 2*time.Second)
	})
}

func TestARecallThatKeepsFailingIsReported(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("orders", rig.Disabled)
		r.Fill("orders", 1)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		require.NoError(r, s.Close(r.Ctx))
		r.Primary.Mend("orders")

		other, err := r.Factory(r.Secondary).Client().NewReceiverForQueue(rig.FirstQueue, nil)
		require.NoError(r, err)
		held, err := other.ReceiveDeferredMessages(r.Ctx, []int64{1}, nil)
		require.NoError(r, err)
		s = r.Syphon(rig.SyphonOptions{})
		for range 6 {
			rig.Pass(30 * time.Second)
			require.NoError(r, other.RenewMessageLock(r.Ctx, held[0], nil))
		}
		require.ErrorContains(r, s.Status().Syphon.Blocked, "recalling")
		r.Drained()
	})
}

func TestTwoSyphonsWithoutALeaseDeliverEverythingOnce(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"active messages": {}, "deferred messages": rig.Disabled}, func(r *rig.Rig, f rig.Fault) {
		r.Latency(20 * time.Millisecond)
		r.Primary.Break("orders", f)
		a, b := unleased(r, rig.SyphonOptions{MaxBytes: 1 << 20}), unleased(r, rig.SyphonOptions{MaxBytes: 1 << 20})
		rig.Pass(time.Second)
		sent := r.Fill("orders", 3000)
		rig.Pass(10 * time.Second)
		r.Primary.Mend("orders")
		r.Drained()
		rig.Pass(rig.PingInterval)
		require.Equal(r, slices.Sorted(slices.Values(sent)), slices.Sorted(slices.Values(r.Arrived("orders"))))
		require.EqualValues(r, 3000, a.Status().Syphon.Delivered+b.Status().Syphon.Delivered)
		require.NoError(r, errors.Join(a.Status().Syphon.Blocked, b.Status().Syphon.Blocked))
	})
}

func TestLocksAreRenewedWhileAMessageIsInHand(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{LockDuration: 5 * time.Second})
		sent := r.Fill("orders", 600)
		r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 2})
		r.Syphon(atOnce)
		require.InDelta(r, 23, rig.Took(r.Drained).Seconds(), 3, "it respects the primary's throttling")
		require.Equal(r, 600, r.Secondary.Counts(rig.FirstQueue).Delivered)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestTheSyphonRespectsTheSecondarysThrottling(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 5)
		s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: true})
		rig.Pass(time.Second)
		r.Secondary.Break(rig.FirstQueue, rig.Busy)
		r.Secondary.DropConnections()
		rig.Pass(time.Minute)
		require.LessOrEqual(r, r.Secondary.Counts(rig.FirstQueue).Peeks, 2+6)
		require.ErrorContains(r, s.Status().Syphon.Blocked, "busy")
		r.Secondary.Mend(rig.FirstQueue)
		r.Fill("orders", 5)
		r.Drained()
	})
}

func TestTheSyphonOutlivesTroubleOnTheSecondary(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig){
		"dropped":   func(r *rig.Rig) { r.Secondary.DropConnections() },
		"detached":  func(r *rig.Rig) { r.Secondary.DetachLinks("") },
		"half dead": func(r *rig.Rig) { r.Secondary.FreezeConnections() },
		"denied for a while": func(r *rig.Rig) {
			r.Secondary.DenyAuth(true)
			rig.Pass(time.Minute)
			r.Secondary.DenyAuth(false)
		},
	}, func(r *rig.Rig, mishap func(*rig.Rig)) {
		sent := r.Fill("orders", 2000)
		r.Latency(20 * time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{MaxBytes: 1 << 20})
		for r.Primary.Depth("orders") == 0 {
			rig.Pass(10 * time.Millisecond)
		}
		mishap(r)
		require.Less(r, rig.Took(r.Drained), 2*time.Minute)
		require.Equal(r, slices.Sorted(slices.Values(sent)), slices.Compact(slices.Sorted(slices.Values(r.Arrived("orders")))))
		require.Error(r, s.Status().Syphon.LastError)
		require.NoError(r, s.Status().Syphon.Blocked)
	})
}

func TestCloseFinishesOrReleasesWhatTheSyphonHolds(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"active messages": {}, "recalled messages": rig.Disabled}, func(r *rig.Rig, f rig.Fault) {
		sent := r.Fill("orders", 3000)
		r.Latency(20 * time.Millisecond)
		r.Primary.Break("orders", f)
		s := r.Syphon(rig.SyphonOptions{MaxBytes: 2 << 20})
		if f.Error != "" {
			rig.Pass(10 * time.Second)
			r.Primary.Mend("orders")
		}
		for r.Primary.Depth("orders") < 500 {
			rig.Pass(10 * time.Millisecond)
		}
		require.NoError(r, s.Close(r.Ctx))
		require.NotEmpty(r, r.Parked())

		r.Syphon(atOnce)
		require.Less(r, rig.Took(r.Drained), 10*time.Second, "no lock has to run out")
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestTheSyphonsMemoryIsBoundedEvenWhenSizesJump(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		const budget = 1 << 20
		sent := r.Fill("orders", 300)
		for i := range 100 {
			m := rig.ParkedFor("orders", fmt.Sprint("large ", i))
			m.Data = append(m.Data, make([]byte, 100<<10))
			r.Put(m)
			sent = append(sent, string(m.GetData()))
		}
		r.Latency(20 * time.Millisecond)
		s := r.Syphon(rig.SyphonOptions{MaxBytes: budget, MaxRate: atOnce.MaxRate})
		var held []int64
		for r.Secondary.Depth(rig.FirstQueue) > 0 {
			rig.Pass(5 * time.Millisecond)
			held = append(held, s.Status().Syphon.HeldBytes)
		}
		slices.Sort(held)
		const findingOut = 26 // samples: the five round trips and three pauses in which it learns that it may defer the surplus
		require.InDelta(r, budget, held[len(held)-1-findingOut], budget/4)
		require.Equal(r, sent, r.Arrived("orders"))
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
			rig.Bubble(t, func(r *rig.Rig) {
				r.Primary.CreateQueue("orders", &c.queue)
				sent := rig.Numbered("order", 400)
				for i, body := range sent {
					m := rig.ParkedFor("orders", body)
					m.Data, m.Properties = append(m.Data, make([]byte, c.bodySize)), &amqp.MessageProperties{MessageID: body}
					if c.sessions > 0 {
						m.ApplicationProperties["x-ms-sessionid"] = fmt.Sprint(i * c.sessions / len(sent))
					}
					r.Put(m)
				}
				r.Primary.SetLatency(time.Millisecond)
				s := r.Syphon(rig.SyphonOptions{MaxRate: 1 << 20})
				r.Drained()
				arrived := r.Arrived("orders")
				if c.queue.Partitioned && c.sessions > 0 { // each session has its own order
					session := func(body string) int { return slices.Index(sent, body) * c.sessions / len(sent) }
					slices.SortStableFunc(arrived, func(a, b string) int { return session(a) - session(b) })
				}
				require.Equal(r, sent, arrived)
				require.LessOrEqual(r, r.Primary.Counts("orders").Transfers, c.mostTransfers)
				r.RequireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestOneRefusedBatchDoesNotEndBatching(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 1000)
		r.Primary.SetLatency(time.Millisecond)
		r.Primary.Break("orders", rig.Fault{Error: amqp.ErrCondNotAllowed, Times: 1, Match: func(m *amqp.Message) bool {
			return string(m.GetData()) == "orders 50"
		}})
		r.Syphon(rig.SyphonOptions{MaxRate: 1 << 20})
		r.Drained()
		require.Len(r, r.Arrived("orders"), 1000)
		require.Less(r, r.Primary.Counts("orders").Transfers, 20)
	})
}

func TestTheSyphonRenewsItsTokens(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		byToken := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.Own(pairedns.NewFactory(ns.Host(), ns.Credential(), rig.FactoryOptions(ns)))
		}
		s := r.PairWith(byToken(r.Primary), rig.Options{Secondary: byToken(r.Secondary), BacklogQueueCount: 1, EnableSyphon: true, CheckInterval: -1})
		for range 5 {
			r.Fill("orders", 1)
			require.Zero(r, rig.Took(r.Drained))
			rig.Pass(55 * time.Minute)
		}
		require.NoError(r, s.Status().Syphon.LastError)
		require.Equal(r, 2, r.Secondary.Counts("").Dials, "the queue's and the lease's")
	})
}

func TestManySilentDestinationsHoldUpNoOther(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		for i := range 100 {
			entity := fmt.Sprint("silent", i)
			r.Primary.CreateQueue(entity, nil)
			r.Primary.Break(entity, rig.Silent)
			r.Fill(entity, 25)
		}
		r.Fill("orders", 10)
		r.Syphon(atOnce)
		require.Less(r, rig.Took(func() { r.AwaitArrivals("orders", 10) }), rig.AttemptTimeout*3/2, "one timeout, not one for each")
	})
}

func TestAnEntityThatOnlyAMessageCanTestCostsOneRecallAnInterval(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 100)
		r.Primary.Break("orders", rig.Full)
		r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, FailoverInterval: 24 * time.Hour})
		rig.Pass(10 * time.Minute)
		before := touches(r).Delivered
		rig.Pass(time.Hour)
		require.Equal(r, 60, touches(r).Delivered-before)
	})
}
