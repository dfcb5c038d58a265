package order

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// MaxHold is the longest that an ordered send is held, for any reason. A caller may allow less.
const MaxHold = orderplan.MaxHold

// An Admission is one send's place in its entity's order. The zero Admission is that of a send that
// has none. It is the one judge of whether an attempt breaks that order, wherever the attempt goes.
type Admission struct {
	// Held is how long the send has waited to learn that nothing is ahead of it.
	Held time.Duration
	// Cause is why the send has not been parked in its entity's queue, if it should have been.
	Cause error
	// PassesSpool is why the send has not been spooled, if earlier messages of its entity are.
	PassesSpool error

	entity   *Entity
	decision orderplan.Decision
}

// Admit finds a send's place. It may first hold the send, for a hand-over or for a peek.
func (e *Entity) Admit(ctx context.Context, messages []*message.Message, longestHold time.Duration) Admission {
	keys := keysOf(messages)
	if len(keys) == 0 {
		return Admission{}
	}
	e.keeper.mu.Lock()
	defer e.keeper.mu.Unlock()
	send := e.state.NewSend(keys)
	for begun := time.Now(); ; {
		now := time.Now()
		held := now.Sub(begun)
		verdict, peeked := e.state.Admit(now, &send, held < longestHold && ctx.Err() == nil), e.watcher.peeked
		if verdict.Decision != orderplan.Hold {
			return Admission{Held: held, entity: e, decision: verdict.Decision, Cause: verdict.Cause}
		}
		e.keeper.mu.Unlock()
		e.watcher.wake()
		select {
		case <-peeked:
		case <-time.After(min(verdict.Until.Sub(now), longestHold-held)):
		case <-ctx.Done():
		}
		e.keeper.mu.Lock()
	}
}

var errSpooledUnseen = errors.New("a message waits in this process's spool, where other processes cannot see it")

// NoteSpooled notes that messages of the entity have been written to the spool.
func (e *Entity) NoteSpooled(messages []*message.Message) {
	if e.keeper.config.AcrossProcesses && len(keysOf(messages)) > 0 {
		e.Lose(errSpooledUnseen)
	}
}

// keysOf leaves out scheduled messages, which have no place in the order.
func keysOf(messages []*message.Message) (keys []string) {
	for _, m := range messages {
		if _, scheduled := m.MessageAnnotations[message.ScheduledTime]; !scheduled {
			keys = append(keys, names.SessionKey(message.Partition(m)))
		}
	}
	return keys
}

// Entity returns nil for a send that has no place in any order.
func (a *Admission) Entity() *Entity { return a.entity }

// Behind reports whether the send is to be parked in its entity's queue before the primary is tried.
func (a *Admission) Behind() bool { return a.decision == orderplan.Behind }

// NoteParkedPart notes that some of a batch is in the entity's queue, so that the rest belongs behind it.
func (a *Admission) NoteParkedPart() { a.decision = orderplan.Behind }

// Overtaking returns what to call when an attempt may have reached the primary, or nil if the send
// would be in order there.
func (a *Admission) Overtaking() func() {
	return a.reportIf(a.decision != orderplan.Direct, "a message was sent to the primary, though earlier ones may still be parked")
}

// Parking is Overtaking for an attempt on a backlog queue.
func (a *Admission) Parking(queue int) func() {
	return a.reportIf(a.entity != nil && queue != a.entity.Queue(), "a message was parked in another backlog queue")
}

func (a *Admission) reportIf(wrongPlace bool, how string) func() {
	switch {
	case a.entity == nil:
		return nil
	case a.PassesSpool != nil: // so every place is wrong
		return a.report("a message was sent ahead of spooled ones", a.PassesSpool)
	case wrongPlace:
		return a.report(how, a.Cause)
	}
	return nil
}

func (a *Admission) report(how string, cause error) func() {
	entity := a.entity
	return func() { entity.Lose(fmt.Errorf("%s: %w", how, cause)) }
}

// NoteArrived notes that the primary has accepted a live send. If that was in order, it may end an
// episode of lost order.
func (a *Admission) NoteArrived() {
	if a.entity == nil || a.Overtaking() != nil {
		return
	}
	a.entity.keeper.mu.Lock()
	defer a.entity.keeper.mu.Unlock()
	a.entity.state.SentInOrder()
}
