package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// A backlogPlace is a pair's backlog queues, as a place to send to.
type backlogPlace struct {
	place
	*backlog.Set
	// spoolWorks keeps an ordered load out of the other queues, as on disk it keeps its order.
	spoolWorks func() bool
	watch      parkedWatch
}

func newBacklog(primary *Factory, pool *links.Pool, options *SendAvailabilityOptions, changed func(backlog.Queue), spoolWorks func() bool) *backlogPlace {
	return &backlogPlace{
		place:      place{primary: primary, secondary: options.Secondary, links: pool},
		spoolWorks: spoolWorks,
		watch:      parkedWatch{news: make(chan struct{}, 1)},
		Set: backlog.NewSet(backlog.Config{
			Names:            names.Backlog(primary.ns.Name, options.BacklogQueueCount),
			Namespace:        options.Secondary.ns.Name,
			Provisioner:      provision.New(options.Secondary.newAdmin(), options.Logger),
			SkipProvisioning: options.SkipProvisioning,
			Timeout:          options.AttemptTimeout,
			Log:              options.Logger,
			Bind:             options.Secondary.ns.Bind,
			Endpoint:         options.Secondary.ns.Endpoint,
		}, changed),
	}
}

// BacklogQueueCount tells how many backlog queues have been found or created. It grows after
// pairing if the secondary was down then.
func (s *Sender) BacklogQueueCount() int { return s.backlog.Ready() }

// try parks a load. With share, it leaves the primary time for another try.
func (b *backlogPlace) try(ctx context.Context, path string, choice *failover.Choice, l *load, share bool) try {
	ctx, cancel := deadline.Bound(ctx, l.spoolAt)
	defer cancel()
	if l.admission.Entity() != nil {
		own, final := b.tryInOrder(ctx, path, l, share)
		if final || own.outcome == unavailable && b.spoolWorks() {
			return own
		}
	}
	admission := l.admission
	return b.park(ctx, path, l, share, func(ctx context.Context, messages []*message.Message) (int, error) {
		return b.parkSome(ctx, choice, admission, messages)
	})
}

// park has some send the load in the backlog's format.
func (b *backlogPlace) park(ctx context.Context, path string, l *load, share bool, some sendSome) try {
	format := alias.Park
	if l.admission.Entity() != nil {
		format = alias.ParkInOrder
	}
	parked := slices.Clone(l.messages())
	for i, m := range parked {
		parked[i] = format(m, path)
		if err := message.Check(parked[i]); err != nil {
			return try{refused, &failure.Error{Kind: failure.TooLarge, Err: err}}
		}
	}
	return l.advance(b.send(ctx, parked, &l.backlogThrottle, share, some))
}

// parkSome is a sendSome that tries each queue in turn.
func (b *backlogPlace) parkSome(ctx context.Context, choice *failover.Choice, admission order.Admission, messages []*message.Message) (int, error) {
	begun := time.Now()
	var tried []int
	var last error
	for {
		chosen := choice.Get()
		index, ok := b.Rotation.Pick(chosen, tried)
		if !ok {
			return 0, cmp.Or(last, errNoFitQueue)
		}
		if index != chosen && !choice.Swap(chosen, index) {
			continue // another send has chosen for this sender
		}
		n, err := b.parkIn(ctx, index, admission, messages)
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
			ctx, cancel = context.WithTimeout(ctx, max(b.Timeout-time.Since(begun), 0)+b.Timeout/4)
			defer cancel()
		}
		tried, last = append(tried, index), fmt.Errorf("%s: %w", b.Names[index], err)
	}
}

var errNoFitQueue = errors.New("the settings of every backlog queue rule it out")

func (b *backlogPlace) premium(index int) bool {
	limits, _ := b.links.Limits(b.Names[index])
	return limits.Message > message.StandardSize
}

// onlyQueue reports whether a send has no other queue to move to.
func (b *backlogPlace) onlyQueue() bool {
	return b.Rotation.Count(backlog.Absent, backlog.Unfit) >= len(b.Names)-1
}

// parkIn is the one way into a backlog queue.
func (b *backlogPlace) parkIn(ctx context.Context, index int, admission order.Admission, messages []*message.Message) (int, error) {
	if err := b.Vet(ctx, index); err != nil {
		return 0, err
	}
	ordered, begun := admission.Entity(), time.Now()
	own := ordered != nil && ordered.Queue() == index
	call := b.call(b.Names[index], func(err error) {
		if own {
			ordered.Answered(begun, err)
		}
		if !failure.BadMessage(err) {
			b.Rotation.Record(index, err)
		}
		if err == nil {
			b.watch.note()
		}
	})
	call.RetryTimeout, call.MayLand = b.onlyQueue(), admission.Parking(index)
	send := func() (int, error) {
		n, err := b.links.SendSome(ctx, call, messages)
		if b.Restore(ctx, call.Entity, err) {
			call.Pacing = links.PaceDials // that the queue was missing no longer holds
			return b.links.SendSome(ctx, call, messages)
		}
		return n, err
	}
	if own {
		return ordered.Park(ctx, messages, send)
	}
	return send()
}
