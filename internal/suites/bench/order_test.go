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

var acrossProcesses = rig.Options{OrderedEntities: []string{"orders"}, OrderAcrossProcesses: true}

// BenchmarkOrderAcrossProcessesSend sets a healthy send beside the SDK's peek and send, one after the other.
func BenchmarkOrderAcrossProcessesSend(b *testing.B) {
	r := rig.New(b, nil, nil)
	r.Latency(2 * time.Millisecond)
	r.Secondary.CreateQueue("plain", nil)
	receiver, err := r.Factory(r.Secondary).Client().NewReceiverForQueue("plain", nil)
	require.NoError(b, err)
	send := r.Warm(r.SDKSender(r.Primary, "invoices"))
	peekAndSend := func(m *rig.Message) error {
		if _, err := receiver.PeekMessages(r.Ctx, 1, nil); err != nil {
			return err
		}
		return send(m)
	}
	require.NoError(b, peekAndSend(rig.Text("opens the links")))
	compareLatency(b, r.Warm(r.Entity(r.Pair(acrossProcesses), "orders")), peekAndSend)
}

// BenchmarkOrderAcrossProcessesThroughput has 64 goroutines send with the option and without it.
func BenchmarkOrderAcrossProcessesThroughput(b *testing.B) {
	const goroutines, each = 64, 25
	r := rig.New(b, nil, nil)
	r.Latency(20 * time.Millisecond)
	with := r.Warm(r.Entity(r.Pair(acrossProcesses), "orders"))
	without := r.Warm(r.Entity(r.Pair(rig.Options{OrderedEntities: []string{"orders"}}), "orders"))
	var seconds [2]float64
	for b.Loop() {
		for i, send := range []rig.SendFunc{with, without} {
			seconds[i] += rig.Took(func() {
				var senders errgroup.Group
				for range goroutines {
					senders.Go(func() (err error) {
						for n := 0; n < each && err == nil; n++ {
							err = send(&rig.Message{Body: rig.Kibibyte})
						}
						return err
					})
				}
				require.NoError(b, senders.Wait())
			}).Seconds()
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(b.N*goroutines*each)/seconds[0], "with/s")
	b.ReportMetric(float64(b.N*goroutines*each)/seconds[1], "without/s")
	b.ReportMetric(seconds[1]/seconds[0], "ratio")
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
