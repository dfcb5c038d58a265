package reader

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
)

// This file serves an application's receiver, which settles one message at a time, within its
// caller's context, and decides for itself what to try again.

var errNoExpiry = &failure.Error{Kind: failure.Failed, Err: errors.New("the answer to a renewal names no time")}

// Size is the length of an outcome's texts.
func (o Outcome) Size() int { return len(o.reason) + len(o.description) }

// Token is the lock token.
func (l Lock) Token() amqp.UUID { return l.token }

// Tag is the tag of the delivery that brought the lock.
func (l Lock) Tag() []byte { return l.delivery.DeliveryTag }

// Release gives a message back, which unlike abandoning it leaves its delivery count alone. Only
// the link that brought it can.
func (l Lock) Release(ctx context.Context) error {
	return l.link.Settle(ctx, func(ctx context.Context, link *amqp.Receiver) error { return link.ReleaseMessage(ctx, l.delivery) })
}

// SettleByToken settles a message that any link of any connection brought. One of a session needs
// that session's link to be up.
func (r *Reader) SettleByToken(ctx context.Context, l Lock, d Disposition) (err error) {
	const operation = "update-disposition"
	arguments := d.arguments()
	arguments["lock-tokens"] = []amqp.UUID{l.token}
	if l.session != nil {
		_, err = l.session.manage(ctx, conn.Request{Operation: operation, Arguments: arguments})
	} else {
		_, err = r.manage(ctx, operation, arguments)
	}
	return err
}

// Extend renews one lock, or its session's, and returns when it now runs out.
func (r *Reader) Extend(ctx context.Context, l Lock) (time.Time, error) {
	if l.session != nil {
		return l.session.Extend(ctx)
	}
	result, err := r.manage(ctx, "renew-lock", map[string]any{"lock-tokens": []amqp.UUID{l.token}})
	if err != nil {
		return time.Time{}, err
	}
	expirations, _ := result["expirations"].([]time.Time)
	if len(expirations) == 0 {
		return time.Time{}, errNoExpiry
	}
	return expirations[0], nil
}
