package receiving

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestLocksAreRenewedHoweverWrongTheClockIs(t *testing.T) {
	for name, method := range methods {
		for _, ahead := range []time.Duration{0, 4 * time.Minute, 50 * time.Second, -4 * time.Minute, -4950 * time.Millisecond} {
			for _, waited := range []time.Duration{0, time.Hour} {
				t.Run(fmt.Sprint(name, "/ahead=", ahead, "/waited=", waited), func(t *testing.T) {
					rig.BubbleWith(t, &fakebus.Options{ClockAhead: ahead}, nil, func(base *rig.Rig) {
						r := base.WithStandby()
						method.prepare(r, 5*time.Second)
						r.Latency(600 * time.Millisecond)
						stockApart(r, r.This, "job")
						rig.Pass(waited)
						w := method.start(r, options{}, taking(time.Minute))
						awaitEmpty(r, r.This)
						w.finish(r)
						require.Len(r, w.seen(), 1)
					})
				})
			}
		}
	}
}

func TestALongLockIsRenewedSeldom(t *testing.T) {
	rig.OnEachSideWith(t, methods, func(r *rig.ReceiverRig, method method) {
		method.prepare(r, time.Minute)
		stockApart(r, r.This, "job")
		w := method.start(r, options{}, taking(9*time.Minute))
		awaitEmpty(r, r.This)
		w.finish(r)
		require.LessOrEqual(r, r.This.Counts("orders").Renewals, 28)
	})
}

// untilCancelled is a job that sends the cause of its first context's end.
func untilCancelled(causes chan<- error) job {
	return func(ctx context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
		if m.DeliveryCount > 1 {
			return nil
		}
		<-ctx.Done()
		select {
		case causes <- context.Cause(ctx):
		default:
		}
		return nil
	}
}

func TestALostLockCancelsItsHandler(t *testing.T) {
	type loss struct {
		strike           func(*rig.ReceiverRig)
		earliest, latest time.Duration
	}
	for name, method := range methods {
		t.Run(name, func(t *testing.T) {
			rig.OnEachSideWith(t, map[string]loss{
				"after MaxLockRenewal": {func(*rig.ReceiverRig) {}, time.Minute, 70 * time.Second},
				"to a refusing side":   {func(r *rig.ReceiverRig) { r.This.Break("", rig.Refuse) }, 0, 12 * time.Second},
				"to a silent side":     {func(r *rig.ReceiverRig) { r.This.Break("", rig.Silent) }, 0, 12 * time.Second},
				"with its entity":      {func(r *rig.ReceiverRig) { method.prepare(r, 0) }, 0, 6 * time.Second},
			}, func(r *rig.ReceiverRig, l loss) {
				method.prepare(r, 10*time.Second)
				stockApart(r, r.This, "job")
				causes := make(chan error, 1)
				w := method.start(r, options{MaxLockRenewal: time.Minute}, untilCancelled(causes))
				took := rig.Took(func() {
					rig.Pass(time.Second)
					l.strike(r)
					r.RequireCode(<-causes, azservicebus.CodeLockLost)
				})
				require.GreaterOrEqual(r, took, l.earliest)
				require.LessOrEqual(r, took, l.latest)
				require.NoError(r, w.stop())
				require.Contains(r, fmt.Sprint(w.failures[r.This.Side]), "lost the lock")
			})
		})
	}
}

func TestALockOutlastsAnOutageThatIsShorterThanItIs(t *testing.T) {
	rig.OnEachSideWith(t, map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}, func(r *rig.ReceiverRig, fault rig.Fault) {
		r.Stock(r.This, "job")
		w := process.start(r, options{}, taking(3*time.Minute))
		rig.Pass(15 * time.Second)
		r.This.Break("", fault)
		rig.Pass(25 * time.Second)
		r.This.Mend("")
		awaitEmpty(r, r.This)
		require.Len(r, w.seen(), 1)
	})
}

func TestAJobThatAlwaysOutlastsItsLockIsDeadLettered(t *testing.T) {
	for name, method := range methods {
		for _, ahead := range []time.Duration{0, -3 * time.Second, time.Minute} {
			t.Run(fmt.Sprint(name, "/ahead=", ahead), func(t *testing.T) {
				rig.BubbleWith(t, &fakebus.Options{ClockAhead: ahead}, nil, func(base *rig.Rig) {
					r := base.WithStandby()
					method.prepare(r, 10*time.Second)
					r.Latency(20 * time.Millisecond)
					stockApart(r, r.This, "endless")
					w := method.start(r, options{MaxLockRenewal: 5 * time.Second}, taking(time.Hour))
					require.NoError(r, r.This.WaitDepth(r.Within(4*time.Minute), "orders", 0))
					_ = w.stop() // the last handler may not have been cancelled yet
					require.Len(r, r.This.DeadLetters("orders"), 1)
				})
			})
		}
	}
}

func TestAJobOutlastsTheTokens(t *testing.T) {
	rig.Cases(t, methods, func(base *rig.Rig, method method) {
		r := base.WithStandby()
		method.prepare(r, time.Minute)
		r.This.SetManners(fakebus.Manners{ManagementOutlivesToken: true})
		stockApart(r, r.This, "job")
		w := method.start(r, options{MaxLockRenewal: math.MaxInt64}, taking(3*time.Hour))
		rig.Pass(3 * time.Hour)
		awaitEmpty(r, r.This)
		w.finish(r)
		require.Len(r, w.seen(), 1)
	})
}
