package pairedns

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/provision"
	"github.com/pairedns/pairedns/internal/rotation"
)

// throttledRounds is how often a send goes round the backlog queues while the secondary is busy.
const throttledRounds = 3

// backlog is a pair's queues on the secondary.
type backlog struct {
	all         []string
	usable      []string // those found or created, by their index in the rotation
	rotation    *rotation.Rotation
	links       *links.Pool
	provisioner *provision.Provisioner
	// recreate is nil where the pair does not provision.
	recreate func(ctx context.Context, queue string) error
}

func openBacklog(ctx context.Context, primary string, options *SendAvailabilityOptions, reporter *reporter) (*backlog, error) {
	secondary := options.Secondary
	b := &backlog{all: names.Backlog(primary, options.BacklogQueueCount), provisioner: provision.New(secondary.admin, options.Logger)}
	if options.SkipProvisioning {
		b.usable = b.all
	} else {
		ctx, cancel := secondary.bind(ctx)
		defer cancel()
		results, err := b.provisioner.EnsureAll(ctx, b.all)
		if err != nil {
			return nil, cmp.Or(secondary.Err(), err)
		}
		for _, result := range results {
			if result.Err != nil {
				options.Logger.Warn("a backlog queue is left out", "queue", result.Queue, "cause", result.Err)
			} else {
				b.usable = append(b.usable, result.Queue)
			}
		}
		b.recreate = func(ctx context.Context, queue string) error {
			ctx, cancel := secondary.bind(ctx)
			defer cancel()
			return b.provisioner.Recreate(ctx, queue).Err
		}
	}
	b.rotation = rotation.New(b.usable, reporter.rotationChanged)
	b.links = links.NewPool(secondary.life, secondary.endpoint, options.AttemptTimeout, len(b.usable))
	return b, nil
}

// BacklogQueueCount tells how many backlog queues were found or created.
func (s *Sender) BacklogQueueCount() int { return len(s.backlog.usable) }

// park puts a load in the backlog, in as many parts as the secondary's size limit makes it.
func (s *Sender) park(ctx context.Context, choice *failover.Choice, path string, l load) error {
	secondary := s.options.Secondary
	if err := secondary.gate.Enter(); err != nil {
		return err
	}
	defer secondary.gate.Leave()

	parked := make([]*message.Message, len(l.messages))
	for i, m := range l.messages {
		parked[i] = alias.Park(m, path)
		if err := message.Check(parked[i]); err != nil {
			return &failure.Error{Kind: failure.TooLarge, Err: err}
		}
	}
	for round, most := 1, len(parked); len(parked) > 0; {
		n, err := s.parkSome(ctx, choice, parked[:min(most, len(parked))])
		if err == nil {
			parked = parked[n:]
			continue
		}
		if failure.BadMessage(err) && n > 1 { // a partitioned queue wants them one by one
			most = 1
			continue
		}
		deadline, set := ctx.Deadline()
		if failure.KindOf(err) != failure.Throttled || round == throttledRounds || set && time.Until(deadline) < failure.ThrottlePause {
			return cmp.Or(context.Cause(secondary.life), err)
		}
		round++
		s.sleep(ctx, failure.ThrottlePause, secondary.life.Done())
	}
	return nil
}

// parkSome parks as many of the first messages as fit in one transfer, trying each queue in turn.
// If they are at fault, n tells how many were tried.
func (s *Sender) parkSome(ctx context.Context, choice *failover.Choice, messages []*message.Message) (n int, err error) {
	b, timeout := s.backlog, s.options.AttemptTimeout
	begun := time.Now()
	var tried []int
	var last error
	for {
		chosen := choice.Get()
		index, ok := b.rotation.Pick(chosen, tried)
		if !ok {
			return 0, last
		}
		if index != chosen && !choice.Swap(chosen, index) {
			continue // another send has chosen for this sender
		}
		n, err := s.parkIn(ctx, index, messages)
		switch kind := failure.KindOf(err); {
		case err == nil, failure.BadMessage(err):
			return n, err
		case kind == failure.Abandoned:
			return 0, cmp.Or(last, err)
		case kind == failure.Throttled && failure.KindOf(last) == kind: // so it is the whole namespace
			return 0, last
		}
		if last == nil {
			// A silent secondary must not cost a timeout for each queue. After one, the others
			// share a quarter more, which is enough if only a queue or a connection was stuck.
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, max(timeout-time.Since(begun), 0)+timeout/4)
			defer cancel()
		}
		// With no other queue to move to, a timeout still earns a try on a new connection.
		if last != nil || len(b.usable) > 1 || failure.KindOf(err) != failure.TimedOut {
			tried = append(tried, index)
		}
		last = fmt.Errorf("%s: %w", b.usable[index], err)
	}
}

func (s *Sender) parkIn(ctx context.Context, index int, messages []*message.Message) (n int, err error) {
	b := s.backlog
	call := links.Call{Entity: b.usable[index], GiveUp: s.primary.life.Done(), Record: func(err error) {
		if failure.KindOf(err) != failure.Abandoned && !failure.BadMessage(err) {
			b.rotation.Record(index, err)
		}
	}}
	n, err = b.links.SendSome(ctx, call, messages)
	if failure.KindOf(err) == failure.Missing && b.recreate != nil {
		bounded, cancel := context.WithTimeout(ctx, s.options.AttemptTimeout)
		defer cancel()
		if b.recreate(bounded, call.Entity) == nil {
			return b.links.SendSome(ctx, call, messages)
		}
	}
	return n, err
}
