package syphonplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
)

// Why a message is dead-lettered.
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

// overhead is roughly what a message in hand costs beyond its encoded bytes.
const overhead = 2 << 10

// A Label is what a peek shows of a message.
type Label struct {
	alias.Label
	Entity string // empty if it names none that it may go to
	Bytes  int64  // as encoded
}

func (l *Label) cost() int64 { return l.Bytes + overhead }

// PartitionSize is how many sequence numbers a partition has. Their top 16 bits name it.
const PartitionSize = 1 << 48

func (l *Label) partition() int64 { return l.Sequence / PartitionSize }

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

	lane     *lane
	recalled bool
	surplus  bool // it came over the queue's budget
	expired  bool // and waits only to be dead-lettered
	failed   bool // since it was locked, alone or in a batch
	lock     lockState
}

// age takes the time in the backlog off the TimeToLive, and reports whether enough is left.
func (m *Message) age(now time.Time) bool {
	if m.TTL == 0 || m.Enqueued.IsZero() {
		return true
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
	return m.Left >= max(min(least, m.TTL/2), time.Millisecond)
}

// canLead reports whether next may follow m in a batch that m starts. The envelope is a copy of
// the first message, and the service may give its TimeToLive and schedule to the rest.
func (m *Message) canLead(next *Message) bool {
	return (m.Left == 0 || m.Left == next.Left) && (m.Due.IsZero() || m.Due.Equal(next.Due))
}

func bySequence(a, b *Message) int { return cmp.Compare(a.Sequence, b.Sequence) }
