package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/provision"
)

// backlog is a pair's queues on the secondary.
type backlog struct {
	place
	all         []string // by their index in the rotation
	rotation    *failover.Rotation
	provisioner *provision.Provisioner
	timeout     time.Duration
	log         *slog.Logger
	// recreate is nil where the pair does not provision.
	recreate func(ctx context.Context, queue string) error
}

func newBacklog(primary *Factory, pool *links.Pool, options *SendAvailabilityOptions, changed func(failover.Queue)) *backlog {
	b := &backlog{
		place:       place{primary: primary, secondary: options.Secondary, links: pool},
		all:         names.Backlog(primary.name, options.BacklogQueueCount),
		provisioner: provision.New(options.Secondary.admin, options.Logger),
		timeout:     options.AttemptTimeout,
		log:         options.Logger,
	}
	assumed := failover.Sound
	if !options.SkipProvisioning {
		assumed, b.recreate = failover.Unexamined, b.createAgain
	}
	b.rotation = failover.NewRotation(b.all, assumed, changed)
	return b
}

// BacklogQueueCount tells how many backlog queues have been found or created. It grows after
// pairing if the secondary was down then.
func (s *Sender) BacklogQueueCount() int { return s.backlog.ready() }

func (b *backlog) ready() int {
	return b.rotation.Count(failover.Sound, failover.Strands, failover.Loses)
}

// try parks a load. With share, it leaves the primary time for another try.
func (b *backlog) try(ctx context.Context, path string, choice *failover.Choice, l *load, share bool) try {
	parked := slices.Clone(l.messages())
	for i, m := range parked {
		parked[i] = alias.Park(m, path)
		if err := message.Check(parked[i]); err != nil {
			return try{refused, &failure.Error{Kind: failure.TooLarge, Err: err}}
		}
	}
	return l.settle(b.send(ctx, parked, share, func(ctx context.Context, messages []*message.Message) (int, error) {
		return b.parkSome(ctx, choice, messages)
	}))
}

// parkSome is a sendSome that tries each queue in turn.
func (b *backlog) parkSome(ctx context.Context, choice *failover.Choice, messages []*message.Message) (int, error) {
	begun := time.Now()
	var tried []int
	var last error
	for {
		chosen := choice.Get()
		index, ok := b.rotation.Pick(chosen, tried)
		if !ok {
			return 0, cmp.Or(last, errNoFitQueue)
		}
		if index != chosen && !choice.Swap(chosen, index) {
			continue // another send has chosen for this sender
		}
		n, err := b.parkIn(ctx, index, messages)
		switch kind := failure.KindOf(err); {
		case kind == failure.TooLarge && n == 1 && b.premium(index): // each queue has its own limit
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
			ctx, cancel = context.WithTimeout(ctx, max(b.timeout-time.Since(begun), 0)+b.timeout/4)
			defer cancel()
		}
		tried, last = append(tried, index), fmt.Errorf("%s: %w", b.all[index], err)
	}
}

var errNoFitQueue = errors.New("the settings of every backlog queue rule it out")

func (b *backlog) premium(index int) bool {
	limits, _ := b.links.Limits(b.all[index])
	return limits.Message > message.StandardSize
}

func (b *backlog) parkIn(ctx context.Context, index int, messages []*message.Message) (n int, err error) {
	call := b.call(b.all[index], func(err error) {
		if !failure.BadMessage(err) {
			b.rotation.Record(index, err)
		}
	})
	call.RetryTimeout = b.rotation.Count(failover.Absent, failover.Unfit) >= len(b.all)-1 // no other queue to move to
	n, err = b.links.SendSome(ctx, call, messages)
	if b.restored(ctx, call.Entity, err) {
		return b.links.SendSome(ctx, call, messages)
	}
	return n, err
}

// restored creates a queue that err says is missing, if the pair provisions, and reports success.
func (b *backlog) restored(ctx context.Context, queue string, err error) bool {
	if failure.KindOf(err) != failure.Missing || b.recreate == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, b.timeout)
	defer cancel()
	return b.recreate(ctx, queue) == nil
}

func (b *backlog) createAgain(ctx context.Context, queue string) error {
	ctx, cancel := b.secondary.bind(ctx)
	defer cancel()
	result := b.provisioner.Recreate(ctx, queue)
	if ctx.Err() == nil {
		b.grade(result)
	}
	return result.Err
}

// grade ranks a queue by what the management API has told, and warns of a change for the worse.
func (b *backlog) grade(result provision.Result) {
	var grade failover.Grade
	switch harm := result.Flaws.Harm(); {
	case errors.Is(result.Err, provision.ErrUnfit):
		grade.Rank, grade.Why = failover.Unfit, result.Err
	case errors.Is(result.Err, provision.ErrMissing):
		grade.Rank, grade.Why = failover.Absent, result.Err
	case result.Err != nil && !errors.Is(result.Err, provision.ErrFull):
		return // nothing was learnt
	case harm == provision.Loses:
		grade.Rank, grade.Why = failover.Loses, errors.New(result.Flaws.String())
	case harm == provision.Strands:
		grade.Rank, grade.Why = failover.Strands, errors.New(result.Flaws.String())
	}
	i := slices.Index(b.all, result.Queue)
	if i < 0 {
		return
	}
	switch before := b.rotation.Regrade(i, grade); {
	case result.Created && before.Rank != failover.Unexamined && before.Rank != failover.Absent:
		b.log.Warn("a backlog queue had been deleted, and was created again", "queue", result.Queue)
	case grade.Rank == before.Rank || grade.Why == nil:
	case grade.Rank >= failover.Absent:
		b.log.Warn("a backlog queue is left out", "queue", result.Queue, "cause", grade.Why)
	default:
		b.log.Warn("a backlog queue is unsound, and is used only when no better one works", "queue", result.Queue, "cause", grade.Why)
	}
}
