package inbox

import (
	"context"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// acceptWait is how long the service is asked to wait for a free session. A side that has been down
// is given answerWait instead, as only the answer shows that it is back. This is half the service's
// default, and well within the time after which it closes an idle connection.
const acceptWait = 30 * time.Second

// A scheduler accepts sessions, and gives them their turns. Once the processor is stopping it begins nothing.
type scheduler struct {
	*processor

	mu    sync.Mutex
	turns *inboxplan.Turns[*Session]
	timer timer
}

// ProcessSessions is Process for an entity that requires sessions.
func (in *Inbox) ProcessSessions(ctx context.Context, handler func(context.Context, *Session, *Message) error, options ProcessOptions) error {
	p := &processor{ProcessOptions: options, in: in, sessions: true, handler: handler}
	sc := &scheduler{processor: p, turns: inboxplan.NewTurns[*Session](options.MaxConcurrent)}
	sc.timer.ring = func() { sc.tell(sc.timer.rang) }
	// At the start this makes the first plan. At the stop it waits for the last to be carried out.
	step := func() { sc.tell(func() {}) }
	return p.run(ctx, step, step)
}

// tell changes the turns under the lock, and does what follows from that.
func (sc *scheduler) tell(event func()) {
	sc.mu.Lock()
	defer sc.mu.Unlock()
	event()
	if sc.stopping() {
		return
	}
	plan := sc.turns.Plan(time.Now())
	sc.timer.set(plan.Next)
	for _, s := range plan.Start {
		signal(s.Item.started)
	}
	for _, s := range plan.Close {
		s.Item.leave()
	}
	for i, count := range plan.Accept {
		for range count {
			sc.running.Go(func() { sc.accept(sc.in.sides[i]) })
		}
	}
}

// accept asks a side for a session, and works through it. A side that has stopped is left owing the
// answer, so that it is not asked again.
func (sc *scheduler) accept(s *side) {
	if s.life == nil || s.stopped() != nil {
		return
	}
	wait, afterDrop := acceptWait, s.dropped.Load()
	if sc.in.Err(s.index) != nil {
		wait = answerWait
	}
	life, end := context.WithCancel(s.life)
	defer end()
	begun := time.Now()
	keep := context.AfterFunc(sc.taking, end)
	accepted, err := s.reader.AcceptNextSession(life, wait)
	keep()

	noneFree := failure.Condition(err) == failure.ConditionTimeout && time.Since(begun) >= wait/2
	if err == nil || noneFree {
		s.markWorking()
		sc.in.mu.Lock()
		s.backoff = inboxplan.Backoff{}
		sc.in.mu.Unlock()
	}
	switch {
	case err == nil:
		sc.newSession(s, accepted).run()
		return
	case sc.taking.Err() != nil:
		s.awaitWithdrawal()
	case !noneFree:
		pausing, cancel := context.WithCancel(life)
		defer cancel()
		defer context.AfterFunc(sc.taking, cancel)()
		s.fail(pausing, attempt{sessions: true, attached: time.Since(begun) >= answerWait, afterDrop: afterDrop}, err)
	}
	sc.tell(func() { sc.turns.NoteNotAccepted(s.index) })
}

// awaitWithdrawal makes a round trip behind an accept that has been given up. The service may just
// have locked a session for it, which would stay locked if the program cut the connection first.
func (s *side) awaitWithdrawal() {
	if s.in.Err(s.index) == nil {
		ctx, cancel := context.WithTimeout(s.life, answerWait)
		defer cancel()
		_ = s.Dialer.Connect(ctx, s.in.options.Path) // any answer will do
	}
}
