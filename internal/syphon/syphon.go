// Package syphon carries parked messages from the backlog queues to the primary.
//
// Package syphonplan makes every decision. This one does the I/O that it asks for, each action on a
// goroutine of its own, and tells it the results.
package syphon

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// The defaults that the library's options and the command's flags share.
const (
	// DefaultMissingEntityGrace leaves time to create an entity again, as a deployment may, before its
	// messages become dead letters that someone has to send again.
	DefaultMissingEntityGrace = time.Hour
	// DefaultGiveUpAfter trades how long one message may block its key against dead-lettering it for a
	// fault that would have passed. A day leaves time for a person to look.
	DefaultGiveUpAfter = 24 * time.Hour
	// DefaultMaxBytes trades memory in the application's process against how many large messages are on
	// their way at once. Each of ten queues has room for some 25 of Standard's largest.
	DefaultMaxBytes = 64 << 20
)

// Config is what a Syphon works with. Its functions must be quick.
type Config struct {
	syphonplan.Config
	Allowed map[string]bool // by names.Key; nil allows all
	Backlog Backlog

	Primary  *links.Pool
	Entities *failover.Table

	// Provisioner is the secondary's, and Recreate makes a backlog queue that has gone. Both are nil
	// where the syphon is to make no management call.
	Provisioner *provision.Provisioner
	Recreate    func(ctx context.Context, queue string) error

	Delivered    func(AcceptedMessage)
	DeadLettered func(DeadLetter)
	// Disordered is told of each batch that may reach the primary before older messages of its queue.
	Disordered func(entity, queue string, cause error)
	Log        *slog.Logger
}

// An AcceptedMessage is a parked message that the primary has accepted.
type AcceptedMessage struct {
	Queue, Entity          string
	Message                *message.Message // restored; it must not be modified
	Parked, Sent, Accepted time.Time
}

// A DeadLetter is a message that was moved to its backlog queue's dead-letter queue.
type DeadLetter struct {
	Queue, Entity, MessageID, Reason string
	Cause                            error
}

// A Syphon runs a [syphonplan.Machine].
type Syphon struct {
	Config

	mu      sync.Mutex
	machine *syphonplan.Machine
	summary Summary
	ended   bool

	askedTier atomic.Bool

	// The rest belongs to the goroutine in Run.
	ctx      context.Context // ends the tasks
	events   chan syphonplan.Event
	tasks    sync.WaitGroup
	sources  []source                    // by queue
	entities map[string]*failover.Entity // by the machine's name for them
	lease    *lease
}

// New returns a syphon that is ready to Run.
func New(config Config) *Syphon {
	s := &Syphon{Config: config, events: make(chan syphonplan.Event, 64), entities: map[string]*failover.Entity{}}
	s.Health = func(entity string) syphonplan.Health { return healthOf(s.acquireEntity(entity)) }
	s.machine = syphonplan.New(s.Config.Config)
	return s
}

// Run works until stop ends, then finishes or gives back its messages. When life ends it drops
// everything, and the locks run out by themselves.
func (s *Syphon) Run(life, stop context.Context) {
	var cancel context.CancelFunc
	s.ctx, cancel = context.WithCancel(life)
	s.lease = newLease(life, s)
	dialers := make([]*conn.Dialer, maxDialers)
	for i := range dialers {
		dialers[i] = conn.NewDialer(s.ctx, s.Backlog.Secondary, s.Timeout)
		defer dialers[i].Close()
	}
	for i, queue := range s.Queues {
		s.sources = append(s.sources, source{reader: reader.New(s.ctx, dialers[i%maxDialers], queue)})
	}
	s.tasks.Go(s.keepMeasuring)
	s.loop(stop)
	cancel()
	s.lease.close()
	s.tasks.Wait()
	for _, e := range s.entities {
		s.Entities.Put(e)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.machine.Step(time.Now(), syphonplan.Stop{})
	s.ended = true
}

func (s *Syphon) loop(stop context.Context) {
	alarm := time.NewTimer(0)
	defer alarm.Stop()
	stopped, changed := stop.Done(), s.Entities.Changed()
	for {
		var events []syphonplan.Event
		select {
		case event := <-s.events:
			events = append(events, event)
			for range len(s.events) {
				events = append(events, <-s.events)
			}
		case <-changed:
			changed, events = s.Entities.Changed(), []syphonplan.Event{syphonplan.HealthChanged{}}
		case <-stopped:
			stopped, events = nil, []syphonplan.Event{syphonplan.Stop{}}
		case <-alarm.C:
		case <-s.ctx.Done():
		}
		if s.ctx.Err() != nil {
			return
		}
		actions, wake, done := s.step(events)
		for _, action := range actions {
			s.perform(action)
		}
		if done {
			return
		}
		alarm.Stop()
		if !wake.IsZero() {
			alarm.Reset(time.Until(wake))
		}
	}
}

func (s *Syphon) step(events []syphonplan.Event) (actions []syphonplan.Action, wake time.Time, done bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	for _, event := range events {
		s.machine.Step(now, event)
	}
	actions, wake = s.machine.Plan(now)
	return actions, wake, s.machine.Done()
}

func (s *Syphon) perform(action syphonplan.Action) {
	switch a := action.(type) {
	case syphonplan.StartReceiving:
		s.startReceiving(a)
	case syphonplan.Grant:
		s.grant(a)
	case syphonplan.StopReceiving:
		s.sources[a.Queue].stopReceiving()
	case syphonplan.Peek:
		s.peek(a)
	case syphonplan.Recall:
		s.recall(a)
	case syphonplan.Settle:
		s.settle(a)
	case syphonplan.Renew:
		s.renew(a)
	case syphonplan.Describe:
		s.describe(a)
	case syphonplan.Attach:
		s.attach(a)
	case syphonplan.Send:
		s.send(a)
	case syphonplan.ReportFailure:
		s.reportFailure(a)
	case syphonplan.Forget:
		s.forget(a)
	case syphonplan.KeepLease:
		s.lease.ask(func() syphonplan.Event { return s.lease.keep(a) })
	case syphonplan.FindWaiter:
		s.lease.ask(s.lease.findWaiter)
	case syphonplan.ReleaseLease:
		s.lease.ask(s.lease.release)
	case syphonplan.DeadLettered:
		m := a.Message
		s.DeadLettered(DeadLetter{s.Queues[a.Queue], m.Entity, m.MessageID, m.Reason, m.Cause})
	case syphonplan.Log:
		s.log(a)
	}
}

// task runs work on its own goroutine, and gives the machine its result.
func (s *Syphon) task(work func() syphonplan.Event) { s.tasks.Go(func() { s.post(work()) }) }

func (s *Syphon) post(event syphonplan.Event) {
	select {
	case s.events <- event:
	case <-s.ctx.Done():
	}
}
