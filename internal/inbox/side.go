package inbox

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// The pause between tries doubles from firstPause to blipPause, as senders may be back at any
	// moment, and to outagePause once the trouble has lasted blip. Where the service has said no,
	// and it takes an operator to change that, it goes on to refusalPause.
	firstPause   = 100 * time.Millisecond
	blipPause    = time.Second
	blip         = time.Minute
	outagePause  = 5 * time.Second
	refusalPause = 20 * time.Second
)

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

// A side keeps a link to one namespace for as long as there are calls for it.
type side struct {
	Source
	in     *Inbox
	life   context.Context // set by start
	reader *reader.Reader  // set by start
	users  *gate.Gate      // the link that is being read, and settlements
	work   sync.WaitGroup
	wake   chan struct{} // asked has been set

	// Under the inbox's lock.
	link    *link // nil unless it may be given credit
	held    int
	owed    bool      // it gave messages back while the other side's were taken
	asked   bool      // for a link, since the last try began
	err     error     // why it is down
	awaited time.Time // when a settlement began to wait for it, while it was down
	stalls
}

func newSide(in *Inbox, source Source) *side {
	return &side{
		Source: source, in: in, users: gate.New(), stalls: stalls{waiters: map[*waiter]struct{}{}},
		wake: make(chan struct{}, 1),
	}
}

// stopped tells why the side will never be read again, or nil.
func (s *side) stopped() error { return cmp.Or(s.in.running.Err(), s.Gate.Err()) }

// state is called under the lock, as are start, ask, announce, grant and recall.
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
		cut()
		s.work.Wait()
	}()
}

func (s *side) ask() {
	s.asked = true
	signal(s.wake)
}

// announce wakes the call.
func (s *side) announce() {
	if c := s.in.call; c != nil {
		signal(c.wake)
	}
}

// grant lets the side fill the waiting call by itself.
func (s *side) grant() {
	switch c, l := s.in.call, s.link; {
	case c == nil:
	case l == nil:
		s.ask()
	case c.only == nil || c.only == s:
		if more := c.want - s.held - l.credit; more > 0 && l.Grant(more) == nil { // a dead link shows in its Receive
			l.credit += more
		}
	}
}

// recall stops the link being read, and has it give back what the side holds.
func (s *side) recall() {
	unwanted := s.in.remove(s)
	if l := s.link; l != nil {
		s.link, l.unwanted = nil, unwanted
		l.interrupt()
		return
	}
	for _, a := range unwanted { // only the link that brought them could have released them
		s.work.Go(func() { s.keep(a) })
	}
}

// stop returns once what was held has been given back, and settlements have ended.
func (s *side) stop() {
	s.in.mu.Lock()
	s.users.Shut(s.stopped())
	s.recall()
	s.announce()
	s.in.mu.Unlock()
	<-s.users.Empty()
}

// maintain opens one link after another, and reads each.
func (s *side) maintain() {
	var pause time.Duration
	var troubled time.Time // since when
	for s.awaitDemand() {
		l, err := s.attach()
		if err == nil {
			attached := time.Now()
			if err = l.serve(); err == nil || time.Since(attached) > outagePause {
				pause = 0
			}
		}
		if err == nil || s.life.Err() != nil {
			continue
		}
		s.fail(err, l != nil)
		if pause == 0 {
			troubled = time.Now()
		}
		longest := outagePause
		if time.Since(troubled) < blip {
			longest = blipPause
		}
		switch failure.KindOf(err) {
		case failure.Throttled:
			failure.Wait(s.life, failure.Pause(err))
			continue
		case failure.Missing, failure.Denied, failure.Blocked, failure.Refused:
			longest = refusalPause
		}
		pause = min(pause, longest)
		failure.Wait(s.life, pause-rand.N(pause/4+1))
		pause = max(2*pause, firstPause)
	}
}

// awaitDemand begins a try once there is a use for one, or reports false once the side has been cut.
func (s *side) awaitDemand() bool {
	for s.life.Err() == nil {
		s.in.mu.Lock()
		wanted := s.asked || s.in.call != nil && s.stopped() == nil
		s.asked = false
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

func (s *side) attach() (*link, error) {
	if err := s.Dialer.Connect(s.life, ""); err != nil { // so that the attach alone is timed
		return nil, err
	}
	begun := time.Now()
	attached, err := s.reader.Attach()
	if err != nil {
		return nil, err
	}

	s.in.mu.Lock()
	wasDown := s.err != nil
	s.err, s.attachTime = nil, time.Since(begun)
	if c := s.in.call; c != nil {
		delete(c.failed, s)
	}
	s.in.mu.Unlock()
	if wasDown {
		s.Log.Info("pairedns: receiving from a side again")
	}
	return &link{Link: attached, side: s, unsettled: gate.New()}, nil
}

// fail records why a link was lost, or could not be attached.
func (s *side) fail(err error, lost bool) {
	if lost && failure.KindOf(err) == failure.Dropped { // routine, unless the next try fails too
		return
	}
	err = s.describe(err)
	s.in.mu.Lock()
	wasUp := s.err == nil
	s.err = err
	if c := s.in.call; c != nil && !lost {
		c.failed[s] = true
	}
	s.announce()
	s.in.mu.Unlock()
	if wasUp {
		s.Log.Warn("pairedns: cannot receive from a side, and will keep trying", "cause", err)
	}
}
