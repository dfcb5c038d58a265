package bench

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func BenchmarkOrderedSend(b *testing.B) {
	r := rig.New(b, nil, nil)
	r.Latency(2 * time.Millisecond)
	inSession := func(send rig.SendFunc) rig.SendFunc {
		return func(m *rig.Message) error {
			m.SessionID = new("session")
			return send(m)
		}
	}
	ours := r.Entity(r.Pair(rig.Options{OrderedEntities: []string{"orders"}}), "orders")
	compareLatency(b, inSession(r.Warm(ours)), inSession(r.Warm(r.SDKSender(r.Primary, "invoices"))))
}

// BenchmarkHandOver has ten sessions send at 80% of the drain's rate, through a second's failover and
// until all have returned to the primary. The longest send after failback is a hold and a round trip.
func BenchmarkHandOver(b *testing.B) {
	for _, roundTrip := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond} {
		b.Run(fmt.Sprint("rtt=", roundTrip), func(b *testing.B) {
			r := rig.New(b, rig.StandardTier, rig.StandardTier)
			r.Latency(roundTrip)
			r.Syphon(rig.SyphonOptions{})
			s := r.Pair(rig.Options{BacklogQueueCount: 1, OrderedEntities: []string{"orders"}})
			r.Send(s, "orders", "opens the link")
			var longest time.Duration
			for b.Loop() {
				longest = max(longest, longestSendOfAHandOver(r, s))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(longest.Seconds()*1000, "longest-ms")
		})
	}
}

func longestSendOfAHandOver(r *rig.Rig, s *pairedns.Sender) time.Duration {
	const sessions, perSecond = 10, 264
	require.NoError(r, s.FailOver("orders"))
	failBack := time.Now().Add(time.Second)
	longest := make([]time.Duration, sessions)
	var senders errgroup.Group
	for i := range sessions {
		m := &rig.Message{SessionID: new(fmt.Sprint(i)), Body: rig.Kibibyte}
		senders.Go(func() error {
			for tick := time.Tick(sessions * time.Second / perSecond); time.Now().Before(failBack) || s.Status().Ordered[0].Following; <-tick {
				begun := time.Now()
				if err := s.Send(r.Ctx, "orders", m); err != nil {
					return err
				}
				if begun.After(failBack) {
					longest[i] = max(longest[i], time.Since(begun))
				}
			}
			return nil
		})
	}
	time.Sleep(time.Until(failBack))
	require.NoError(r, s.FailBack("orders"))
	require.NoError(r, senders.Wait())
	require.Zero(r, s.Status().Ordered[0].Losses)
	return slices.Max(longest)
}
