package inbox

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
	"github.com/pairedns/pairedns/internal/pace"
)

// An attempt is a try at a link that has failed.
type attempt struct {
	sessions  bool // it asked for one
	attached  bool // it had got as far as waiting for messages, or for a session
	afterDrop bool // the one before it was dropped
}

// slightJitter takes half the usual share off a pause. A side may be tried for days, each try can
// cost a dial, and a shorter pause only makes more of them.
func slightJitter() float64 { return rand.Float64() / 2 }

// markWorking records that the side works.
func (s *side) markWorking() {
	s.dropped.Store(false)
	s.in.mu.Lock()
	wasReported := s.reported
	s.err, s.reported, s.existed = nil, false, true
	if c := s.in.call; c != nil {
		c.failed[s.index] = false
	}
	s.in.mu.Unlock()
	if wasReported {
		s.Log.Info("pairedns: receiving from a side again")
	}
}

// fail records why an attempt failed, and waits until the next is due.
func (s *side) fail(ctx context.Context, a attempt, err error) {
	if ctx.Err() != nil {
		return
	}
	kind := failure.KindOf(err)
	s.dropped.Store(kind == failure.Dropped)
	s.in.mu.Lock()
	p, trouble := s.in.processor, s.troubleOf(kind)
	pause := s.backoff.NoteFailed(time.Now(), trouble, slightJitter)
	// The service closes what is idle, and an attempt may be under way just then.
	routine := kind == failure.Dropped && (a.attached || !a.afterDrop)
	superseded := p != nil && p.sessions != a.sessions
	news := !routine && !superseded && s.record(a, err, trouble)
	recorded := s.err
	s.in.mu.Unlock()

	switch {
	case !news:
	case p != nil:
		p.report(s, cannotReceive, recorded)
	default:
		s.Log.Warn("pairedns: "+cannotReceive, "cause", recorded)
	}
	if kind == failure.Throttled {
		pause = pace.AtLeast(failure.Pause(err), nil)
	}
	s.Dialer.AwaitRetry(ctx, pause)
}

// troubleOf is called under the lock. Handlers serve entities that have no standby too.
func (s *side) troubleOf(kind failure.Kind) inboxplan.Trouble {
	switch kind {
	case failure.Missing:
		if s.in.processor != nil && s.index == standby && !s.existed {
			return inboxplan.NoStandby
		}
		return inboxplan.Refusal
	case failure.Denied, failure.Blocked, failure.Refused:
		return inboxplan.Refusal
	default:
		return inboxplan.Outage
	}
}

// record marks the side as down, and reports whether the application is yet to be told. It is
// called under the lock.
func (s *side) record(a attempt, cause error, trouble inboxplan.Trouble) (news bool) {
	s.err = s.describe(cause)
	if failure.WrongReceiver(cause) {
		s.err = wrongMethod{s.err, a.sessions}
	}
	if c := s.in.call; c != nil && !a.attached {
		c.failed[s.index] = true
	}
	s.in.announce()
	told := s.reported
	s.reported = trouble != inboxplan.NoStandby // which ends an outage that was reported
	return s.reported && !told
}
