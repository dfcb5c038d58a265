package receiving

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAnEmptySessionKeepsNoOtherWaiting(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		stockApart(r, r.This, rig.Numbered("session", 20)...)
		w := processSessions.start(r, options{SessionIdleTimeout: time.Hour}, taking(0))
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), time.Second)
		w.finish(r)
	})
}

func TestBusySessionsTakeTurns(t *testing.T) {
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 150 * time.Millisecond} {
		t.Run(fmt.Sprint(roundTrip), func(t *testing.T) {
			rig.OnEachSide(t, func(r *rig.ReceiverRig) {
				processSessions.prepare(r, 0)
				r.Latency(roundTrip)
				for i, id := range rig.Numbered("session", 7) { // the service gives the session with the oldest message first
					stockIn(r, []rig.ReceiverSide{r.This, r.This, r.Other}[i%3], id, rig.Numbered(id, 150)...)
				}
				var mu sync.Mutex
				handled := map[string][]string{}
				w := processSessions.start(r, options{MaxConcurrent: 2}, func(_ context.Context, s *pairedns.Session, m *rig.ReceivedMessage) error {
					time.Sleep(200*time.Millisecond + 10*roundTrip)
					mu.Lock()
					defer mu.Unlock()
					assert.EqualValues(r, 1, m.DeliveryCount)
					handled[s.ID()] = append(handled[s.ID()], string(m.Body))
					return nil
				})
				rig.Pass(100 * (200*time.Millisecond + 11*roundTrip))
				w.finish(r)
				require.Len(r, handled, 7)
				for id, bodies := range handled {
					require.Equal(r, rig.Numbered(id, len(bodies)), bodies)
					require.Greater(r, len(bodies), 10, id)
				}
				require.Greater(r, len(w.seen()), 160, "of 200 with no turns")
				require.Equal(r, 2, w.peak)
			})
		})
	}
}

func TestASessionWithPausesTakesTurnsToo(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		r.Latency(20 * time.Millisecond)
		stockApart(r, r.This, "chat")
		w := processSessions.start(r, options{}, func(_ context.Context, s *pairedns.Session, _ *rig.ReceivedMessage) error {
			time.Sleep(200 * time.Millisecond)
			if s.ID() == "chat" { // the reply comes before another session can be accepted
				time.AfterFunc(60*time.Millisecond, func() { stockApart(r, r.This, "chat") })
			}
			return nil
		})
		rig.Pass(time.Second)
		stockApart(r, r.This, "new")
		rig.Pass(2 * time.Second)
		w.finish(r)
		rig.Pass(time.Second)
		require.Contains(r, w.seen(), "new")
	})
}

func TestALongSessionWaitsForNoTurnWhileHandlersAreFree(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		r.Latency(20 * time.Millisecond)
		stockIn(r, r.This, "long", rig.Numbered("long", 300)...) // 6 s of round trips
		w := processSessions.start(r, options{MaxConcurrent: 16}, taking(0))
		for _, id := range rig.Numbered("short", 130) {
			stockApart(r, r.This, id)
			rig.Pass(50 * time.Millisecond)
		}
		w.finish(r)
		require.Contains(r, w.seen(), "long 299")
	})
}

func TestALateFirstMessageLengthensNoTurn(t *testing.T) {
	for _, late := range []time.Duration{1500 * time.Millisecond, 50 * time.Second} {
		t.Run(fmt.Sprint(late), func(t *testing.T) {
			rig.OnEachSideWith(t, map[string]int{"then empty": 1, "then busy": 200}, func(r *rig.ReceiverRig, length int) {
				processSessions.prepare(r, 0)
				r.Latency(20 * time.Millisecond)
				r.This.SetManners(fakebus.Manners{StallReceivers: true})
				stockIn(r, r.This, "late", rig.Numbered("late", length)...)
				w := processSessions.start(r, options{}, taking(100*time.Millisecond))
				rig.Pass(late)
				r.This.SetManners(fakebus.Manners{})
				rig.Pass(200 * time.Millisecond)
				stockApart(r, r.Other, "next")
				require.Less(r, rig.Took(func() { awaitEmpty(r, r.Other) }), 5*time.Second)
				w.finish(r)
			})
		})
	}
}

// stockSlowly gives a side sessions whose messages each take 4 s to come.
func stockSlowly(r *rig.ReceiverRig, sessions, length int) {
	r.Latency(20 * time.Millisecond)
	r.This.SetNetwork(fakebus.Network{Download: 10 << 10})
	for _, id := range slices.Repeat(rig.Numbered("slow", sessions), length) {
		r.StockWith(r.This, &amqp.Message{Data: [][]byte{make([]byte, 40<<10)}, Properties: &amqp.MessageProperties{GroupID: &id}})
	}
}

func TestSessionsOnASlowLinkKeepUpWithTheSDK(t *testing.T) {
	type shape struct {
		sessions, length int
		mode             azservicebus.ReceiveMode
		failsOnce        bool
	}
	for name, shape := range map[string]shape{
		"short": {sessions: 12, length: 1}, "long": {sessions: 2, length: 6}, "failing": {sessions: 2, length: 3, failsOnce: true},
		"deleting": {sessions: 2, length: 6, mode: azservicebus.ReceiveModeReceiveAndDelete},
	} {
		t.Run(name, func(t *testing.T) {
			var sdk time.Duration
			rig.Bubble(t, func(base *rig.Rig) {
				r := base.WithStandby()
				processSessions.prepare(r, 0)
				stockSlowly(r, 1, 12)
				sdk = rig.Took(func() {
					session, err := r.This.Factory.Client().AcceptNextSessionForQueue(r.Ctx, "orders", nil)
					require.NoError(r, err)
					for range 12 {
						messages, err := session.ReceiveMessages(r.Ctx, 1, nil)
						require.NoError(r, err)
						require.NoError(r, session.CompleteMessage(r.Ctx, messages[0], nil))
					}
				})
			})
			rig.OnEachSide(t, func(r *rig.ReceiverRig) {
				processSessions.prepare(r, 0)
				r.Reopen(&azservicebus.ReceiverOptions{ReceiveMode: shape.mode})
				stockSlowly(r, shape.sessions, shape.length)
				w := processSessions.start(r, options{}, func(_ context.Context, _ *pairedns.Session, m *rig.ReceivedMessage) error {
					time.Sleep(100 * time.Millisecond)
					if shape.failsOnce && m.DeliveryCount == 1 {
						return errors.New("not yet")
					}
					return nil
				})
				require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), sdk*4/3)
				require.NoError(r, w.stop())
				require.LessOrEqual(r, r.This.Counts("orders").Delivered, 14, "12 are needed")
			})
		})
	}
}

func TestASlowSidesSessionsGetTheirTurns(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		processSessions.prepare(r, 0)
		stockSlowly(r, 3, 1)
		stockIn(r, r.Other, "busy", rig.Numbered("busy", 200)...)
		w := processSessions.start(r, options{}, taking(time.Second))
		require.Less(r, rig.Took(func() { awaitEmpty(r, r.This) }), 40*time.Second)
		require.LessOrEqual(r, r.This.Counts("orders").Delivered, 5)

		rig.Pass(time.Minute)
		left := r.Other.Depth("orders")
		rig.Pass(35 * time.Second)
		require.GreaterOrEqual(r, left-r.Other.Depth("orders"), 30, "once the slow side is idle, it is not waited for")
		w.finish(r)
	})
}
