package inbox

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/inbox/inboxplan"
)

// frameRoom is how much a settlement on a link may carry. It must fit one frame, or go-amqp ends the
// connection. This is a quarter of a frame, which leaves room for the encoding.
const frameRoom = 16 << 10

// Settle gives a message its outcome, on the side that it came from, and sets properties on it.
func (in *Inbox) Settle(ctx context.Context, m *Message, outcome reader.Outcome, properties map[string]any) error {
	d := &settlement{Disposition: reader.Disposition{Outcome: outcome}, size: uint64(outcome.Size())}
	if len(properties) > 0 {
		if err := d.carry(properties); err != nil {
			return fmt.Errorf("pairedns: invalid PropertiesToModify: %w", err)
		}
	}
	var err error
	if d.origin, err = in.originOf(m); err != nil {
		return err
	}
	if d.origin != nil {
		return d.settleForCaller(ctx)
	}
	return in.onEitherSide(ctx, m, func(ctx context.Context, r *origin) error {
		onSide := &settlement{Disposition: d.Disposition, origin: r, size: d.size}
		return onSide.settleForCaller(ctx)
	})
}

// settleForCaller marks the message as settled by the application, unless the settlement fails for good.
func (d *settlement) settleForCaller(ctx context.Context) error {
	d.appSettlements.Add(1)
	err := d.side.use(ctx, d.settle)
	if errors.Is(err, errStalled) {
		d.settleLater()
	} else if err != nil {
		d.appSettlements.Add(-1)
	}
	return err
}

// A settlement is what is to become of one message.
type settlement struct {
	reader.Disposition
	*origin
	size uint64 // of what the disposition carries
}

func (r *origin) settlement(outcome reader.Outcome) *settlement {
	return &settlement{Disposition: reader.Disposition{Outcome: outcome}, origin: r, size: uint64(outcome.Size())}
}

// carry copies the properties, as the request may outlast the call, and checks that go-amqp can
// encode them, as it would otherwise end the connection.
func (d *settlement) carry(properties map[string]any) error {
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
	r, err := in.originOf(m)
	if err != nil {
		return err
	}
	var until atomic.Pointer[time.Time]
	renew := func(ctx context.Context, r *origin) error {
		return r.side.use(ctx, func(ctx context.Context) error {
			renewed, err := r.renew(ctx)
			if err == nil {
				until.Store(&renewed)
			}
			return err
		})
	}
	if r != nil {
		err = renew(ctx, r)
	} else {
		err = in.onEitherSide(ctx, m, renew)
	}
	if err == nil {
		m.LockedUntil = until.Load()
	}
	return err
}

// originOf fails for a message that has no lock. The origin is nil if this inbox did not take the lock.
func (in *Inbox) originOf(m *Message) (*origin, error) {
	r := in.origins.find(m)
	switch {
	case m == nil:
		return nil, errors.New("pairedns: the message is nil")
	case in.options.Delete:
		return nil, errors.New("pairedns: a message received in ReceiveModeReceiveAndDelete has no lock to settle or renew")
	case r == nil && m.LockToken == [16]byte{}:
		return nil, errors.New("pairedns: the message has no LockToken, as when it was peeked")
	}
	return r, nil
}

// onEitherSide tries both sides at once for a lock that this inbox did not take. Only one can know the token.
func (in *Inbox) onEitherSide(ctx context.Context, m *Message, operation func(context.Context, *origin) error) error {
	in.tell(in.start)
	ctx, found := context.WithCancel(ctx)
	defer found()
	var errs [inboxplan.Sides]error
	var attempts sync.WaitGroup
	for i, s := range in.sides {
		r := newOrigin(s, nil, reader.LockOf(m.LockToken))
		r.tried.Store(true)
		attempts.Go(func() {
			errs[i] = operation(ctx, r)
			if errs[i] == nil {
				found()
			}
		})
	}
	attempts.Wait()
	return slices.MaxFunc(errs[:], func(a, b error) int { return rank(a) - rank(b) })
}

// rank orders the sides' answers about a token. A side that could not say may be the one with the lock.
func rank(err error) int {
	switch kind := failure.KindOf(err); {
	case err == nil:
		return 3
	case kind == failure.Missing:
		return 0
	case kind == failure.LockLost:
		return 1
	}
	return 2
}

// settle succeeds and does nothing if the message has been settled, in whatever way, as the SDK does.
func (d *settlement) settle(ctx context.Context) error {
	select {
	case d.settling <- struct{}{}:
		defer func() { <-d.settling }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if d.settled {
		return nil
	}
	err := d.send(ctx)
	d.settled = err == nil
	return err
}

// send tries the link that brought the message, and then its lock token.
func (d *settlement) send(ctx context.Context) (err error) {
	if d.takeLink() {
		defer d.leaveLink()
		if d.size <= frameRoom {
			err = d.lock.Settle(ctx, d.Disposition)
			if err == nil || ctx.Err() != nil || failure.KindOf(err) == failure.LockLost {
				return err
			}
		}
	}
	return d.side.request(ctx, err, func(ctx context.Context) error { return d.side.reader.SettleByToken(ctx, d.lock, d.Disposition) })
}

func (r *origin) renew(ctx context.Context) (until time.Time, err error) {
	err = r.side.request(ctx, nil, func(ctx context.Context) (err error) {
		until, err = r.side.reader.Extend(ctx, r.lock)
		return err
	})
	return until, err
}

// dispose settles a message that the application will not see.
func (r *origin) dispose(outcome reader.Outcome) {
	if r.side.in.options.DeadLetters && outcome != reader.Complete { // a dead letter cannot be dead-lettered
		r.skipLink()
		return
	}
	r.settlement(outcome).settleLater()
}

// settleLater settles in the background. If that fails, the message comes again.
func (d *settlement) settleLater() {
	if s := d.side; s.users.Enter() == nil {
		s.work.Go(func() { _ = d.settleAndLeave() })
	}
}

// settleAndLeave settles for a user of the side that has no context of its own.
func (d *settlement) settleAndLeave() error {
	defer d.side.users.Leave()
	defer d.skipLink() // if it ended before it could try the link
	ctx, cancel := context.WithTimeout(d.side.life, longestWait)
	defer cancel()
	return d.settle(ctx)
}
