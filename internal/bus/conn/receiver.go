package conn

import (
	"context"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

// A Receiver is a receiving link under peek-lock, which brings as many messages as it is granted.
type Receiver struct {
	*baseLink
	amqp *amqp.Receiver
}

// ReceiverOptions are what a receiving link may ask for.
type ReceiverOptions struct {
	Filters []amqp.LinkFilter
	// Wait is how long the service may hold the attach back, as it does until a session is free.
	// After that it answers with [failure.ConditionTimeout].
	Wait time.Duration
}

// A RawDelivery is a message as the service encoded it, and the means to settle it on its link.
type RawDelivery struct {
	Encoded []byte
	Handle  *amqp.Message // only its DeliveryTag is of use outside go-amqp
}

// OpenReceiver opens a link with no credit, that lasts until life ends, at most.
func (d *Dialer) OpenReceiver(life context.Context, path string, o ReceiverOptions) (*Receiver, error) {
	r := &Receiver{baseLink: d.newLink(life, d.use(path), path)}
	options := &amqp.ReceiverOptions{SettlementMode: amqp.ReceiverSettleModeSecond.Ptr(), Credit: -1, Filters: o.Filters}
	if o.Wait > 0 {
		options.Properties = map[string]any{"com.microsoft:timeout": uint32(o.Wait.Milliseconds())}
	}
	failed := r.open(opening{audience: path, wait: o.Wait, mayBeWrong: true, attach: func(session *amqp.Session) (_ func(context.Context) error, err error) {
		if r.amqp, err = session.NewReceiver(context.Background(), path, options); err != nil {
			return nil, err
		}
		r.name = r.amqp.LinkName()
		return r.amqp.Close, nil
	}})
	switch {
	case failed == nil:
		return r, nil
	case o.Wait > 0 && failure.Condition(failed) == failure.ConditionTimeout: // as was asked for
		return nil, failed
	}
	return nil, r.conn.retireIfSuspect(failed)
}

// Property returns one of the properties that the service attached with.
func (r *Receiver) Property(name string) any { return r.amqp.Properties()[name] }

// Filter returns the value that the service gave one of the link's filters.
func (r *Receiver) Filter(name string) any { return r.amqp.LinkSourceFilterValue(name) }

// Grant lets n more messages come.
func (r *Receiver) Grant(n int) error { return r.amqp.IssueCredit(uint32(n)) }

// Receive waits for a message, and returns it with all others that have come. When ctx or the link
// has ended it still returns those that have. After an error that is not ctx's, the link has ended.
func (r *Receiver) Receive(ctx context.Context) (deliveries []RawDelivery, err error) {
	m := r.amqp.Prefetched()
	if m == nil {
		either, cancel := context.WithCancel(r.life)
		defer cancel()
		defer context.AfterFunc(ctx, cancel)()
		if m, err = r.amqp.Receive(either, nil); err != nil {
			m = r.amqp.Prefetched()
		}
	}
	for ; m != nil; m = r.amqp.Prefetched() {
		deliveries = append(deliveries, RawDelivery{unwrapPayload(m), m})
	}
	switch {
	case len(deliveries) > 0:
		return deliveries, nil
	case ctx.Err() != nil:
		return nil, causeOf(ctx)
	}
	r.end(r.explain(err))
	return nil, causeOf(r.life)
}

// Drain takes back the link's credit, and waits for the answer for as long as ctx lasts. Grant
// nothing after it: go-amqp does not follow the sender's count through a drain.
func (r *Receiver) Drain(ctx context.Context) error {
	return r.result(ctx, r.amqp.DrainCredit(ctx, nil)) // it writes nothing itself
}

// Settle runs one of go-amqp's ways to settle a delivery, and waits for the service's answer.
func (r *Receiver) Settle(ctx context.Context, settle func(context.Context, *amqp.Receiver) error) error {
	if r.Ended() {
		return &failure.Error{Kind: failure.Dropped, Err: &amqp.LinkError{}}
	}
	return r.result(ctx, r.conn.await(ctx, 0, func() error { return settle(context.Background(), r.amqp) }))
}

func (r *Receiver) result(ctx context.Context, err error) error {
	switch {
	case err == nil:
		r.conn.noteAccepted(r.entity)
		return nil
	case ctx.Err() != nil:
		return causeOf(ctx)
	}
	return r.conn.explain(err, r.entity)
}
