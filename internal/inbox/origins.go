package inbox

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
)

// An origin is where a message came from. It must not refer to the message.
type origin struct {
	stamps
	side           *side
	link           *sideLink // nil for a message of a session, or one that this inbox did not receive
	lock           reader.Lock
	term           lockterm.Term // when it was handed over
	tried          atomic.Bool   // the link has had its one chance to settle it
	appSettlements atomic.Int32  // the application's settlements of it that are under way or have succeeded

	// One settlement of a message runs at a time, so that a second knows how the first ended.
	settling chan struct{} // holds a token while one runs, and guards settled
	settled  bool
}

// stamps are what the service wrote on a message as it delivered it. Each is zero if it is absent.
type stamps struct {
	sequence              int64
	enqueued, lockedUntil time.Time
}

func stampsOf(m *Message) (s stamps) {
	if m.SequenceNumber != nil {
		s.sequence = *m.SequenceNumber
	}
	if m.EnqueuedTime != nil {
		s.enqueued = *m.EnqueuedTime
	}
	if m.LockedUntil != nil {
		s.lockedUntil = *m.LockedUntil
	}
	return s
}

// name is how a report speaks of the message.
func (s stamps) name() string { return fmt.Sprint("message ", s.sequence) }

func newOrigin(s *side, l *sideLink, lock reader.Lock) *origin {
	return &origin{side: s, link: l, lock: lock, settling: make(chan struct{}, 1)}
}

// settledByApp reports whether the application is settling the message itself, or has.
func (r *origin) settledByApp() bool { return r.appSettlements.Load() > 0 }

// takeLink takes the one try on the message's link, unless that has gone. If it succeeds, call leaveLink after the try.
func (r *origin) takeLink() bool { return !r.tried.Swap(true) }

// skipLink tells the link that the message will not be settled on it.
func (r *origin) skipLink() {
	if r.takeLink() {
		r.leaveLink()
	}
}

func (r *origin) leaveLink() {
	if r.link != nil {
		r.link.unsettled.Leave()
	}
}

// origins finds the origin of a message, or of a copy of one, for as long as the application
// keeps either. The SDK's type has no room for it, and a message may never be settled.
type origins struct {
	mu      sync.Mutex
	byToken map[amqp.UUID]*origin
}

func newOrigins() *origins { return &origins{byToken: map[amqp.UUID]*origin{}} }

func (rs *origins) remember(m *Message, r *origin) {
	token := tokenOf(m)
	rs.mu.Lock()
	rs.byToken[token] = r
	rs.mu.Unlock()
	runtime.AddCleanup(m.RawAMQPMessage, rs.forget, token)
}

func (rs *origins) forget(token amqp.UUID) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.byToken, token)
}

// find returns nil for a message that was not handed over by this inbox.
func (rs *origins) find(m *Message) *origin {
	if m == nil {
		return nil
	}
	defer runtime.KeepAlive(m.RawAMQPMessage)
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.byToken[tokenOf(m)]
}

// tokenOf also knows a message that was deleted as it was handed over, which shows no token.
func tokenOf(m *Message) amqp.UUID {
	token := amqp.UUID(m.LockToken)
	if token == (amqp.UUID{}) && m.RawAMQPMessage != nil {
		token, _ = reader.TokenOf(m.RawAMQPMessage.DeliveryTag)
	}
	return token
}

// Source returns the index of the source that m came from, if the inbox handed it over.
func (in *Inbox) Source(m *Message) (index int, ok bool) {
	if r := in.origins.find(m); r != nil {
		return r.side.index, true
	}
	return 0, false
}
