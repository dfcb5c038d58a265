package inbox

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
)

// This file is ReceiveModeReceiveAndDelete. A message is received under lock, and completed as it is
// handed over. It is handed over however that ends, as one whose completion went unanswered may be gone.

// deleteForHandler settles as a handler's result would. The channel tells whether that worked.
func (p *processor) deleteForHandler(d lockedMessage, lockEnds time.Time) <-chan bool {
	hideLock(d.message)
	deleted, answered := make(chan bool, 1), make(chan struct{})
	p.running.Go(func() {
		defer close(answered)
		deleted <- p.settle(d, reader.Complete, before(lockEnds))
	})
	awaitDeletion(context.Background(), answered)
	return deleted
}

// deleteForCall takes a batch whose sides have been entered, once for each message.
func deleteForCall(ctx context.Context, batch []lockedMessage) {
	var finished atomic.Int32
	answered := make(chan struct{})
	for _, m := range batch {
		hideLock(m.message)
		d, s := m.origin.settlement(reader.Complete), m.origin.side
		s.work.Go(func() {
			if err := d.settleAndLeave(); err != nil {
				s.Log.Warn("pairedns: a received message may not have been deleted, and may come again", "cause", err)
			}
			if int(finished.Add(1)) == len(batch) {
				close(answered)
			}
		})
	}
	awaitDeletion(ctx, answered)
}

// awaitDeletion does not wait for a slow answer, so that a side in trouble keeps nobody from the other.
func awaitDeletion(ctx context.Context, answered <-chan struct{}) {
	select {
	case <-answered:
	case <-time.After(stall):
	case <-ctx.Done():
	}
}

// hideLock makes a message look as one does that the service deleted as it sent it.
func hideLock(m *Message) { m.LockToken, m.LockedUntil = [16]byte{}, nil }
