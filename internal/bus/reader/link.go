package reader

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
)

// A Lock is the claim to one received message.
type Lock struct {
	token    amqp.UUID
	link     *conn.Receiver // nil for a message that was recalled
	delivery *amqp.Message
	session  *Session // nil unless the message is locked by its session
}

// LockOf returns the lock that has a token.
func LockOf(token amqp.UUID) Lock { return Lock{token: token} }

// TokenOf returns the lock token that a delivery tag stands for, in the byte order of a .NET GUID.
func TokenOf(tag []byte) (token amqp.UUID, ok bool) {
	if len(tag) != len(token) {
		return token, false
	}
	t := amqp.UUID(tag)
	t[0], t[1], t[2], t[3], t[4], t[5], t[6], t[7] = t[3], t[2], t[1], t[0], t[5], t[4], t[7], t[6]
	return t, true
}

// ByToken returns the lock as a request to the management node names it. That is the one way left
// once a settlement on the link has failed, or the link has gone.
func (l Lock) ByToken() Lock { return LockOf(l.token) }

// A Delivery is a locked message, as the service encoded it.
type Delivery struct {
	Lock    Lock
	Encoded []byte
}

// A ReceiveLink streams a queue's messages, as far as it has been granted credit.
type ReceiveLink struct {
	reader   *Reader
	receiver *conn.Receiver
	session  *Session // nil unless the link has locked one
}

// Attach opens a link with no credit.
func (r *Reader) Attach() (*ReceiveLink, error) {
	l, err := r.attach(r.life, conn.ReceiverOptions{})
	if err == nil {
		r.latest.Store(l.receiver)
	}
	return l, err
}

// attach opens a link that lasts until life ends, at most.
func (r *Reader) attach(life context.Context, options conn.ReceiverOptions) (*ReceiveLink, error) {
	receiver, err := r.dialer.OpenReceiver(life, r.path, options)
	if err != nil {
		return nil, err
	}
	return &ReceiveLink{reader: r, receiver: receiver}, nil
}

// SizeLimit attaches a sender to learn the largest message that the queue takes, which shows the
// namespace's tier. It sends nothing, but needs the Send right.
func (r *Reader) SizeLimit() (uint64, error) {
	life, end := context.WithCancel(r.life)
	defer end()
	sender, err := r.dialer.OpenSender(life, r.path)
	if err != nil {
		return 0, err
	}
	limit, _ := sender.Limits()
	return limit, nil
}

// Grant lets n more messages come.
func (l *ReceiveLink) Grant(n int) error { return l.receiver.Grant(n) }

// Receive waits for a message, and returns it with all others that have come. When ctx has
// ended it still returns those that have.
func (l *ReceiveLink) Receive(ctx context.Context) ([]Delivery, error) {
	received, err := l.receiver.Receive(ctx)
	deliveries := make([]Delivery, len(received))
	for i, d := range received {
		token, ok := TokenOf(d.Handle.DeliveryTag)
		if !ok {
			return nil, &failure.Error{Kind: failure.Failed, Err: errors.New("a delivery has no lock token")}
		}
		deliveries[i] = Delivery{Lock{token, l.receiver, d.Handle, l.session}, d.Encoded}
	}
	return deliveries, err
}

// DrainWait is how long a drain's answer is waited for. The service has been seen to give it
// minutes late, or never. One that works answers within a round trip.
const DrainWait = time.Second

// Drain takes back the link's credit. Once it returns, whatever was on its way has come. If the
// service does not answer it closes the link, which has the same effect. Grant nothing after it.
func (l *ReceiveLink) Drain() error {
	brief, cancel := context.WithTimeout(l.reader.life, DrainWait)
	defer cancel()
	if err := l.RevokeCredit(brief); brief.Err() == nil {
		return err
	}
	return l.Close()
}

// RevokeCredit is a drain that waits for its answer for as long as ctx lasts, and leaves the link open.
func (l *ReceiveLink) RevokeCredit(ctx context.Context) error { return l.receiver.Drain(ctx) }

// Close detaches the link. The locks that came by it can still be settled.
func (l *ReceiveLink) Close() error { return l.receiver.Close(l.reader.life) }
