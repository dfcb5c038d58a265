package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/inbox"
)

// The SDK's limit on one call, and its default for TimeAfterFirstMessage.
const (
	maxReceive    = 5000
	defaultLinger = 20 * time.Millisecond
)

// A Side is one of the two namespaces that a [Receiver] reads.
type Side string

// The sides.
const (
	SidePrimary   Side = "primary"
	SideSecondary Side = "secondary"
)

var sides = [...]Side{SidePrimary, SideSecondary}

// A Receiver reads a queue or subscription on the primary and its standby on the secondary, both
// at all times. Its methods have the signatures of the SDK's receiver, and its errors carry the
// SDK's codes. It is safe for concurrent use.
//
// A side that is dead, silent or missing delays nothing. It is logged to [slog.Default], shown by
// [Receiver.Err], and tried again for as long as the application keeps receiving.
//
// Order is kept within a side, not between the two, and a message that reached both namespaces is
// received from both.
//
// Most consumers need only [Receiver.Process], or [Receiver.ProcessSessions] for an entity that
// requires sessions.
type Receiver struct {
	inbox     *inbox.Inbox
	factories [len(sides)]*Factory // the secondary may be nil
	newPlain  func(*azservicebus.Client) (*azservicebus.Receiver, error)
}

// NewReceiverForQueue returns a receiver of the queue of that name on both namespaces. It does no
// I/O, and needs no pairing. All Receivers of a factory share a connection, which opens at the
// first call. It needs only the Listen right on each namespace. If secondary is nil it reads the
// primary alone. options may be nil.
//
// In ReceiveModeReceiveAndDelete, messages are received under lock and deleted as they are handed
// over, so that none is lost to a cancelled call or to Close. One whose deletion fails, as when
// its side dies just then, is handed over all the same and comes again.
func NewReceiverForQueue(primary, secondary *Factory, queue string, options *azservicebus.ReceiverOptions) (*Receiver, error) {
	if err := checkSides(primary, secondary); err != nil {
		return nil, err
	}
	queue, err := receivedPath(queue, primary)
	if err != nil {
		return nil, fmt.Errorf("pairedns: queue: %w", err)
	}
	o := orZero(options)
	return newReceiver(primary, secondary, queue, o, func(c *azservicebus.Client) (*azservicebus.Receiver, error) {
		return c.NewReceiverForQueue(queue, &o)
	})
}

// NewReceiverForSubscription is [NewReceiverForQueue] for a topic's subscription.
func NewReceiverForSubscription(primary, secondary *Factory, topic, subscription string, options *azservicebus.ReceiverOptions) (*Receiver, error) {
	if err := checkSides(primary, secondary); err != nil {
		return nil, err
	}
	topic, err := receivedPath(topic, primary)
	if err != nil {
		return nil, fmt.Errorf("pairedns: topic: %w", err)
	}
	if strings.Contains(subscription, "/") {
		return nil, errors.New("pairedns: subscription: the name contains '/'; give it without its topic")
	}
	if err := names.Check(subscription); err != nil {
		return nil, fmt.Errorf("pairedns: subscription: %w", err)
	}
	o := orZero(options)
	return newReceiver(primary, secondary, topic+"/Subscriptions/"+subscription, o, func(c *azservicebus.Client) (*azservicebus.Receiver, error) {
		return c.NewReceiverForSubscription(topic, subscription, &o)
	})
}

func checkSides(primary, secondary *Factory) error {
	switch {
	case primary == nil || primary.ns.Gate == nil:
		return errors.New("pairedns: primary is nil, or was not made by a constructor")
	case secondary == nil:
		return primary.Err()
	case secondary.ns.Gate == nil:
		return errors.New("pairedns: secondary was not made by a constructor")
	}
	if host := primary.ns.Endpoint.Host(); host == secondary.ns.Endpoint.Host() {
		return fmt.Errorf("pairedns: secondary is the primary's own namespace, %s", host)
	}
	return cmp.Or(primary.Err(), secondary.Err())
}

// receivedPath takes the names that a sender does.
func receivedPath(name string, primary *Factory) (string, error) {
	key := strings.TrimSuffix(names.Key(name), "/")
	if strings.HasSuffix(key, "/$deadletterqueue") {
		return "", errors.New("the name is a dead-letter queue; give its entity, and set ReceiverOptions.SubQueue")
	}
	if _, _, ok := names.CutSubscription(key); ok {
		return "", errors.New("the name is a subscription; give NewReceiverForSubscription its topic and its own name")
	}
	return names.Entity(name, primary.ns.Endpoint.Host())
}

func newReceiver(primary, secondary *Factory, path string, o azservicebus.ReceiverOptions,
	newPlain func(*azservicebus.Client) (*azservicebus.Receiver, error),
) (*Receiver, error) {
	switch o.SubQueue {
	case 0:
	case azservicebus.SubQueueDeadLetter:
		path = reader.DeadLetterPath(path)
	case azservicebus.SubQueueTransfer:
		path = reader.DeadLetterPath(path + "/$Transfer")
	default:
		return nil, fmt.Errorf("pairedns: SubQueue is %d, which names no sub-queue", o.SubQueue)
	}
	deletes := o.ReceiveMode == azservicebus.ReceiveModeReceiveAndDelete
	if !deletes && o.ReceiveMode != azservicebus.ReceiveModePeekLock {
		return nil, fmt.Errorf("pairedns: ReceiveMode is %d, which is neither peek-lock nor receive-and-delete", o.ReceiveMode)
	}
	r := &Receiver{factories: [...]*Factory{primary, secondary}, newPlain: newPlain}
	var sources [len(sides)]inbox.Source
	for i, f := range r.factories {
		if f == nil {
			sources[i] = inbox.NoSecondary()
			continue
		}
		sources[i] = inbox.Source{
			Name: "the " + string(sides[i]), Dialer: f.receiving, Gate: f.ns.Gate, Life: f.ns.Life,
			Log: slog.Default().With("side", string(sides[i]), "namespace", f.ns.Endpoint.Host(), "entity", path),
		}
	}
	r.inbox = inbox.New(inbox.Options{Path: path, DeadLetters: o.SubQueue != 0, Delete: deletes, Discard: IsPing}, sources)
	return r, nil
}

// ReceiveMessages waits until either side has a message, and returns up to maxMessages of those
// that come within options.TimeAfterFirstMessage, which defaults to 20 ms. If ctx ends first it
// returns those that it has, or else an error that Is the context's. It never returns a ping, nor
// an empty batch without an error. Concurrent calls are served one after another.
//
// It fails only when both sides have failed during the call, and may be called again at once.
//
// A message that comes between calls is released, which leaves its delivery count as it was. It is
// first kept for the next call, for about 750 ms, if a call asked for it or has just returned others.
func (r *Receiver) ReceiveMessages(ctx context.Context, maxMessages int, options *azservicebus.ReceiveMessagesOptions) ([]*azservicebus.ReceivedMessage, error) {
	if maxMessages < 1 || maxMessages > maxReceive {
		return nil, fmt.Errorf("pairedns: maxMessages is %d, and must be from 1 to %d", maxMessages, maxReceive)
	}
	return r.inbox.Receive(ctx, maxMessages, cmp.Or(max(orZero(options).TimeAfterFirstMessage, 0), defaultLinger))
}

// CompleteMessage deletes a message from the side that it came from.
//
// Like the other ways to settle, it works after that side has reconnected, while the lock lasts. A
// message that this Receiver did not return needs only its LockToken, and is tried on both sides.
//
// If the side is down it fails within seconds, and the message comes again once the side is back.
// So that a silent side does not keep a consumer from the other's messages, it fails after half a
// second of silence if the other side is delivering, with the SDK's CodeTimeout, and the settlement
// goes on in the background.
func (r *Receiver) CompleteMessage(ctx context.Context, message *azservicebus.ReceivedMessage, _ *azservicebus.CompleteMessageOptions) error {
	return r.inbox.Settle(ctx, message, reader.Complete, nil)
}

// AbandonMessage makes a message available again on its side, and raises its delivery count.
func (r *Receiver) AbandonMessage(ctx context.Context, message *azservicebus.ReceivedMessage, options *azservicebus.AbandonMessageOptions) error {
	return r.inbox.Settle(ctx, message, reader.Abandon, orZero(options).PropertiesToModify)
}

// DeferMessage sets a message aside on its side. To get it back, keep [Receiver.SideOf] with its
// sequence number, and use [Receiver.NewSideReceiver].
func (r *Receiver) DeferMessage(ctx context.Context, message *azservicebus.ReceivedMessage, options *azservicebus.DeferMessageOptions) error {
	return r.inbox.Settle(ctx, message, reader.Defer, orZero(options).PropertiesToModify)
}

// DeadLetterMessage moves a message to the dead-letter queue on its side.
func (r *Receiver) DeadLetterMessage(ctx context.Context, message *azservicebus.ReceivedMessage, options *azservicebus.DeadLetterOptions) error {
	o := orZero(options)
	return r.inbox.Settle(ctx, message, reader.DeadLetter(orZero(o.Reason), orZero(o.ErrorDescription)), o.PropertiesToModify)
}

// RenewMessageLock extends a message's lock, and sets its LockedUntil.
func (r *Receiver) RenewMessageLock(ctx context.Context, message *azservicebus.ReceivedMessage, _ *azservicebus.RenewMessageLockOptions) error {
	return r.inbox.Renew(ctx, message)
}

// SideOf tells which side a message came from, before or after it is settled. It is empty for a
// message that this Receiver did not return.
func (r *Receiver) SideOf(message *azservicebus.ReceivedMessage) Side {
	if i, ok := r.inbox.Source(message); ok {
		return sides[i]
	}
	return ""
}

// NewSideReceiver returns a plain SDK receiver of one side, with this Receiver's entity and
// options, for PeekMessages and ReceiveDeferredMessages: each side has sequence numbers of its
// own. It comes from that side's [Factory.Client]. Settle its messages with it, and close it.
func (r *Receiver) NewSideReceiver(side Side) (*azservicebus.Receiver, error) {
	i, err := side.index()
	if err != nil {
		return nil, err
	}
	if r.factories[i] == nil {
		return nil, r.inbox.Err(i)
	}
	if err := r.factories[i].Err(); err != nil {
		return nil, err
	}
	return r.newPlain(r.factories[i].client)
}

// Err tells why a side is not being read, as last seen. It is nil while the side works, and until
// it has been tried. It does no I/O. A standby that is missing, or that the Receiver has no
// secondary for, gives the SDK's CodeNotFound.
func (r *Receiver) Err(side Side) error {
	i, err := side.index()
	if err != nil {
		return err
	}
	return r.inbox.Err(i)
}

// Close ends calls to ReceiveMessages with [ErrClosed], releases the messages that were not handed
// over, lets settlements in flight finish, and closes the Receiver's links. If ctx ends
// first it cuts them off, and returns the context's error. It may be called again. The factories stay
// open. Closing or faulting one of those ends its side alone.
//
// Close cancels running handlers, whose messages come again. To let them finish, end the context
// of [Receiver.Process] and wait for it to return first.
func (r *Receiver) Close(ctx context.Context) error {
	if err := r.inbox.Close(ctx, closedError{"the receiver"}); err != nil {
		return fmt.Errorf("pairedns: closing the receiver: %w", err)
	}
	return nil
}

func (s Side) index() (int, error) {
	if i := slices.Index(sides[:], s); i >= 0 {
		return i, nil
	}
	return 0, fmt.Errorf("pairedns: the side %q is neither %q nor %q", s, SidePrimary, SideSecondary)
}

func orZero[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
