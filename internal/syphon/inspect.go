package syphon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A Backlog is a pair's backlog queues and their lease, as seen from outside. Looking locks no message.
type Backlog struct {
	Secondary *endpoint.Endpoint
	Primary   string // its name
	Count     int    // of the pair's queues
	Timeout   time.Duration
}

// An inspection is one look at a backlog. It has a connection of its own, as a large message that
// it peeks at must hold up nothing else.
type inspection struct {
	Backlog
	ctx    context.Context
	dialer *conn.Dialer
	queues []string // every name that a backlog queue can have
}

func (b Backlog) inspect(ctx context.Context) *inspection {
	return &inspection{b, ctx, conn.NewDialer(ctx, b.Secondary, b.Timeout), names.Backlog(b.Primary, names.MaxBacklogCount)}
}

// peekFirst returns the oldest message of a queue, or nil. If one is expected, it does not take a single
// empty page for an answer.
func (in *inspection) peekFirst(path string, expected bool) (*alias.Label, error) {
	in.Secondary.Capacity().Charge(time.Now(), capacity.PeekCost)
	r := reader.New(in.ctx, in.dialer, path)
	defer r.Close()
	peek := r.Peek
	if expected {
		peek = r.PeekUntilSure
	}
	page, err := peek(0, 1)
	if len(page) == 0 {
		return nil, err
	}
	return new(alias.ReadLabel(page[0])), nil
}

// A Summary is what a backlog held at one time. pairedns.BacklogSummary describes the fields.
type Summary struct {
	MeasuredAt  time.Time
	AtLeast     bool
	Parked      int64
	DeadLetters int64
	Stranded    int64
	Oldest      time.Time
}

func (s *Summary) noteFirst(m *alias.Label) {
	if m != nil && (s.Oldest.IsZero() || m.Enqueued.Before(s.Oldest)) {
		s.Oldest = m.Enqueued
	}
}

// measure counts with the management API if p is not nil and may do so, and otherwise peeks. last is
// what the backlog held before.
func (b Backlog) measure(ctx context.Context, p *provision.Provisioner, last Summary) (Summary, error) {
	in := b.inspect(ctx)
	defer in.dialer.Close()
	if p != nil {
		depths, err := p.List(mgmt.InBackground(ctx))
		if err == nil {
			return in.summarize(depths)
		}
		if failure.KindOf(err) == failure.Throttled {
			return Summary{}, err
		}
	}
	return in.peekAll(last)
}

// summarize takes the depths of all the namespace's queues. One listing costs less than asking
// for each, and shows the queues past the count too.
func (in *inspection) summarize(depths []mgmt.Depth) (Summary, error) {
	s := Summary{MeasuredAt: time.Now()}
	for _, depth := range depths {
		index := slices.IndexFunc(in.queues, func(queue string) bool { return strings.EqualFold(queue, depth.Queue) })
		switch {
		case index < 0:
		case index >= in.Count:
			s.Stranded += depth.Parked
		default:
			s.Parked += depth.Parked
			s.DeadLetters += depth.DeadLetters
			if depth.Parked == 0 {
				continue
			}
			first, err := in.peekFirst(depth.Queue, true)
			if err != nil && !outOfReach(err) {
				return Summary{}, err
			}
			s.noteFirst(first)
		}
	}
	return s, nil
}

// peekAll counts the queues that hold anything. Past the count it goes on until one is out of reach.
func (in *inspection) peekAll(last Summary) (Summary, error) {
	s, reached := Summary{MeasuredAt: time.Now(), AtLeast: true}, false
	for _, queue := range in.queues[:in.Count] {
		first, err := in.peekFirst(queue, last.Parked > 0)
		if outOfReach(err) {
			continue
		}
		if err != nil {
			return Summary{}, err
		}
		dead, err := in.peekFirst(reader.DeadLetterPath(queue), last.DeadLetters > 0)
		if err != nil && !outOfReach(err) {
			return Summary{}, err
		}
		s.noteFirst(first)
		s.Parked, s.DeadLetters, reached = s.Parked+oneIf(first), s.DeadLetters+oneIf(dead), true
	}
	if !reached {
		return Summary{}, errors.New("no backlog queue can be peeked at")
	}
	for _, queue := range in.queues[in.Count:] {
		first, err := in.peekFirst(queue, last.Stranded > 0)
		if outOfReach(err) {
			break
		}
		if err != nil {
			return Summary{}, err
		}
		s.Stranded += oneIf(first)
	}
	return s, nil
}

func oneIf(m *alias.Label) int64 {
	if m == nil {
		return 0
	}
	return 1
}

// outOfReach reports whether a queue does not exist, or this process has no right to it.
func outOfReach(err error) bool {
	kind := failure.KindOf(err)
	return kind == failure.Missing || kind == failure.Denied
}

// Attendance is whether anyone sees to a backlog.
type Attendance int

// The answers of [Backlog.Attendance].
const (
	Unknown    Attendance = iota // as without the Listen right
	Attended                     // a syphon runs
	Empty                        // none is needed
	Unattended                   // messages are parked, and no syphon holds the lease or waits for it
	Unmoved                      // there is no lease to ask for, and a parked message does not move
)

// leaselessWatch is how long to watch for a syphon that works without a lease. It is longer than a
// round trip and than the pause between two batches at any likely rate.
const leaselessWatch = time.Second

// Attendance finds out whether a syphon runs, by asking for the lease and giving it straight back.
func (b Backlog) Attendance(ctx context.Context) Attendance {
	in := b.inspect(ctx)
	defer in.dialer.Close()
	leaseErr := in.tryLease(b.Count)
	// A syphon that reads more queues has a lease of its own, and reads ours too.
	for count := b.Count + 1; leaseErr == nil && count <= len(in.queues); count++ {
		if _, err := in.peekFirst(in.queues[count-1], false); err != nil {
			break
		}
		leaseErr = in.tryLease(count)
	}
	kind := failure.KindOf(leaseErr)
	noLease := kind == failure.Missing || kind == failure.Refused
	switch {
	case kind == failure.LockLost:
		return Attended
	case leaseErr != nil && !noLease:
		return Unknown
	}
	for _, queue := range in.queues[:b.Count] {
		switch first, err := in.peekFirst(queue, true); {
		case err != nil && failure.KindOf(err) != failure.Missing:
			return Unknown
		case first == nil:
		case !noLease:
			return Unattended
		case in.watchForMovement(queue, first):
			return Attended
		default:
			return Unmoved
		}
	}
	return Empty
}

// tryLease fails with kind LockLost if a syphon of so many queues has the lease, or waits for it.
func (in *inspection) tryLease(count int) error {
	r := reader.New(in.ctx, in.dialer, names.Lease(in.Primary))
	defer r.Close()
	working, waiting := sessionIDs(count)
	for _, id := range []string{working, waiting} {
		session, err := r.AcceptSession(id)
		if err != nil {
			return fmt.Errorf("asking for the lease: %w", err)
		}
		_ = session.Close() // or it runs out
	}
	return nil
}

// watchForMovement reports whether a queue's first message has been deferred, or soon goes. Where there is no
// lease to be had, that is the only sign of a syphon.
func (in *inspection) watchForMovement(queue string, first *alias.Label) bool {
	if first.Deferred {
		return true
	}
	failure.Wait(in.ctx, leaselessWatch)
	now, err := in.peekFirst(queue, true)
	return err == nil && (now == nil || now.Sequence != first.Sequence)
}
