package deadletter

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace"
)

// maxThrottles is how many spells of throttling in a row a request sits out: a minute's worth, at
// the two seconds that the service usually asks for.
const maxThrottles = 30

// dispose removes the wanted letters: those that need a copy, once the backlog queue has accepted it.
func (d *run) dispose(ctx context.Context, letters []letter) error {
	taken := map[int64]bool{} // one whose lock ran out may be among them twice
	var unsent []letter
	var messages []*message.Message
	var ready []letter
	for _, l := range letters {
		if !d.wants(l.Sequence) || taken[l.Sequence] {
			continue
		}
		taken[l.Sequence] = true
		if _, onlyRemove := d.toRemove[l.Sequence]; onlyRemove || d.job.Discard {
			ready = append(ready, l)
		} else if m, err := d.job.copyOf(l.encoded); err != nil {
			d.giveUp(l.Label, err)
		} else {
			unsent, messages = append(unsent, l), append(messages, m)
		}
	}
	if err := d.remove(ready); err != nil {
		return err
	}

	var split pace.Split
	for len(messages) > 0 {
		n, err := d.send(ctx, messages[:split.Most(len(messages))])
		switch {
		case err == nil:
			split.Accepted(n)
			d.result.Copied += n
			if err := d.remove(unsent[:n]); err != nil {
				return err
			}
		case !failure.BadMessage(err):
			return err
		default:
			split.Refused(n)
			if n > 1 {
				continue
			}
			d.giveUp(unsent[0].Label, fmt.Errorf("the backlog queue refused it: %w", err))
		}
		unsent, messages = unsent[n:], messages[n:]
	}
	return nil
}

// send sends as many of the first messages as fit in one transfer, and tells how many it tried.
func (d *run) send(ctx context.Context, messages []*message.Message) (int, error) {
	for throttles := 0; d.Pace.Wait(ctx) == nil; throttles++ {
		n, err := d.backlog.SendSome(d.life, links.Call{Entity: d.Name}, messages)
		d.Pace.Spend(n)
		if err == nil {
			return n, nil
		}
		if failure.KindOf(err) != failure.Throttled || throttles == maxThrottles {
			return n, fmt.Errorf("sending: %w", err)
		}
		d.Log.Info("waiting, as the secondary is throttling", "queue", d.Name)
		failure.Wait(ctx, failure.Pause(err))
	}
	return 0, ctx.Err()
}

// remove completes letters that lack nothing else. One whose lock has run out stays in toRemove,
// and comes again.
func (d *run) remove(letters []letter) error {
	sequences := make([]int64, len(letters))
	for i, l := range letters {
		sequences[i], d.toRemove[l.Sequence] = l.Sequence, struct{}{}
	}
	var failed error
	for sequence, err := range d.locks.settle(sequences, reader.Complete) {
		if err == nil {
			d.result.Removed++
			delete(d.wanted, sequence)
			delete(d.toRemove, sequence)
		} else if failure.KindOf(err) != failure.LockLost {
			failed = err
		}
	}
	if failed != nil {
		return fmt.Errorf("removing %d dead letters, which another run will find again: %w", len(d.toRemove), failed)
	}
	return nil
}
