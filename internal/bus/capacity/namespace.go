// Package capacity is what a process knows of one namespace's room for work: its tier, and the
// latest throttling, whoever met it. Background work draws on that through a [Flow]. Live sends
// never wait for it, and their throttling slows the flows down, which is how the flows yield.
//
// Three things bound a flow, and the least of them holds:
//
//   - its own rise from a gentle start (flow.go);
//   - its share of the default, or else the most that the user has set;
//   - its share of what throttling has shown there to be room for (room.go).
//
// Nothing here reads a clock but [Namespace.Wait], so the packages that only decide can use it.
package capacity

import (
	"context"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

// periodCredits is what Basic and Standard give all their clients together in each period.
const periodCredits = 1000

// What the service charges, in credits.
const (
	MessageCost = 2 // its send, and its consumer's receive
	PeekCost    = 1 // for each message shown
	AdminCost   = 10
)

// DefaultRate is the messages a second that a process's background work may move on Basic and
// Standard. It leaves a third of the credits to live traffic.
const DefaultRate = 330

// mostCredits is as far as live traffic can raise the default: the 1,000 credits a second, less a
// batch that falls into the wrong second and the sends that a hand-over lets go.
const mostCredits = 920

// A Namespace is the one owner of a namespace's capacity in a process. It is safe for concurrent use.
type Namespace struct {
	errands *Flow // what draws through Wait

	mu      sync.Mutex // also guards the flows
	premium bool       // false until it is known
	room    room
	spell   spell // the latest that met a flow at work; zero once a send has ended it
	flows   []*Flow
	// refusing is set from any throttled answer until a send is accepted, by whichever entity.
	refusing bool
	// busyUntil is when the pause ends that the latest throttling asked for.
	busyUntil time.Time
	// busy has the entities, by names.Key, whose latest answer was throttling.
	busy map[string]bool
	// troubled is set while refusing is, or any entity is busy, so that a healthy send takes no lock.
	troubled atomic.Bool
}

// mostBusy bounds the memory for busy entities, at as many as a Standard namespace can have.
const mostBusy = 10_000

// New returns the capacity of a namespace of which nothing is known.
func New() *Namespace {
	n := &Namespace{busy: map[string]bool{}}
	n.errands = n.NewFlow(errands)
	return n
}

// NoteSizeLimit learns the tier from the largest message that one of the namespace's links takes.
// Zero shows nothing.
func (n *Namespace) NoteSizeLimit(bytes uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if bytes > 0 {
		n.premium = bytes > message.StandardSize
	}
}

// Premium reports whether the namespace is known not to count credits.
func (n *Namespace) Premium() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.premium
}

// NoteAccepted takes in that an entity has done some work. That may have cost no credits, as a
// settlement does not, so it shows nothing of the namespace.
func (n *Namespace) NoteAccepted(entity string) {
	if !n.troubled.Load() {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.busy, names.Key(entity))
	n.troubled.Store(len(n.busy) > 0 || n.refusing)
}

// NoteSent takes in that an entity has accepted a send. That takes credits, so it ends a spell of throttling.
func (n *Namespace) NoteSent(now time.Time, entity string) {
	if !n.troubled.Load() {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.busy, names.Key(entity))
	n.troubled.Store(len(n.busy) > 0)
	if n.spell.open(now) && !n.premium { // Premium has no periods
		n.room = n.spell.before.afterMeasure(n.spell, now)
	}
	n.spell, n.refusing = spell{}, false
}

// NoteThrottled takes in an entity's answer that the service is busy, and for how long it asked to
// be left alone. An entity that has taken nothing since it last said so tells nothing new: the trouble
// is its own, or else nothing passes at any rate. It must not slow the work for the others.
func (n *Namespace) NoteThrottled(now time.Time, entity string, pause time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.busy) >= mostBusy {
		clear(n.busy)
	}
	key := names.Key(entity)
	repeated := n.busy[key]
	n.busy[key] = true
	n.troubled.Store(true)
	n.refusing = true
	if n.spell.open(now) {
		n.spell.last = now
		return
	}
	if repeated {
		return
	}
	samePause := now.Before(n.busyUntil) // one guess is enough for all that was under way
	if !samePause {
		n.busyUntil = now.Add(pause)
	}
	inUse := n.inUse(now)
	if inUse == 0 {
		return
	}
	n.spell = spell{first: now, last: now, inUse: inUse, before: n.room}
	if !samePause {
		n.room = n.room.afterGuess(n.spell, n.busyUntil) // until the spell is seen to end
	}
}

// inUse is the credits a second at which the flows are working.
func (n *Namespace) inUse(now time.Time) (credits float64) {
	for _, f := range n.flows {
		if f.working(now) {
			credits += min(f.credits(now), max(f.use.next(f.work), f.use.spent))
		}
	}
	return credits
}

// BusyUntil is when the pause ends that the latest throttling asked for. It may be long past. Work
// that can be put off should not begin before it.
func (n *Namespace) BusyUntil() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.busyUntil
}

// Refilled reports whether the namespace counts credits, and has accepted a send since it last throttled.
func (n *Namespace) Refilled() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !n.premium && !n.refusing
}

// Charge counts credits that occasional work has used without waiting for them, so that the flows
// make room and the next Wait is longer.
func (n *Namespace) Charge(now time.Time, credits int) { n.errands.Spend(now, float64(credits)) }

// Wait is for occasional work that nobody waits for, such as a periodic check. It returns once the
// namespace has room for so many credits and has spent them, or else false when ctx ends.
func (n *Namespace) Wait(ctx context.Context, credits int) bool {
	if !failure.Wait(ctx, time.Until(n.BusyUntil())) {
		return false
	}
	return failure.Wait(ctx, time.Until(n.errands.reserve(time.Now(), float64(credits))))
}

// defaultCredits is the credits a second that the flows may use between them, unless the user says
// otherwise. Live traffic that passes through a flow comes on top.
func (n *Namespace) defaultCredits() float64 {
	if n.premium {
		return math.Inf(1)
	}
	return min(DefaultRate*MessageCost+n.liveCredits(), mostCredits)
}

// liveCredits is the credits a second of the live traffic that the flows carry.
func (n *Namespace) liveCredits() (credits float64) {
	for _, f := range n.flows {
		credits += f.use.lastLive
	}
	return credits
}

// shareOf is one flow's part of so many credits a second: an even share, or what the others leave.
func (n *Namespace) shareOf(now time.Time, f *Flow, credits float64) float64 {
	sharers, left := 1.0, credits
	for _, other := range n.flows {
		if other != f && other.working(now) {
			sharers++
			left -= max(other.use.last, other.use.spent)
		}
	}
	return max(credits/sharers, left)
}
