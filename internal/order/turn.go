package order

import (
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/order/decide"
)

// MaxHold is the longest that a send is held for a hand-over.
const MaxHold = decide.MaxHold

// A Turn is one send's place in its entity's order. The zero Turn is that of a send that has none.
type Turn struct {
	// Held is how long the send has waited for a hand-over.
	Held time.Duration
	// Cause is why the send has not been parked in its entity's queue, if it should have been.
	Cause error

	entity *Entity
	way    decide.Way
}

// Admit gives a send its turn. It may first hold the send for a hand-over.
func (e *Entity) Admit(ctx context.Context, messages []*message.Message, longestHold time.Duration) Turn {
	keys := keysOf(messages)
	if len(keys) == 0 {
		return Turn{}
	}
	for begun := time.Now(); ; {
		e.keeper.mu.Lock()
		now := time.Now()
		held := now.Sub(begun)
		verdict, peeked := e.state.Admit(now, keys, held < longestHold && ctx.Err() == nil), e.watcher.peeked
		e.keeper.mu.Unlock()
		if verdict.Way != decide.Hold {
			return Turn{Held: held, entity: e, way: verdict.Way, Cause: verdict.Cause}
		}
		e.watcher.wake()
		select {
		case <-peeked:
		case <-time.After(min(verdict.Until.Sub(now), longestHold-held)):
		case <-ctx.Done():
		}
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
func (t *Turn) Entity() *Entity { return t.entity }

// Behind reports whether the send is to be parked in its entity's queue before the primary is tried.
func (t *Turn) Behind() bool { return t.way == decide.Behind }

// ParkedPart notes that some of a batch is in the entity's queue, so that the rest belongs behind it.
func (t *Turn) ParkedPart() { t.way = decide.Behind }

// Overtaking returns what to call when the send may have reached the primary, or nil if it would be
// in order there.
func (t *Turn) Overtaking() func() {
	if t.way == decide.Direct {
		return nil
	}
	return t.losing("a message was sent to the primary, though earlier ones may still be parked")
}

// Straying returns what to call when the send may have reached another queue than its entity's.
func (t *Turn) Straying() func() { return t.losing("a message was parked in another backlog queue") }

func (t *Turn) losing(how string) func() {
	entity, cause := t.entity, t.Cause
	return func() { entity.Lose(fmt.Errorf("%s: %w", how, cause)) }
}

// Ended takes the result of a send whose last try was on the primary.
func (t *Turn) Ended(err error) {
	if t.entity == nil || t.way != decide.Direct || err != nil {
		return
	}
	t.entity.keeper.mu.Lock()
	defer t.entity.keeper.mu.Unlock()
	t.entity.state.SentInOrder()
}
