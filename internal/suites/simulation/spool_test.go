package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/pairspool"
)

// A spoolTally adds schedules up.
type spoolTally struct{ Acknowledged, Forwarded, Inherited, Overtaken int }

// TestWithASpoolNoSendFails runs a quarter of the schedules, as each syncs to a real disk.
func TestWithASpoolNoSendFails(t *testing.T) {
	var total spoolTally
	count := uint64(*schedules+3) / 4
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { simulateSpool(t, seed, &total) })
		})
	}
	t.Logf("%d schedules: %+v", count, total)
	if count >= 5 && !t.Failed() {
		require.Positive(t, min(total.Forwarded, total.Inherited), "the schedules must bite")
	}
}

func simulateSpool(t *testing.T, seed uint64, total *spoolTally) {
	w := newWorld(t, seed)
	defer w.close()
	w.ordered = orderedEntities
	w.createLease()
	w.addUnsoundQueues()
	services := []*spoolingService{
		{world: w, dir: t.TempDir(), history: &history{entity: "plain", key: new("x")}},
		{world: w, dir: t.TempDir(), history: &history{entity: "sessions", key: new("y")}},
	}

	ctx, cancel := context.WithTimeout(t.Context(), storm/2)
	defer cancel()
	w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.primary, entityNames()) })
	w.act(ctx, func(ctx context.Context, r *rand.Rand) { strike(ctx, r, w.secondary, w.secondary.Queues()) })
	w.act(ctx, w.cutBoth)
	w.act(ctx, w.changeMannersAndPeeks)
	w.act(ctx, w.keepSyphoning)
	for _, service := range services {
		w.act(ctx, service.keepRestarting)
	}
	w.actors.Wait()
	for _, service := range services {
		service.run(w.dice(), service.awaitEmpty)
	}
	w.drain()

	require.NoError(t, w.ledger.failure)
	w.requireUnsoundQueuesUnused()
	total.Acknowledged += w.audit().Acknowledged
	for _, service := range services {
		total.Forwarded += service.forwarded
		total.Inherited += service.inherited
		total.Overtaken += w.auditOrder(service.history)
	}
}

// cutBoth takes both namespaces at once, from time to time.
func (w *world) cutBoth(ctx context.Context, r *rand.Rand) {
	for sleep(ctx, upTo(r, 40*time.Second)) {
		fault := pick(r, fakebus.Fault{Refuse: true}, fakebus.Fault{Silent: true})
		w.primary.Break("", fault)
		w.secondary.Break("", fault)
		sleep(ctx, upTo(r, 30*time.Second))
		w.primary.Mend("")
		w.secondary.Mend("")
	}
}

// A spoolingService is one process after another, on one folder.
type spoolingService struct {
	*world
	dir                  string
	history              *history
	forwarded, inherited int
}

// run starts a process, and crashes it when work returns, in mid-transfer if it is in one.
func (v *spoolingService) run(r *rand.Rand, work func(*pairedns.Sender)) {
	spool, err := pairspool.Open(v.dir, nil)
	require.NoError(v.t, err)
	begun := time.Now()
	s := v.startWith(r, false, spool)
	v.inherited += int(s.Status().Spool.Messages)
	work(s)
	ended, cut := context.WithCancel(v.t.Context())
	cut()
	_ = s.Close(ended) // a crash reports that it ran out of time
	require.NoError(v.t, s.Close(v.t.Context()))
	v.ledger.recordLosses(s, begun)
	v.forwarded += int(s.Status().Spool.Forwarded)
	assert.Zero(v.t, s.Status().Spool.SetAside)
}

func (v *spoolingService) keepRestarting(ctx context.Context, r *rand.Rand) {
	for ctx.Err() == nil {
		v.run(r, func(s *pairedns.Sender) {
			life, end := context.WithTimeout(ctx, upTo(r, time.Minute))
			defer end()
			var sending sync.WaitGroup
			other := rand.New(rand.NewPCG(r.Uint64(), 0))
			sending.Go(func() { v.keepSending(life, other, s) })
			v.keepSendingInOrder(life, r, s, v.history)
			sending.Wait()
		})
	}
}

func (v *spoolingService) awaitEmpty(s *pairedns.Sender) {
	for end := time.Now().Add(2 * time.Minute); s.Status().Spool.Messages > 0; time.Sleep(time.Second) {
		require.True(v.t, time.Now().Before(end), "the spool never emptied: %+v", s.Status().Spool)
	}
}
