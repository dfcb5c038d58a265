package bench

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// firstSends sends one message to each entity, all at once. It returns how long the last took, and how many failed.
func firstSends(ctx context.Context, entities []string, send func(ctx context.Context, entity string) error) (seconds, failed float64) {
	var failures atomic.Int64
	var sends sync.WaitGroup
	seconds = rig.Took(func() {
		for _, entity := range entities {
			sends.Go(func() {
				if send(ctx, entity) != nil {
					failures.Add(1)
				}
			})
		}
		sends.Wait()
	}).Seconds()
	return seconds, float64(failures.Load())
}

// paired sends with the README's options.
func paired(r *rig.Rig) func(context.Context, string) error {
	s := r.Pair(rig.Options{ParkAfter: 2 * time.Second, FailoverInterval: 10 * time.Second, EnableSyphon: true})
	return func(ctx context.Context, entity string) error {
		return s.Send(ctx, entity, &rig.Message{Body: rig.Kibibyte})
	}
}

// plain sends with a new sender of one SDK client.
func plain(r *rig.Rig, ns *fakebus.Namespace) func(context.Context, string) error {
	client := r.Factory(ns).Client()
	return func(ctx context.Context, entity string) error {
		sender, err := client.NewSender(entity, nil)
		if err != nil {
			return err
		}
		return sender.SendMessage(ctx, &rig.Message{Body: rig.Kibibyte}, nil)
	}
}

// A tally sums figures by unit, and reports their means.
type tally map[string]float64

func (t tally) report(b *testing.B) {
	b.ReportMetric(0, "ns/op")
	for unit, sum := range t {
		b.ReportMetric(sum/float64(b.N), unit)
	}
}

// BenchmarkFirstSendsOfAnOutage sends to 30 entities, with a deadline of 5 s, just as the primary goes
// silent. The secondary is 70 ms away. The SDK has the best case of switching by hand: it goes straight
// to queues of the same names on the secondary, and spends no time on the primary.
func BenchmarkFirstSendsOfAnOutage(b *testing.B) {
	const deadline = 5 * time.Second
	sum := tally{}
	for b.Loop() {
		r := rig.New(b, nil, nil)
		entities, ours := rig.NumberedEntities(r.Primary, "queue", 30), paired(r)
		_, failed := firstSends(r.Ctx, entities, ours)
		require.Zero(b, failed)
		rig.NumberedEntities(r.Secondary, "queue", len(entities))
		r.Secondary.SetLatency(70 * time.Millisecond)
		r.Primary.Break("", rig.Silent)

		seconds, failed := firstSends(r.Within(deadline), entities, ours)
		sum["ours-s"] += seconds
		sum["ours-failed"] += failed
		seconds, failed = firstSends(r.Within(deadline), entities, plain(r, r.Secondary))
		sum["sdk-s"] += seconds
		sum["sdk-failed"] += failed
	}
	sum.report(b)
}

// BenchmarkFirstSendsToManyEntities sends to 100 healthy entities from a cold start, at a round trip of 20 ms.
func BenchmarkFirstSendsToManyEntities(b *testing.B) {
	sum := tally{}
	for b.Loop() {
		r := rig.New(b, nil, nil)
		r.Latency(20 * time.Millisecond)
		entities := rig.NumberedEntities(r.Primary, "queue", 100)

		sdk, failed := firstSends(r.Ctx, entities, plain(r, r.Primary))
		require.Zero(b, failed)
		ours, failed := firstSends(r.Ctx, entities, paired(r))
		require.Zero(b, failed)
		sum["ours-s"] += ours
		sum["sdk-s"] += sdk
		sum["ratio"] += sdk / ours
		sum["parked"] += float64(r.Secondary.Counts("").Sent - r.Secondary.Counts(rig.LeaseQueue).Sent)
	}
	sum.report(b)
}
