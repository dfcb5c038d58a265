package inbox

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// standby is the index of the secondary's side.
const standby = 1

// A Source is one namespace.
type Source struct {
	// Name starts the side's errors.
	Name   string
	Dialer *conn.Dialer
	// The side is a user of Gate, and stops in good order when that is shut. It is cut when Life ends.
	Gate *gate.Gate
	Life context.Context
	Log  *slog.Logger
}

// NoSecondary stands in for a namespace that was not given. Its side has stopped from the start.
func NoSecondary() Source {
	shut := gate.New()
	shut.Shut(errNoSecondary)
	return Source{Gate: shut}
}

// A side keeps a link to one namespace for as long as its messages are wanted.
//
// Invariants:
//   - link is set exactly while the flow takes the side for attached.
//   - No step adds to work once life has ended.
//   - A side that had stopped before the inbox's first use has no life and no reader, and may have no Dialer.
type side struct {
	Source
	in       *Inbox
	index    int
	life     context.Context // set by start, unless the side had stopped
	reader   *reader.Reader  // likewise
	users    *gate.Gate      // settlements and renewals
	work     sync.WaitGroup
	wake     chan struct{}             // wanted has been set
	prepared atomic.Pointer[time.Time] // when the management links were last opened ahead of need
	dropped  atomic.Bool               // the latest attempt lost its link or its connection

	// Under the inbox's lock.
	link     *sideLink     // nil unless it may be given credit
	wanted   bool          // a link is, since the last try began
	released chan struct{} // closed when the side stops releasing; nil unless that is awaited
	locks    lockterm.Estimate
	backoff  inboxplan.Backoff
	err      error     // why it is down
	reported bool      // the application has been told that
	existed  bool      // the entity has been found there
	awaited  time.Time // when a settlement began to wait for it, while it was down
	stalls
}

func newSide(in *Inbox, index int, source Source) *side {
	return &side{
		Source: source, in: in, index: index, users: gate.New(), stalls: stalls{waiters: map[*waiter]struct{}{}},
		wake: make(chan struct{}, 1),
	}
}

// stopped tells why the side will never be read again, or nil.
func (s *side) stopped() error { return cmp.Or(s.in.running.Err(), s.Gate.Err()) }

// state is called under the lock, as is start.
func (s *side) state() error { return cmp.Or(s.stopped(), s.err) }

func (s *side) start() {
	if s.in.running.Enter() != nil {
		return
	}
	if s.Gate.Enter() != nil {
		s.in.running.Leave()
		return
	}
	var cut context.CancelFunc
	s.life, cut = context.WithCancel(s.Life)
	s.reader = reader.New(s.life, s.Dialer, s.in.options.Path)
	leave := s.Dialer.Share()
	go func() {
		defer s.in.running.Leave()
		defer s.Gate.Leave()
		defer leave()
		defer context.AfterFunc(s.in.life, cut)()
		s.work.Go(s.maintain)
		select {
		case <-s.in.running.Done():
		case <-s.Gate.Done():
		}
		s.stop()
		s.in.tell(cut) // under the lock, so that no step adds to the work after it
		s.work.Wait()
	}()
}

// stop returns once what was not handed over has been released, and settlements have ended.
func (s *side) stop() {
	s.in.tell(func() {
		s.users.Shut(s.stopped())
		s.in.flow.Stop(s.index)
		s.in.announce()
	})
	s.awaitReleases()
	<-s.users.Empty()
}

// maintain opens one link after another.
func (s *side) maintain() {
	for s.awaitDemand() {
		l, err := s.attach()
		if err != nil {
			s.fail(s.life, attempt{afterDrop: s.dropped.Load()}, err)
			continue
		}
		attached := time.Now()
		s.work.Go(l.read)
		err = <-l.detached

		s.in.mu.Lock()
		s.backoff.NoteWorked(time.Since(attached))
		if err == nil { // it was drained, and the next call should not have to wait for a link
			s.wanted, s.backoff = true, inboxplan.Backoff{}
		}
		s.in.mu.Unlock()
		if err != nil {
			s.fail(s.life, attempt{attached: true}, err)
		}
	}
}

// awaitDemand begins a try once there is a use for one, or reports false once the side has stopped.
func (s *side) awaitDemand() bool {
	for s.life.Err() == nil && s.stopped() == nil {
		s.in.mu.Lock()
		wanted := s.wanted || s.in.flow.Wanted()
		s.wanted = false
		s.in.mu.Unlock()
		if wanted {
			return true
		}
		select {
		case <-s.wake:
		case <-s.life.Done():
		}
	}
	return false
}

// attach makes a new link the side's.
func (s *side) attach() (*sideLink, error) {
	if err := s.Dialer.Connect(s.life, ""); err != nil { // so that the attach alone is timed
		return nil, err
	}
	begun := time.Now()
	attached, err := s.reader.Attach()
	if err != nil {
		return nil, err
	}
	took, l := time.Since(begun), s.newLink(attached)
	s.markWorking()
	s.in.tell(func() {
		s.link, s.wanted, s.attachTime = l, false, took
		s.in.flow.NoteAttached(s.index, took/2)
	})
	return l, nil
}
