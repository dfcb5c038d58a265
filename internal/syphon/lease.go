package syphon

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/lockterm"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// releaseWait is how long a stopping syphon tries to free its lease, which otherwise runs out. It has
// room for a few round trips, and is all that a silent secondary adds to Close.
const releaseWait = time.Second

// A lease is two session locks on one queue. The syphon that works has the first. One of those
// that wait has the second, so that an owner which cannot deliver can tell whether giving up the
// lease would do any good.
//
// The sessions are named for the number of backlog queues: a syphon that reads fewer must not keep
// another from the rest.
type lease struct {
	*Syphon
	life                 context.Context
	cut                  context.CancelFunc
	queue                string
	workingID, waitingID string
	dialer               *conn.Dialer // of its own, so that a renewal never waits behind a download
	reader               *reader.Reader
	asking               sync.WaitGroup

	// These belong to the one request under way.
	working atomic.Pointer[reader.Session]
	term    lockterm.Term // of working, when it was accepted
	waiting *reader.Session
}

func sessionIDs(queues int) (working, waiting string) {
	return fmt.Sprint("working-", queues), fmt.Sprint("waiting-", queues)
}

func newLease(life context.Context, s *Syphon) *lease {
	l := &lease{Syphon: s, queue: names.Lease(s.Backlog.Primary)}
	l.workingID, l.waitingID = sessionIDs(len(s.Queues))
	l.life, l.cut = context.WithCancel(life)
	l.dialer = conn.NewDialer(l.life, s.Backlog.Secondary, s.Timeout)
	l.reader = reader.New(l.life, l.dialer, l.queue)
	return l
}

func (l *lease) ask(request func() syphonplan.Event) { l.asking.Go(func() { l.post(request()) }) }

func (l *lease) keep(a syphonplan.KeepLease) syphonplan.Event {
	if session := l.working.Load(); session != nil {
		err := session.Renew()
		if err == nil || failure.KindOf(err) == failure.Throttled {
			return l.keptEvent(err)
		}
		l.release()
	}
	session, err := l.reader.AcceptSession(l.workingID)
	if failure.KindOf(err) == failure.Missing && l.Provisioner != nil {
		_, err = l.Provisioner.EnsureLease(l.life, l.queue)
		if err == nil {
			session, err = l.reader.AcceptSession(l.workingID)
		}
	}
	if failure.KindOf(err) == failure.LockLost && a.Eager {
		l.showWaiting()
	}
	if err != nil {
		return syphonplan.LeaseKept{Err: err}
	}
	l.stopWaiting()
	l.working.Store(session)
	length := lockterm.Estimate{Expected: lockterm.Provisioned}
	l.term = length.Term(time.Now(), session.LockedUntil)
	l.tasks.Go(func() {
		session.Wait()
		if l.working.Load() == session {
			l.post(syphonplan.LeaseBroken{})
		}
	})
	return l.keptEvent(nil)
}

func (l *lease) keptEvent(err error) syphonplan.Event {
	return syphonplan.LeaseKept{RenewEvery: max(l.term.RenewEvery, lockterm.SafeRenewal), Lasts: l.term.Ends.Sub(l.term.Given), Err: err}
}

func (l *lease) showWaiting() {
	if l.waiting == nil || l.waiting.Renew() != nil {
		l.stopWaiting()
		l.waiting, _ = l.reader.AcceptSession(l.waitingID) // it is enough that someone has it
	}
}

func (l *lease) stopWaiting() {
	if l.waiting != nil {
		_ = l.waiting.Close() // or it runs out
		l.waiting = nil
	}
}

func (l *lease) findWaiter() syphonplan.Event {
	if l.working.Load() == nil {
		return syphonplan.WaiterFound{}
	}
	var err error
	l.waiting, err = l.reader.AcceptSession(l.waitingID)
	l.stopWaiting()
	return syphonplan.WaiterFound{Found: failure.KindOf(err) == failure.LockLost}
}

func (l *lease) release() syphonplan.Event {
	if session := l.working.Swap(nil); session != nil {
		_ = session.Close() // or it runs out
	}
	return syphonplan.LeaseReleased{}
}

// close frees what the syphon has, so that another need not wait for it to run out.
func (l *lease) close() {
	defer l.dialer.Close()
	defer l.cut()
	defer time.AfterFunc(releaseWait, l.cut).Stop()
	l.asking.Wait()
	l.release()
	l.stopWaiting()
}
