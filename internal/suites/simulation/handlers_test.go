package simulation

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// Odd seeds use Process and even ones ProcessSessions. A goroutine that is left fails its bubble.
func TestHandlersLoseNothingAndKeepTheirLimit(t *testing.T) {
	biting := []string{"primary", "secondary", "crashes", "at the limit", "failed", "held", "outlasted a lock", "lost locks", "dead letters"}
	eachSchedule(t, biting, func(t *testing.T, seed uint64, total map[string]int) {
		w := newConsumerWorld(t, seed, seed%2 == 0, total)
		ctx, cancel := context.WithTimeout(t.Context(), storm)
		defer cancel()
		for _, ns := range w.sides {
			w.act(func(r *rand.Rand) { strike(ctx, r, ns, []string{"orders"}) })
			w.act(func(r *rand.Rand) { misbehave(ctx, r, ns) })
		}
		w.keepStocking(ctx, 5*time.Second)
		for range 2 {
			w.act(func(r *rand.Rand) {
				for sleep(ctx, upTo(r, 10*time.Second)) {
					life, cancel := context.WithTimeout(ctx, upTo(r, time.Minute))
					w.work(life, r, r.IntN(2) == 0)
					cancel()
				}
			})
		}
		w.finishWith(func(ctx context.Context, r *rand.Rand) { w.work(ctx, r, false) })

		deadLetters := 0
		for _, ns := range w.sides {
			for _, m := range ns.DeadLetters("orders") {
				deadLetters++
				require.Equal(t, "Unwanted", m.ApplicationProperties["DeadLetterReason"])
			}
		}
		total["dead letters"] += deadLetters
		for session, count := range w.stocked {
			for n := range count {
				require.True(t, w.done[job{session, n}], "message %d of %v has gone, and no handler finished it", n, session)
			}
		}
	})
}

// A worker is one process's handlers.
type worker struct {
	*consumerWorld
	receiver *pairedns.Receiver
	limit    int
	retries  bool // it has a MaxBackoff

	// Under the world's lock.
	dice     *rand.Rand
	running  int
	occupied map[string]bool // sessions
}

// work runs one process until ctx ends. One that crashes cuts its connections instead of stopping.
func (w *consumerWorld) work(ctx context.Context, r *rand.Rand, crashes bool) {
	receiver, crash, closeAll := w.open()
	defer closeAll()
	k := &worker{consumerWorld: w, receiver: receiver, limit: pick(r, 1, 3, 8), dice: rand.New(rand.NewPCG(r.Uint64(), 0)), occupied: map[string]bool{}}
	options := &pairedns.ProcessOptions{MaxConcurrent: k.limit, ShutdownTimeout: 2 * time.Minute, OnError: func(pairedns.Side, error) {}}
	options.MaxBackoff = pick(r, 0, 0, 200*time.Millisecond, 5*time.Second)
	k.retries = options.MaxBackoff > 0
	running := ctx
	if crashes {
		var crashed sync.WaitGroup
		defer crashed.Wait()
		crashed.Go(func() {
			<-ctx.Done()
			w.count("crashes")
			crash()
		})
		running = w.t.Context()
	}
	var err error
	if w.sessions {
		err = receiver.ProcessSessions(running, k.handle, options)
	} else {
		err = receiver.Process(running, func(ctx context.Context, m *azservicebus.ReceivedMessage) error { return k.handle(ctx, nil, m) }, options)
	}
	assert.Error(w.t, ctx.Err(), "processing ended early: %v", err)
	assert.Equal(w.t, crashes, err != nil, "%v", err)
	w.locked(func() { assert.Zero(w.t, k.running, "a handler outlasted the call") })
}

func (k *worker) handle(ctx context.Context, s *pairedns.Session, m *azservicebus.ReceivedMessage) error {
	j := k.jobOf(k.receiver, m)
	var takes time.Duration
	var ending int
	k.locked(func() {
		k.enter(s, j)
		takes, ending = upTo(k.dice, 200*time.Millisecond), k.dice.IntN(30)
		if dependencyDown := time.Now().Unix()%40 < 8; dependencyDown && k.retries {
			ending = 0
		}
		if k.dice.IntN(40) == 0 {
			takes = consumerLock + upTo(k.dice, consumerLock)
		}
	})
	defer k.locked(func() {
		k.running--
		delete(k.occupied, j.session)
	})

	if !sleep(ctx, takes) {
		if coded, ok := errors.AsType[*azservicebus.Error](context.Cause(ctx)); ok && coded.Code == azservicebus.CodeLockLost {
			k.count("lost locks")
		}
		return context.Cause(ctx)
	}
	if takes > consumerLock {
		k.count("outlasted a lock")
	}
	switch ending {
	case 0, 1:
		k.count("failed")
		if k.retries {
			k.count("held")
		}
		return errors.New("it failed")
	case 2:
		panic("a bug")
	case 3:
		return k.receiver.AbandonMessage(ctx, m, nil)
	}
	k.locked(func() { k.done[j] = true })
	switch ending {
	case 4:
		return pairedns.DeadLetter("Unwanted", "")
	case 5:
		return k.receiver.CompleteMessage(ctx, m, nil)
	}
	return nil
}

// enter checks what must hold whenever a handler begins.
func (k *worker) enter(s *pairedns.Session, j job) {
	k.running++
	assert.LessOrEqual(k.t, k.running, k.limit, "too many handlers")
	if k.running == k.limit && k.limit > 1 {
		k.total["at the limit"]++
	}
	k.total[string(j.side)]++
	if s == nil {
		return
	}
	assert.Equal(k.t, j.sessionOnSide, sessionOnSide{s.Side(), s.ID()})
	assert.False(k.t, k.occupied[j.session], "session %s has two handlers", j.session)
	k.occupied[j.session] = true
	assert.True(k.t, j.number == 0 || k.done[job{j.sessionOnSide, j.number - 1}], fmt.Sprint(j, " overtook an unfinished message"))
}
