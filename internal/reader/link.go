package reader

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/go-amqp"
)

// A Lock is the hold on one received message.
type Lock struct {
	token    amqp.UUID
	link     *amqp.Receiver // nil for a message that was recalled
	delivery *amqp.Message
}

// ByToken returns the lock as a request to the management node names it. That is the one way left
// once a settlement on the link has failed, or the link has gone.
func (l Lock) ByToken() Lock { return Lock{token: l.token} }

// A Delivery is a locked message, as the service encoded it.
type Delivery struct {
	Lock    Lock
	Encoded []byte
}

// A Link streams a queue's messages, as far as it has been granted credit.
type Link struct {
	reader   *Reader
	session  *amqp.Session
	receiver *amqp.Receiver
}

// Attach opens a link with no credit.
func (r *Reader) Attach() (*Link, error) { return r.attach(nil) }

func (r *Reader) attach(filters []amqp.LinkFilter) (*Link, error) {
	l := &Link{reader: r}
	err := r.bounded(func(ctx context.Context) (err error) {
		if l.session, err = r.conn.NewSession(ctx, nil); err != nil {
			return err
		}
		l.receiver, err = l.session.NewReceiver(ctx, r.path, &amqp.ReceiverOptions{
			SettlementMode: amqp.ReceiverSettleModeSecond.Ptr(), Credit: -1, Filters: filters,
		})
		if err != nil {
			_ = l.session.Close(ctx) // the attach's error is the one to report
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	r.linkName.Store(new(l.receiver.LinkName()))
	return l, nil
}

// SizeLimit attaches a sender to learn the largest message that the queue takes, which shows the
// namespace's tier. It sends nothing, but needs the Send right.
func (r *Reader) SizeLimit() (limit uint64, err error) {
	err = r.bounded(func(ctx context.Context) error {
		session, err := r.conn.NewSession(ctx, nil)
		if err != nil {
			return err
		}
		sender, err := session.NewSender(ctx, r.path, nil)
		if err == nil {
			limit = sender.MaxMessageSize()
		}
		_ = session.Close(ctx) // trouble with the connection shows in the next request
		return err
	})
	return limit, err
}

// Grant lets n more messages come.
func (l *Link) Grant(n int) error { return l.receiver.IssueCredit(uint32(n)) }

// Receive waits for a message, and returns it with all others that have come. When ctx has
// ended it still returns those that have.
func (l *Link) Receive(ctx context.Context) (deliveries []Delivery, err error) {
	m, err := l.receiver.Receive(ctx, nil)
	if err != nil {
		m = l.receiver.Prefetched()
	}
	if m == nil {
		return nil, l.reader.explain(err)
	}
	for ; m != nil; m = l.receiver.Prefetched() {
		if len(m.DeliveryTag) != len(amqp.UUID{}) {
			return nil, errors.New("a delivery has no lock token")
		}
		// The tag is the token in the byte order of a .NET GUID.
		t := amqp.UUID(m.DeliveryTag)
		t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7] = t[3], t[2], t[1], t[0], t[5], t[4], t[7], t[6]
		deliveries = append(deliveries, Delivery{Lock{t, l.receiver, m}, unseal(m)})
	}
	return deliveries, nil
}

// drainPatience is how long a drain's answer is waited for. The service has been seen to give it
// minutes late, or never.
const drainPatience = time.Second

// Drain takes back the link's credit. Once it returns, whatever was on its way has come. If the
// service does not answer it closes the link, which has the same effect.
// Grant nothing after it: go-amqp does not follow the sender's count through a drain.
func (l *Link) Drain() error {
	return l.reader.within(drainPatience+l.reader.timeout/2, func(ctx context.Context) error {
		patience, cancel := context.WithTimeout(ctx, drainPatience)
		defer cancel()
		if err := l.receiver.DrainCredit(patience, nil); patience.Err() == nil {
			return err
		}
		return l.receiver.Close(ctx)
	})
}

// Close detaches the link. The locks that came by it can still be settled.
func (l *Link) Close() error {
	return l.reader.bounded(func(ctx context.Context) error {
		return errors.Join(l.receiver.Close(ctx), l.session.Close(ctx))
	})
}
