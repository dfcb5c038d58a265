package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func eachCreditRule(b *testing.B, run func(b *testing.B, standard *fakebus.Options)) {
	for _, name := range []string{"strict", "overdrawn"} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				run(b, &fakebus.Options{Credits: rig.CreditRules[name]})
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// pacedLoop drains the first backlog queue with the plain SDK, a twentieth of the rate at a time.
func pacedLoop(r *rig.Rig, perSecond int) {
	sender := r.SDKSender(r.Primary, "orders")
	receiver, err := r.Factory(r.Secondary).Client().NewReceiverForQueue(rig.FirstQueue, nil)
	require.NoError(r, err)
	var completions errgroup.Group
	for tick := time.Tick(time.Second / 20); r.Secondary.Depth(rig.FirstQueue) > 0; <-tick {
		received, _ := receiver.ReceiveMessages(r.Within(time.Second), perSecond/20, nil) // the last may find none
		if len(received) > 0 {
			relay(r, sender, receiver, received, &completions)
		}
	}
	require.NoError(r, completions.Wait())
}

// BenchmarkStandardRecovery drains 12,000 messages beside a consumer and 100 live sends a second.
func BenchmarkStandardRecovery(b *testing.B) {
	const count = 12_000
	eachCreditRule(b, func(b *testing.B, standard *fakebus.Options) {
		for _, syphons := range []int{0, 1, 5} {
			r, name := rig.New(b, standard, standard), fmt.Sprint(syphons, "-syphons")
			drain := func() { r.Replicas(syphons, rig.Options{}) }
			if syphons > 0 {
				r.Spread(count, 10)
			} else {
				r.Spread(count, 1)
				name, drain = "loop", func() { pacedLoop(r, 300) }
			}
			rate, _, failed := r.Recovery(count, drain)
			b.ReportMetric(rate, name+"/s")
			b.ReportMetric(float64(failed), name+"-failed")
		}
	})
}

// BenchmarkStandardMaxRate drains 12,000 messages at 800 a second, with nothing else running.
func BenchmarkStandardMaxRate(b *testing.B) {
	const count, rate = 12_000, 800
	eachCreditRule(b, func(b *testing.B, standard *fakebus.Options) {
		for name, drain := range map[string]func(r *rig.Rig){
			"ours": func(r *rig.Rig) { r.Syphon(rig.SyphonOptions{MaxRate: rate}) },
			"loop": func(r *rig.Rig) { pacedLoop(r, rate) },
		} {
			r := rig.New(b, standard, standard)
			r.Spread(count, 1)
			r.Latency(2 * time.Millisecond)
			b.ReportMetric(count/rig.Took(func() {
				drain(r)
				r.Drained()
			}).Seconds(), name+"/s")
			b.ReportMetric(float64(r.Primary.Counts("").Throttled+r.Secondary.Counts("").Throttled), name+"-throttled")
		}
	})
}
