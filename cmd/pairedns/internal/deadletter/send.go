package deadletter

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
)

// maxThrottles is how many spells of throttling in a row a send sits out.
const maxThrottles = 6

// putBack sends copies of the letters to the backlog queue, and removes those that it accepts.
func (d *redrive) putBack(ctx context.Context, letters []letter) error {
	var unsent []letter
	var messages []*message.Message
	var again []letter
	for _, l := range letters {
		if _, copied := d.copied[l.Sequence]; copied {
			again = append(again, l)
		} else if m, err := asParked(l.encoded); err != nil {
			d.giveUp(l.Label, err)
		} else {
			unsent, messages = append(unsent, l), append(messages, m)
		}
	}
	if err := d.remove(again); err != nil {
		return err
	}

	for most := len(messages); len(messages) > 0; {
		n, err := d.send(ctx, messages[:min(most, len(messages))])
		switch {
		case err == nil:
			d.Redriven += n
			if err := d.remove(unsent[:n]); err != nil {
				return err
			}
		case !failure.BadMessage(err):
			return err
		case n > 1: // find the one at fault; a partitioned queue may also want them one by one
			most = 1
			continue
		default:
			d.giveUp(unsent[0].Label, fmt.Errorf("the backlog queue refused it: %w", err))
		}
		unsent, messages = unsent[n:], messages[n:]
	}
	return nil
}

// send sends as many of the first messages as fit in one transfer, and tells how many it tried.
func (d *redrive) send(ctx context.Context, messages []*message.Message) (int, error) {
	for throttles := 0; ctx.Err() == nil; throttles++ {
		n, err := d.backlog.SendSome(d.life, links.Call{Entity: d.Name}, messages)
		if err == nil {
			return n, nil
		}
		if failure.KindOf(err) != failure.Throttled || throttles == maxThrottles {
			return n, fmt.Errorf("sending: %w", err)
		}
		failure.Wait(ctx, failure.ThrottlePause)
	}
	return 0, ctx.Err()
}

// remove completes letters whose copies have been accepted. If a lock has run out they all stay
// wanted, as it is not known which will come again.
func (d *redrive) remove(letters []letter) error {
	sequences := make([]int64, len(letters))
	for i, l := range letters {
		sequences[i], d.copied[l.Sequence] = l.Sequence, struct{}{}
	}
	err := d.locks.complete(sequences)
	if failure.KindOf(err) == failure.LockLost {
		return nil
	}
	if err != nil {
		return fmt.Errorf("removing %d that were put back, which another redrive may repeat: %w", len(letters), err)
	}
	for _, sequence := range sequences {
		delete(d.wanted, sequence)
		delete(d.copied, sequence)
	}
	return nil
}
