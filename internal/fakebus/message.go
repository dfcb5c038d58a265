package fakebus

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// forever stands for .NET's TimeSpan.MaxValue and anything else too long for a Duration.
const forever = time.Duration(math.MaxInt64)

// A messageState is a value of x-opt-message-state.
type messageState int32

const (
	active messageState = iota
	deferred
	scheduled
)

type lockToken [16]byte

func newLockToken() (t lockToken) {
	binary.BigEndian.PutUint64(t[:], rand.Uint64())
	binary.BigEndian.PutUint64(t[8:], rand.Uint64())
	return t
}

// A message is content in a queue.
type message struct {
	*content
	queue *queue
	group *group // its session, if the queue requires one

	seq        int64
	enqueueSeq int64 // the number given by its topic, if any
	enqueued   time.Time
	ttl        time.Duration // in effect, unlike the content's
	state      messageState
	failures   uint32      // deliveries that were abandoned or whose lock expired
	modified   frame.Pairs // application properties set since it was sent

	token       lockToken
	lockedUntil time.Time // zero unless locked
	alarm       alarm     // for the end of its lock, its schedule or its life
}

func (m *message) locked() bool { return !m.lockedUntil.IsZero() }

func (m *message) expiry() time.Time {
	if m.ttl == forever {
		return endOfTime
	}
	return m.enqueued.Add(m.ttl)
}

func (m *message) expired(now time.Time) bool { return !m.queue.isDead() && !m.expiry().After(now) }

func (m *message) wake() {
	switch q := m.queue; {
	case m.locked():
		q.giveBack(m, true)
	case m.state == scheduled:
		// As on the service, it joins the end of the queue under a new number.
		q.remove(m)
		q.entity.publish(m.content, m.enqueued)
	default:
		q.expire(m)
	}
}

// modify sets application properties. It keeps no reference to changes.
func (m *message) modify(changes frame.Pairs) {
	if len(changes) == 0 {
		return
	}
	own := make(frame.Pairs, len(changes))
	for i := 0; i < len(changes); i += 2 {
		// An outcome names them with symbols, but their keys are strings.
		own[i], own[i+1] = frame.String(frame.Text(changes[i])), bytes.Clone(changes[i+1])
	}
	m.modified = overlay(nil, m.modified, own)
}
