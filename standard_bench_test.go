package pairedns_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// These benchmarks meter both namespaces as Standard does, so the credits decide their figures and
// not the machine. They run in real time, as testing/synctest takes no benchmark.

func eachCreditRule(b *testing.B, run func(b *testing.B, standard *fakebus.Options)) {
	for _, name := range []string{"strict", "overdrawn"} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				run(b, &fakebus.Options{Credits: creditRules[name]})
			}
			b.ReportMetric(0, "ns/op")
		})
	}
}

// pacedLoop drains the first backlog queue with the plain SDK, a twentieth of the rate at a time.
func (r *rig) pacedLoop(perSecond int) {
	sender := r.sdkSender(r.primary, "orders")
	receiver, err := r.factory(r.secondary).Client().NewReceiverForQueue(queue0, nil)
	require.NoError(r, err)
	var completions errgroup.Group
	for tick := time.Tick(time.Second / 20); r.secondary.Depth(queue0) > 0; <-tick {
		received, _ := receiver.ReceiveMessages(r.within(time.Second), perSecond/20, nil) // the last may find none
		if len(received) > 0 {
			r.relay(sender, receiver, received, &completions)
		}
	}
	require.NoError(r, completions.Wait())
}

// BenchmarkStandardRecovery drains 12,000 messages beside a consumer and 100 live sends a second.
func BenchmarkStandardRecovery(b *testing.B) {
	const count = 12_000
	eachCreditRule(b, func(b *testing.B, standard *fakebus.Options) {
		for _, syphons := range []int{0, 1, 5} {
			r, name := newRig(b, standard, standard), fmt.Sprint(syphons, "-syphons")
			drain := func() { r.replicas(syphons, options{}) }
			if syphons > 0 {
				r.spread(count, 10)
			} else {
				r.spread(count, 1)
				name, drain = "loop", func() { r.pacedLoop(300) }
			}
			rate, _, failed := r.recovery(count, drain)
			b.ReportMetric(rate, name+"/s")
			b.ReportMetric(float64(failed), name+"-failed")
		}
	})
}

// BenchmarkStandardMaxRate drains 12,000 messages at 800 a second, with nothing else running.
func BenchmarkStandardMaxRate(b *testing.B) {
	const count, rate = 12_000, 800
	eachCreditRule(b, func(b *testing.B, standard *fakebus.Options) {
		for name, drain := range map[string]func(r *rig){
			"ours": func(r *rig) { r.syphon(syphonOptions{MaxRate: rate}) },
			"loop": func(r *rig) { r.pacedLoop(rate) },
		} {
			r := newRig(b, standard, standard)
			r.spread(count, 1)
			r.latency(2 * time.Millisecond)
			b.ReportMetric(count/took(func() {
				drain(r)
				r.drained()
			}).Seconds(), name+"/s")
			b.ReportMetric(float64(r.primary.Counts("").Throttled+r.secondary.Counts("").Throttled), name+"-throttled")
		}
	})
}
