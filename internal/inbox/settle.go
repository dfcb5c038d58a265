package inbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
)

const (
	// tries bounds the requests of one settlement or renewal.
	tries = 4
	// frameRoom is how much a settlement on a link may carry. It must fit one frame, or go-amqp
	// ends the connection.
	frameRoom = 16 << 10
)

// Settle gives a message its outcome, on the side that it came from, and sets properties on it.
func (in *Inbox) Settle(ctx context.Context, m *Message, outcome reader.Outcome, properties map[string]any) error {
	r, err := in.receiptOf(m)
	if err != nil {
		return err
	}
	d := &decision{Verdict: reader.Verdict{Outcome: outcome}, receipt: r, size: uint64(outcome.Size())}
	if len(properties) > 0 {
		if err := d.carry(properties); err != nil {
			return fmt.Errorf("pairedns: invalid PropertiesToModify: %w", err)
		}
	}
	if err = r.side.use(ctx, d.settle); errors.Is(err, errStalled) {
		d.settleLater()
	}
	return err
}

// A decision is what is to become of one message.
type decision struct {
	reader.Verdict
	*receipt
	size uint64 // of what the verdict carries
}

// carry copies the properties, as the request may outlast the call, and checks that go-amqp can
// encode them, as it would otherwise end the connection.
func (d *decision) carry(properties map[string]any) error {
	carrier, err := message.FromPlain(&azservicebus.Message{ApplicationProperties: properties})
	if err != nil {
		return err
	}
	size, err := message.Size(carrier)
	d.Properties, d.size = carrier.ApplicationProperties, d.size+size
	return err
}

// Renew extends a message's lock, and sets its LockedUntil.
func (in *Inbox) Renew(ctx context.Context, m *Message) error {
	r, err := in.receiptOf(m)
	if err != nil {
		return err
	}
	var until time.Time
	err = r.side.use(ctx, func(ctx context.Context) (err error) {
		until, err = r.renew(ctx)
		return err
	})
	if err == nil {
		m.LockedUntil = &until
	}
	return err
}

func (in *Inbox) receiptOf(m *Message) (*receipt, error) {
	switch r := in.receipts.find(m); {
	case m == nil:
		return nil, errors.New("pairedns: the message is nil")
	case r == nil:
		return nil, errors.New("pairedns: the message did not come from this Receiver's ReceiveMessages; " +
			"settle it with the receiver that returned it")
	case in.options.Delete:
		return nil, errors.New("pairedns: a message received in ReceiveModeReceiveAndDelete has no lock to settle or renew")
	default:
		return r, nil
	}
}

// use runs an operation for the application, which a side that is stopping waits for.
func (s *side) use(ctx context.Context, operation func(context.Context) error) error {
	if err := cmp.Or(s.stopped(), ctx.Err()); err != nil {
		return err
	}
	if err := s.users.Enter(); err != nil {
		return err
	}
	defer s.users.Leave()
	switch err := s.unlessStalled(ctx, operation); {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case s.life.Err() != nil:
		return s.stopped()
	default:
		return fmt.Errorf("pairedns: %w", s.describe(err))
	}
}

// settle tries the link that brought the message, and then its lock token.
func (d *decision) settle(ctx context.Context) (err error) {
	if !d.tried.Swap(true) {
		defer d.link.unsettled.Leave()
		if d.size <= frameRoom {
			err = d.lock.Decide(ctx, d.Verdict)
			if err == nil || ctx.Err() != nil || failure.KindOf(err) == failure.LockLost {
				return err
			}
		}
	}
	return d.side.request(ctx, err, func(ctx context.Context) error { return d.side.reader.DecideByToken(ctx, d.lock, d.Verdict) })
}

func (r *receipt) renew(ctx context.Context) (until time.Time, err error) {
	err = r.side.request(ctx, nil, func(ctx context.Context) (err error) {
		until, err = r.side.reader.Extend(ctx, r.lock)
		return err
	})
	return until, err
}

// request makes a request of the entity's management node until it has an answer that another try
// would not change. err is that of an earlier try, if any.
func (s *side) request(ctx context.Context, err error, request func(context.Context) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.life, cancel)()
	for try := range tries {
		pause := time.Duration(try) * firstPause
		if failure.KindOf(err) == failure.Throttled {
			pause = failure.Pause(err)
		}
		if !failure.Wait(ctx, pause) {
			return ctx.Err()
		}
		if err = s.reach(ctx, err); err != nil {
			return err
		}
		err = request(ctx)
		if kind := failure.KindOf(err); kind != failure.Throttled && (!kind.Outage() || kind == failure.Blocked) {
			break
		}
	}
	return err
}

// reach waits for a connection. A side that is known to be down, or that has just timed out, is not
// awaited for long, nor again while the same dial may be going on: the caller has the other side's
// messages to get to.
func (s *side) reach(ctx context.Context, last error) error {
	s.in.mu.Lock()
	trouble := s.err
	if failure.KindOf(last) == failure.TimedOut {
		trouble = last
	}
	if trouble != nil && time.Since(s.awaited) >= s.Dialer.Timeout() {
		s.awaited = time.Now()
	}
	brief, cancel := context.WithDeadline(ctx, s.awaited.Add(patience))
	defer cancel()
	s.in.mu.Unlock()
	if trouble == nil {
		return s.Dialer.Connect(ctx, "")
	}
	err := s.Dialer.Connect(brief, "")
	if failure.KindOf(err) == failure.Abandoned {
		return trouble
	}
	s.in.mu.Lock()
	defer s.in.mu.Unlock()
	s.awaited = time.Time{}
	return err
}

// dispose settles a message that the application will not see.
func (r *receipt) dispose(outcome reader.Outcome) {
	(&decision{Verdict: reader.Verdict{Outcome: outcome}, receipt: r}).settleLater()
}

// settleLater settles in the background. If that fails, the message comes again.
func (d *decision) settleLater() {
	if s := d.side; s.users.Enter() == nil {
		s.work.Go(func() { _ = d.settleAndLeave() })
	}
}

// settleAndLeave settles for a user of the side that has no context of its own.
func (d *decision) settleAndLeave() error {
	defer d.side.users.Leave()
	ctx, cancel := context.WithTimeout(d.side.life, longestWait)
	defer cancel()
	return d.settle(ctx)
}

// deleteAll completes a batch whose sides have been entered, once for each message. The batch is
// handed over however that ends, as a message whose completion went unanswered may be gone.
func deleteAll(ctx context.Context, batch []arrival) {
	var finished atomic.Int32
	done := make(chan struct{})
	for _, a := range batch {
		a.message.LockToken, a.message.LockedUntil = [16]byte{}, nil
		d, s := &decision{Verdict: reader.Verdict{Outcome: reader.Complete}, receipt: a.receipt}, a.receipt.side
		s.work.Go(func() {
			if err := d.settleAndLeave(); err != nil {
				s.Log.Warn("pairedns: a received message may not have been deleted, and may come again", "cause", err)
			}
			if int(finished.Add(1)) == len(batch) {
				close(done)
			}
		})
	}
	select {
	case <-done:
	case <-time.After(stall):
	case <-ctx.Done():
	}
}
