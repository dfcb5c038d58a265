package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
)

const (
	// maxBytes bounds the content that is received at a time. It is a full batch of messages of the
	// Standard tier's size at the default rate, with room to spare, and small beside a container's memory.
	maxBytes = 32 << 20
	// noticeAfter is how long a run waits before it says so: about when a person starts to wonder.
	noticeAfter = 2 * time.Second
)

var (
	errLocked = errors.New("another receiver has it locked; try again when the lock has run out, usually within a minute")
	errCopied = errors.New("it was put back, but its lock ran out before it could be removed; another redrive would repeat it")
)

// A run carries out one plan. A dead letter is completed only once it is in toRemove, and gets
// there only when its copy has been accepted, or the job is to discard it.
type run struct {
	*Plan
	life    context.Context // outlasts an interruption
	reader  *reader.Reader
	locks   *locks
	backlog *links.Pool
	// toRemove are those that lack only their removal.
	toRemove map[int64]struct{}
}

// Run carries out the plan, once. Unless the job is to discard, it removes each dead letter only
// when the backlog queue has accepted its copy. When ctx ends it finishes the send under way and
// unlocks the rest. The Result holds even with an error.
func (p *Plan) Run(ctx context.Context) (Result, error) {
	if len(p.wanted) == 0 {
		return p.result, nil
	}
	life, end := context.WithCancel(context.WithoutCancel(ctx))
	defer end()
	stay := context.AfterFunc(ctx, end) // until something is locked, stopping need not be gentle
	defer stay()
	r := p.open(life)
	defer r.Close()
	err := r.Connect()
	if err != nil {
		return p.result, err
	}
	if !stay() {
		return p.result, ctx.Err()
	}

	d := &run{
		Plan: p, life: life, reader: r, locks: newLocks(r, p.Log),
		backlog: links.NewPool(life, p.Secondary.Endpoint(), p.Secondary.Timeout(), 1), toRemove: map[int64]struct{}{},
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
	return p.result, err
}

// recall takes the dead letters that someone has deferred. It asks for one at a time, since one
// that has gone fails a whole request.
func (d *run) recall(ctx context.Context) error {
	for _, sequence := range d.deferred {
		if err := d.Pace.Wait(ctx); err != nil {
			return err
		}
		deliveries, err := d.reader.Recall([]int64{sequence})
		if kind := failure.KindOf(err); kind == failure.Missing || kind == failure.LockLost {
			continue
		}
		if err != nil {
			return err
		}
		for _, delivery := range deliveries {
			d.Pace.Spend(1)
			if err := d.dispose(ctx, []letter{d.locks.hold(delivery)}); err != nil {
				return err
			}
		}
	}
	return nil
}

// receive works through the queue until nothing more is wanted, or for a whole timeout nothing
// has come that brings the wanted ones nearer.
func (d *run) receive(ctx context.Context) (err error) {
	link, err := d.reader.Attach()
	if err != nil {
		return err
	}
	maxCredit := min(max(maxBytes/d.largest, 1), d.Pace.Batch())
	in := startIntake(d.life, link, d.locks, maxCredit)
	defer func() { err = cmp.Or(err, in.stop()) }()

	timeout := d.Secondary.Timeout()
	seen := map[int64]bool{}
	for credit, waited := 0, time.Duration(0); len(d.wanted) > 0 && waited < timeout; {
		if credit <= 0 {
			if err := d.Pace.Wait(ctx); err != nil {
				return err
			}
			if err := link.Grant(maxCredit); err != nil {
				return err
			}
			credit = maxCredit
		}
		begun := time.Now()
		notice := time.AfterFunc(noticeAfter, func() { d.Log.Info("waiting for dead letters that another receiver has locked", "queue", d.Name) })
		letters, err := in.next(ctx, timeout-waited)
		notice.Stop()
		if err != nil {
			return err
		}
		waited += time.Since(begun)
		credit -= len(letters)
		d.Pace.Spend(len(letters))
		for _, l := range letters {
			if !seen[l.Sequence] && l.Sequence <= d.last {
				seen[l.Sequence], waited = true, 0
			}
		}
		if err := d.dispose(ctx, letters); err != nil {
			return err
		}
	}
	return nil
}

// accountForRest reports the wanted ones that are still there. Of the others, those that were
// in toRemove have been removed after all, and the rest taken by someone else.
func (d *run) accountForRest(ctx context.Context) error {
	if len(d.wanted) == 0 {
		return nil
	}
	err := browse.Each(ctx, d.reader, d.Pace, browse.All, func(label alias.Label, _ []byte) error {
		if _, onlyRemove := d.toRemove[label.Sequence]; onlyRemove && !d.job.Discard {
			d.giveUp(label, errCopied)
		} else if d.wants(label.Sequence) {
			d.giveUp(label, errLocked)
		}
		delete(d.toRemove, label.Sequence)
		return nil
	})
	if err != nil {
		return fmt.Errorf("looking for %d that did not come: %w", len(d.wanted), err)
	}
	d.result.Removed += len(d.toRemove)
	return nil
}
