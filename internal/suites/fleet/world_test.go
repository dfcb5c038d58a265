package fleet

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A simWorld is one schedule's namespaces, replicas, consumers and traffic.
type simWorld struct {
	*rig.Rig
	schedule  simSchedule
	start     simStarter
	folder    string
	disturbed context.Context // ends with the disturbance
	running   sync.WaitGroup

	mu        sync.Mutex
	replicas  []simReplica // nil while one restarts
	inFlight  int
	latencies []time.Duration // of the sends that have returned nil since the last sample
	failed    int             // in all
}

func newSimWorld(t *testing.T, s simSchedule, start simStarter) *simWorld {
	tier := &fakebus.Options{Credits: s.Rule}
	w := &simWorld{Rig: rig.New(t, tier, tier), schedule: s, start: start, folder: t.TempDir()}
	w.Latency(4 * time.Millisecond)
	w.Primary.CreateQueue(simPlain, nil)
	w.Secondary.CreateQueue(simStandby, nil)
	for _, ns := range w.sides(simBoth) {
		ns.CreateQueue("neighbour", nil)
	}
	for number := range s.Replicas {
		w.replicas = append(w.replicas, start(w, number))
	}
	return w
}

func (w *simWorld) sides(which simSides) []*fakebus.Namespace {
	return map[simSides][]*fakebus.Namespace{
		simPrimary: {w.Primary}, simSecondary: {w.Secondary}, simBoth: {w.Primary, w.Secondary},
	}[which]
}

// serve starts the consumers and the traffic, whose sends come at random times to random replicas.
func (w *simWorld) serve(ctx context.Context) {
	for _, entity := range simEntities {
		w.running.Go(func() { w.consume(ctx, w.Primary, entity) })
	}
	w.running.Go(func() { w.consume(ctx, w.Secondary, simStandby) })
	dice := rand.New(rand.NewPCG(w.schedule.Seed, 1))
	w.running.Go(func() {
		for ctx.Err() == nil {
			time.Sleep(time.Duration(dice.ExpFloat64() / w.schedule.sendsPerSecond() * float64(time.Second)))
			entity, number := simPick(dice, simEntities...), dice.IntN(w.schedule.Replicas)
			if entity == w.schedule.Dead && w.disturbed.Err() != nil {
				continue // or the cost of parking for it would never end
			}
			m := rig.Text("live")
			if entity == simOrdered {
				m.SessionID = new(fmt.Sprint(number, "-", dice.IntN(1000)))
			}
			w.running.Go(func() { w.send(ctx, number, entity, m) })
		}
	})
}

func (w *simWorld) send(ctx context.Context, number int, entity string, m *rig.Message) {
	w.mu.Lock()
	defer w.mu.Unlock()
	replica := w.replicas[number]
	if replica == nil {
		return
	}
	w.inFlight++
	w.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	begun := time.Now()
	err := replica.Send(ctx, entity, m)
	w.mu.Lock()
	w.inFlight--
	if err != nil {
		w.failed++
	} else {
		w.latencies = append(w.latencies, time.Since(begun))
	}
}

// disturb returns when the disturbance is over. A dead entity stays dead.
func (w *simWorld) disturb() {
	s := w.schedule
	switch s.Disturbance {
	case simBurst:
		var neighbours sync.WaitGroup
		for _, ns := range w.sides(s.Sides) {
			neighbours.Go(func() { w.takeAllCredits(ns) })
		}
		neighbours.Wait()
	case simRefusal, simSilence:
		for _, ns := range w.sides(s.Sides) {
			ns.Break("", rig.Fault{Refuse: s.Disturbance == simRefusal, Silent: s.Disturbance == simSilence})
			defer ns.Mend("")
		}
		time.Sleep(s.Lasts)
	case simDead:
		w.Primary.Break(s.Dead, rig.Disabled)
		time.Sleep(s.Lasts)
	case simRestart:
		for number := range s.Replicas {
			w.restart(number)
			time.Sleep(s.Lasts / time.Duration(s.Replicas))
		}
	}
}

// takeAllCredits is a neighbour that sends a second's worth of messages as each second begins.
func (w *simWorld) takeAllCredits(ns *fakebus.Namespace) {
	const batchSize = 10
	client := w.client(ns, simNoRetries)
	defer w.abandon(client)
	sender, err := client.NewSender("neighbour", nil)
	require.NoError(w, err)
	batches := make([]*azservicebus.MessageBatch, simCredits/batchSize) // as sending one writes to it
	for i := range batches {
		batches[i], err = sender.NewMessageBatch(w.Ctx, nil)
		require.NoError(w, err)
		for range batchSize {
			require.NoError(w, batches[i].AddMessage(rig.Text("burst"), nil))
		}
	}
	for range w.schedule.Lasts / time.Second {
		time.Sleep(time.Until(time.Now().Truncate(time.Second).Add(time.Second)))
		var sends sync.WaitGroup
		for _, batch := range batches {
			sends.Go(func() { _ = sender.SendMessageBatch(w.Ctx, batch, nil) }) // the last may be throttled
		}
		sends.Wait()
	}
}

func (w *simWorld) restart(number int) {
	old := w.replace(number, nil)
	require.NoError(w, old.Close(w.Within(time.Minute)))
	w.replace(number, w.start(w, number))
}

func (w *simWorld) replace(number int, with simReplica) (old simReplica) {
	w.mu.Lock()
	defer w.mu.Unlock()
	old, w.replicas[number] = w.replicas[number], with
	return old
}

// waiting counts the messages that are on their way to a consumer: in a call, spooled, parked or queued.
func (w *simWorld) waiting() int {
	w.mu.Lock()
	count := w.inFlight
	w.mu.Unlock()
	for _, entity := range simEntities {
		count += w.Primary.Depth(entity)
	}
	for _, queue := range names.Backlog("primary", names.DefaultBacklogCount) {
		count += w.Secondary.Depth(queue)
	}
	return count + w.spooled()
}

func (w *simWorld) spooled() (count int) {
	for _, replica := range w.replicas {
		count += replica.spooled()
	}
	return count
}

// parkedForTheLiving tells whether any entity but a dead one has a message parked.
func (w *simWorld) parkedForTheLiving() bool {
	for _, queue := range names.Backlog("primary", names.DefaultBacklogCount) {
		for _, m := range w.Secondary.Messages(queue) {
			if m.ApplicationProperties["x-ms-path"] != w.schedule.Dead {
				return true
			}
		}
	}
	return false
}

// A simSample is what the fleet did in one simSampleTime.
type simSample struct {
	Sent, Failed, Dials              int
	Latency                          time.Duration // the 95th percentile
	PrimaryCredits, SecondaryCredits int
	SentToSecondary, Waiting         int
}

const simSampleTime = 5 * time.Second

func (w *simWorld) sample() simSample {
	before, _ := w.totals()
	time.Sleep(simSampleTime)
	after, latencies := w.totals()
	s := simSample{
		Sent: len(latencies), Failed: after.Failed - before.Failed, Dials: after.Dials - before.Dials,
		PrimaryCredits: after.PrimaryCredits - before.PrimaryCredits, SecondaryCredits: after.SecondaryCredits - before.SecondaryCredits,
		SentToSecondary: after.SentToSecondary - before.SentToSecondary, Waiting: w.waiting(),
	}
	if s.Sent > 0 {
		slices.Sort(latencies)
		s.Latency = latencies[s.Sent*95/100]
	}
	return s
}

// totals returns the counts since the start, and takes the latencies since its last call.
func (w *simWorld) totals() (_ simSample, latencies []time.Duration) {
	primary, secondary := w.Primary.Counts(""), w.Secondary.Counts("")
	w.mu.Lock()
	defer w.mu.Unlock()
	latencies, w.latencies = w.latencies, nil
	return simSample{
		Failed: w.failed, Dials: primary.Dials + secondary.Dials, SentToSecondary: secondary.Sent,
		PrimaryCredits: w.Primary.CreditsSpent(), SecondaryCredits: w.Secondary.CreditsSpent(),
	}, latencies
}
