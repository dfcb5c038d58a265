package syphonplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
)

// Why a message is dead-lettered. One that can be told from the message alone is given by restoreOrReject,
// in package syphon. The others are given by the callers of [Machine.deadLetter].
const (
	ReasonNoDestination      = "NoDestination"
	ReasonInvalidDestination = "InvalidDestination"
	ReasonNotAllowed         = "DestinationNotAllowed"
	ReasonNotFound           = "DestinationNotFound"
	ReasonMalformed          = "MalformedMessage"
	ReasonRefused            = "RefusedByPrimary"
	ReasonKeepsFailing       = "KeepsFailing"
	ReasonExpired            = "ExpiredInBacklog"
)

// Reasons lists all of the above. The command takes a --reason that it does not know for a typo.
var Reasons = []string{
	ReasonNoDestination, ReasonInvalidDestination, ReasonNotAllowed, ReasonNotFound,
	ReasonMalformed, ReasonRefused, ReasonKeepsFailing, ReasonExpired,
}

// overhead is roughly what a message in hand costs beyond its encoded bytes: its decoded form and the
// machine's records. Without it, MaxBytes would not bound the memory that small messages take.
const overhead = 2 << 10

// A Label is what a peek shows of a message.
type Label struct {
	alias.Label
	Entity string // empty if it names none that it may go to
	Bytes  int64  // as encoded
}

func (l *Label) cost() int64 { return l.Bytes + overhead }

func (l *Label) partition() int64 { return l.Sequence / alias.PartitionSize }

// A Message is a locked message. Once the machine has it, its fields may be read only between
// calls to the machine.
type Message struct {
	Label
	Lock reader.Lock
	// Body is the restored message, which the machine only passes on. It is nil once the message
	// is being settled.
	Body *message.Message

	Size    uint64 // of Body, encoded
	Session bool
	TTL     time.Duration // as parked; zero if it has none
	Due     time.Time     // its ScheduledEnqueueTime, if it has one
	// Left is the TimeToLive to send it with.
	Left time.Duration

	// Reason and Cause say why it is to be dead-lettered. They may be set from the start.
	Reason string
	Cause  error

	pipeline   *pipeline
	recalled   bool
	overBudget bool // it came over the queue's budget
	expired    bool // and waits only to be dead-lettered
	failed     bool // since it was locked, alone or in a batch
	lock       lockState
}

// deductTime takes the time in the backlog off the TimeToLive, and sets expired if too little is left.
func (m *Message) deductTime(now time.Time) {
	m.expired = false
	if m.TTL == 0 || m.Enqueued.IsZero() {
		return
	}
	from := m.Enqueued
	if m.Due.After(from) {
		from = m.Due
	}
	m.Left = m.TTL - max(now.Sub(from), 0)
	if m.Left < m.TTL && m.Left > time.Minute {
		m.Left = m.Left.Truncate(time.Second) // so that neighbours can share a batch
	}
	// When a session's message expires, the service takes the rest of the session with it.
	least := time.Second
	if m.Session {
		least = time.Minute
	}
	m.expired = m.Left < max(min(least, m.TTL/2), time.Millisecond)
}

// canLead reports whether next may follow m in a batch that m starts. The envelope is a copy of
// the first message, and the service may give its TimeToLive and schedule to the rest.
func (m *Message) canLead(next *Message) bool {
	return (m.Left == 0 || m.Left == next.Left) && (m.Due.IsZero() || m.Due.Equal(next.Due))
}

func bySequence(a, b *Message) int { return cmp.Compare(a.Sequence, b.Sequence) }
