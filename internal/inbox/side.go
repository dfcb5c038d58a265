package inbox

import (
	"cmp"
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/gate"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// timeout is how long a request, or the whole connection, may go unanswered. A side is read
	// again within this and one pause of its coming back.
	timeout = 10 * time.Second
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
	Name     string
	Endpoint *endpoint.Endpoint
	// The side is a user of Gate, and stops in good order when that is shut. It is cut when Life ends.
	Gate *gate.Gate
	Life context.Context
	Log  *slog.Logger
}

// A side keeps a link to one namespace for as long as there are calls for it.
type side struct {
	Source
	in    *Inbox
	life  context.Context // set by start
	users *gate.Gate      // the link that is being read, and settlements
	work  sync.WaitGroup
	wake  chan struct{} // asked has been set
	hurry chan struct{} // a settlement cannot wait out the pause

	// Under the inbox's lock.
	conn     *reader.Reader
	link     *link // nil unless it may be given credit
	held     int
	owed     bool          // it gave messages back while the other side's were taken
	asked    bool          // for a link, since the last try began
	trying   time.Time     // when the try under way began
	failures int           // of tries
	err      error         // why it is down
	changed  chan struct{} // closed and replaced when conn, trying or failures changes
	stalls
}

func newSide(in *Inbox, source Source) *side {
	return &side{
		Source: source, in: in, users: gate.New(), stalls: stalls{waiters: map[*waiter]struct{}{}},
		wake: make(chan struct{}, 1), hurry: make(chan struct{}, 1), changed: make(chan struct{}),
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
	go func() {
		defer s.in.running.Leave()
		defer s.Gate.Leave()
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

// announce wakes the settlements that wait for a connection, and the call.
func (s *side) announce() {
	close(s.changed)
	s.changed = make(chan struct{})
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
			s.sleep(failure.Pause(err))
			continue
		case failure.Missing, failure.Denied, failure.Blocked, failure.Refused:
			longest = refusalPause
		}
		pause = min(pause, longest)
		s.sleep(pause - rand.N(pause/4+1))
		pause = max(2*pause, firstPause)
	}
}

// awaitDemand begins a try once there is a use for one, or reports false once the side has been cut.
func (s *side) awaitDemand() bool {
	for s.life.Err() == nil {
		s.in.mu.Lock()
		wanted := s.asked || s.in.call != nil && s.stopped() == nil
		if wanted {
			s.asked, s.trying = false, time.Now()
			s.announce()
		}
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

func (s *side) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-s.hurry:
	case <-s.life.Done():
	}
}

// attach opens a link, and first a connection if there is none.
func (s *side) attach() (*link, error) {
	conn := s.conn // only this goroutine writes it
	if conn == nil || conn.Ended() {
		var err error
		if conn, err = reader.Open(s.life, s.Endpoint, s.in.options.Path, timeout); err != nil {
			return nil, err
		}
		conn.Patience = 0 // request sits throttling out, within its caller's context
		s.work.Go(func() {
			conn.Watch()
			conn.Close()
		})
		s.in.mu.Lock()
		s.conn = conn
		s.announce()
		s.in.mu.Unlock()
	}
	begun := time.Now()
	attached, err := conn.Attach()
	if err != nil {
		return nil, err
	}

	s.in.mu.Lock()
	wasDown := s.err != nil
	s.err, s.trying, s.attachTime = nil, time.Time{}, time.Since(begun)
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
	kind := failure.KindOf(err)
	if lost && kind == failure.Dropped { // routine, unless the next try fails too
		return
	}
	if s.conn != nil && (kind == failure.Denied || kind == failure.Missing || kind == failure.Dropped) {
		s.conn.Close() // a new one puts new tokens
	}
	err = s.describe(err)
	s.in.mu.Lock()
	wasUp := s.err == nil
	s.err, s.trying = err, time.Time{}
	if !lost {
		s.failures++
		if c := s.in.call; c != nil {
			c.failed[s] = true
		}
	}
	s.announce()
	s.in.mu.Unlock()
	if wasUp {
		s.Log.Warn("pairedns: cannot receive from a side, and will keep trying", "cause", err)
	}
}
