package deadletter

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
)

// An intake takes hold of each dead letter as it comes, so that its lock is renewed while the run
// is still busy with earlier ones.
type intake struct {
	link    *reader.ReceiveLink
	arrived chan letter // closed when the link gives no more
	err     error       // why; set before that
	cancel  context.CancelFunc
}

// startIntake is for a link that never has more credit than maxCredit.
func startIntake(life context.Context, link *reader.ReceiveLink, locks *locks, maxCredit int) *intake {
	ctx, cancel := context.WithCancel(life)
	in := &intake{link: link, arrived: make(chan letter, maxCredit), cancel: cancel}
	go func() {
		defer close(in.arrived)
		for in.err == nil {
			var deliveries []reader.Delivery
			deliveries, in.err = link.Receive(ctx)
			for _, delivery := range deliveries {
				in.arrived <- locks.hold(delivery)
			}
		}
	}()
	return in
}

// next waits for a letter, and returns it with all others that have come. It returns nothing, and
// no error, when its patience runs out.
func (in *intake) next(ctx context.Context, patience time.Duration) (letters []letter, err error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(patience):
		return nil, nil
	case first, open := <-in.arrived:
		if !open {
			return nil, in.err
		}
		for letters = append(letters, first); len(in.arrived) > 0; {
			letters = append(letters, <-in.arrived)
		}
		return letters, ctx.Err()
	}
}

// stop returns once whatever was on its way is held, so that none stays locked.
func (in *intake) stop() error {
	err := in.link.Drain()
	in.cancel()
	for range in.arrived { // they are held, and that is all that is left to do
	}
	return err
}
