package syphon

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/reader"
	"github.com/pairedns/pairedns/internal/syphon/decide"
)

// farewell is how long a stopping syphon tries to free its lease, which otherwise runs out.
const farewell = time.Second

// A lease is two session locks on one queue. The syphon that works has the first. One of those
// that wait has the second, so that a holder which cannot deliver can tell whether giving up the
// lease would do any good.
//
// The sessions are named for the number of backlog queues: a syphon that reads fewer must not keep
// another from the rest.
type lease struct {
	*Syphon
	life                 context.Context
	cut                  context.CancelFunc
	workingID, waitingID string
	asking               sync.WaitGroup

	// These belong to the one request under way.
	reader  *reader.Reader
	working atomic.Pointer[reader.Session]
	waiting *reader.Session
}

func newLease(life context.Context, s *Syphon) *lease {
	l := &lease{Syphon: s, workingID: fmt.Sprint("working-", len(s.Queues)), waitingID: fmt.Sprint("waiting-", len(s.Queues))}
	l.life, l.cut = context.WithCancel(life)
	return l
}

func (l *lease) ask(request func() decide.Event) { l.asking.Go(func() { l.post(request()) }) }

func (l *lease) keep(a decide.KeepLease) decide.Event {
	if session := l.working.Load(); session != nil {
		err := session.Renew()
		if err == nil || failure.KindOf(err) == failure.Throttled {
			return decide.LeaseKept{RenewEvery: session.RenewEvery, Err: err}
		}
		l.release()
		l.disconnect() // it may be what failed
	}
	session, err := l.accept(l.workingID)
	if failure.KindOf(err) == failure.Missing && l.Provisioner != nil {
		if _, err = l.Provisioner.EnsureLease(l.life, l.Lease); err == nil {
			session, err = l.accept(l.workingID)
		}
	}
	if failure.KindOf(err) == failure.LockLost && a.Eager {
		l.showWaiting()
	}
	if err != nil {
		return decide.LeaseKept{Err: err}
	}
	l.stopWaiting()
	l.working.Store(session)
	l.tasks.Go(func() {
		if session.Wait(); l.working.Load() == session {
			l.post(decide.LeaseBroken{})
		}
	})
	return decide.LeaseKept{RenewEvery: session.RenewEvery}
}

// accept locks a session. It keeps its connection only while the service answers as it should.
func (l *lease) accept(id string) (session *reader.Session, err error) {
	if l.reader == nil {
		if l.reader, err = reader.Open(l.life, l.Secondary, l.Lease, l.Timeout); err != nil {
			return nil, err
		}
		l.reader.Patience = 0
	}
	session, err = l.reader.AcceptSession(id)
	if err != nil && failure.KindOf(err) != failure.LockLost && l.working.Load() == nil {
		l.disconnect()
	}
	return session, err
}

func (l *lease) showWaiting() {
	if l.waiting == nil || l.waiting.Renew() != nil {
		l.stopWaiting()
		l.waiting, _ = l.accept(l.waitingID) // it is enough that someone has it
	}
}

func (l *lease) stopWaiting() {
	if l.waiting != nil {
		_ = l.waiting.Close() // or it runs out
		l.waiting = nil
	}
}

func (l *lease) findRival() decide.Event {
	if l.working.Load() == nil {
		return decide.RivalFound{}
	}
	var err error
	l.waiting, err = l.accept(l.waitingID)
	l.stopWaiting()
	return decide.RivalFound{Found: failure.KindOf(err) == failure.LockLost}
}

func (l *lease) release() decide.Event {
	if session := l.working.Swap(nil); session != nil {
		_ = session.Close() // or it runs out
	}
	return decide.LeaseReleased{}
}

func (l *lease) disconnect() {
	if l.reader != nil {
		l.reader.Close()
		l.reader, l.waiting = nil, nil
	}
}

// close frees what the syphon has, so that another need not wait for it to run out.
func (l *lease) close() {
	defer l.cut()
	defer time.AfterFunc(farewell, l.cut).Stop()
	l.asking.Wait()
	l.release()
	l.stopWaiting()
	l.disconnect()
}
