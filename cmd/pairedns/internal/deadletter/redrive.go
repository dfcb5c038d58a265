package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/reader"
)

// maxBytes bounds the content that is received at a time.
const maxBytes = 32 << 20

var (
	errLocked = errors.New("another receiver has it locked; try again when the lock has run out, usually within a minute")
	errCopied = errors.New("it was put back, but its lock ran out before it could be removed; another redrive would repeat it")
)

// A redrive is one run over one queue.
type redrive struct {
	Queue
	*plan
	life    context.Context // outlasts an interruption
	reader  *reader.Reader
	locks   *locks
	backlog *links.Pool
	// copied are those in the backlog queue again whose originals have yet to be removed.
	copied map[int64]struct{}
}

// Redrive puts back the dead letters that the filter picks, of those that are there when it
// begins. It removes each only once the backlog queue has accepted its copy. When ctx ends it
// finishes the send under way and unlocks the rest. The Result holds even with an error.
func (q Queue) Redrive(ctx context.Context, filter Filter) (Result, error) {
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	stay := context.AfterFunc(ctx, end) // until something is locked, stopping need not be gentle
	defer stay()
	r, err := q.open(life)
	if err != nil {
		return Result{}, err
	}
	defer r.Close()
	p, err := makePlan(ctx, r, filter)
	if err != nil || len(p.wanted) == 0 || !stay() {
		return p.Result, cmp.Or(err, ctx.Err())
	}

	d := &redrive{
		Queue: q, plan: p, life: life, reader: r, locks: newLocks(r),
		backlog: links.NewPool(life, q.Secondary, q.Timeout, 1), copied: map[int64]struct{}{},
	}
	var background sync.WaitGroup
	background.Go(d.backlog.Wait)
	background.Go(func() { d.locks.keep(life) })
	defer background.Wait()
	defer end()

	if err = d.recall(ctx); err == nil {
		err = d.receive(ctx)
	}
	if err = cmp.Or(err, d.locks.release()); err == nil {
		err = d.accountForRest(ctx)
	}
	return p.Result, err
}

// recall takes the dead letters that someone has deferred. It asks for one at a time, since one
// that has gone fails a whole request.
func (d *redrive) recall(ctx context.Context) error {
	for _, sequence := range d.deferred {
		deliveries, err := d.reader.Recall([]int64{sequence})
		if kind := failure.KindOf(err); kind == failure.Missing || kind == failure.LockLost {
			continue
		}
		if err != nil {
			return err
		}
		wanted, _ := d.hold(deliveries)
		if err := cmp.Or(d.putBack(ctx, wanted), ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// receive works through the queue until nothing more is wanted, or for a whole Timeout nothing
// has come that brings the wanted ones nearer.
func (d *redrive) receive(ctx context.Context) (err error) {
	link, err := d.reader.Attach()
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, d.drain(link)) }()

	window := min(max(maxBytes/d.largest, 1), reader.PageSize)
	for credit, deadline := 0, time.Now().Add(d.Timeout); len(d.wanted) > 0 && time.Now().Before(deadline); {
		if credit <= 0 {
			if err := link.Grant(window); err != nil {
				return err
			}
			credit = window
		}
		patience, cancel := context.WithDeadline(ctx, deadline)
		deliveries, err := link.Receive(patience)
		if patience.Err() != nil {
			err = ctx.Err()
		}
		cancel()
		credit -= len(deliveries)
		wanted, nearer := d.hold(deliveries)
		if err == nil {
			err = d.putBack(ctx, wanted)
		}
		if err != nil {
			return err
		}
		if nearer {
			deadline = time.Now().Add(d.Timeout)
		}
	}
	return nil
}

// drain takes hold of whatever is still on its way, so that none stays locked.
func (d *redrive) drain(link *reader.Link) error {
	err := link.Drain()
	now, cancel := context.WithCancel(d.life)
	cancel()
	deliveries, _ := link.Receive(now) // it fails when nothing has come
	d.hold(deliveries)
	return err
}

// A letter is a wanted dead letter, locked.
type letter struct {
	alias.Label
	encoded []byte
}

func (d *redrive) hold(deliveries []reader.Delivery) (wanted []letter, nearer bool) {
	for _, delivery := range deliveries {
		label := alias.ReadLabel(delivery.Encoded)
		fresh := d.locks.hold(label, delivery.Lock)
		_, again := d.copied[label.Sequence]
		nearer = nearer || fresh && !again && label.Sequence <= d.last
		if fresh && d.wants(label.Sequence) {
			wanted = append(wanted, letter{label, delivery.Encoded})
		}
	}
	return wanted, nearer
}

// accountForRest reports the wanted ones that are still there. Any others have been taken by
// someone else.
func (d *redrive) accountForRest(ctx context.Context) error {
	if len(d.wanted) == 0 {
		return nil
	}
	err := peekAll(ctx, d.reader, func(label alias.Label, _ []byte) error {
		if _, copied := d.copied[label.Sequence]; copied {
			d.giveUp(label, errCopied)
		} else if d.wants(label.Sequence) {
			d.giveUp(label, errLocked)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("looking for %d that did not come: %w", len(d.wanted), err)
	}
	return nil
}
