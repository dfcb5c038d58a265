package syphon

import (
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/reader"
)

// overhead is roughly what a message in hand costs beyond its encoded bytes.
const overhead = 2 << 10

// A parcel is a locked message.
type parcel struct {
	alias.Label
	lock     reader.Lock
	lockedAt time.Time
	recalled bool
	cost     int64

	failures     int // alone, since it was taken in hand
	benchedUntil time.Time

	entity  string           // empty if it names none that it may go to
	message *message.Message // restored; nil once it is being settled
	size    uint64           // in a batch

	// reason and cause say why it is to be dead-lettered.
	reason string
	cause  error
}

// unpack restores what was delivered, or finds that it is poison.
func (s *Syphon) unpack(deliveries []reader.Delivery, recalled bool) []*parcel {
	parcels := make([]*parcel, len(deliveries))
	for i, d := range deliveries {
		p := &parcel{
			Label: alias.ReadLabel(d.Encoded), lock: d.Lock, lockedAt: time.Now(), recalled: recalled,
			cost: int64(len(d.Encoded)) + overhead,
		}
		p.entity = s.destination(p.Path)
		p.reason, p.cause = p.restore(d.Encoded)
		parcels[i] = p
	}
	return parcels
}

// destination returns path if the syphon may deliver there.
func (s *Syphon) destination(path string) string {
	if names.Check(path) != nil || s.Allowed != nil && !s.Allowed[names.Key(path)] {
		return ""
	}
	return path
}

func (p *parcel) restore(encoded []byte) (reason string, err error) {
	m, err := message.Decode(encoded)
	if err != nil {
		return ReasonMalformed, fmt.Errorf("the message cannot be decoded: %w", err)
	}
	path, err := alias.Restore(m)
	switch {
	case errors.Is(err, alias.ErrNoPath):
		return ReasonNoDestination, err
	case errors.Is(err, alias.ErrBadPath):
		return ReasonInvalidDestination, err
	case err != nil:
		return ReasonMalformed, err
	case p.entity == "":
		return ReasonNotAllowed, fmt.Errorf("%s is not among the syphon's AllowedEntities", path)
	}
	size, err := message.Measure(m)
	if err != nil {
		return ReasonMalformed, err
	}
	p.message, p.size = m, message.InBatch(size)
	return "", nil
}

func (p *parcel) partition() int64 { return p.Sequence >> 48 }

// aged returns the message with its time in the backlog taken off its TimeToLive, or nil if
// none is left.
func (p *parcel) aged(now time.Time) *message.Message {
	if p.message.Header == nil || p.message.Header.TTL == 0 || p.Enqueued.IsZero() {
		return p.message
	}
	from := p.Enqueued
	if scheduled, _ := p.message.MessageAnnotations[message.ScheduledTime].(time.Time); scheduled.After(from) {
		from = scheduled
	}
	m := *p.message
	m.Header = new(*m.Header)
	if m.Header.TTL -= max(now.Sub(from), 0); m.Header.TTL < time.Millisecond {
		return nil
	}
	return &m
}
