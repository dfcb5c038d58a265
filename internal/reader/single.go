package reader

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

// This file serves an application's receiver, which settles one message at a time, within its
// caller's context, and decides for itself what to try again.

// Size is the length of an outcome's texts.
func (o Outcome) Size() int { return len(o.reason) + len(o.description) }

// Token is the lock token.
func (l Lock) Token() amqp.UUID { return l.token }

// Tag is the tag of the delivery that brought the lock.
func (l Lock) Tag() []byte { return l.delivery.DeliveryTag }

// GiveBack releases a message, which unlike abandoning it leaves its delivery count alone. Only
// the link that brought it can.
func (l Lock) GiveBack(ctx context.Context) error {
	return l.link.Settle(ctx, func(ctx context.Context, link *amqp.Receiver) error { return link.ReleaseMessage(ctx, l.delivery) })
}

// DecideByToken settles a message that any link of any connection brought.
func (r *Reader) DecideByToken(ctx context.Context, l Lock, v Verdict) error {
	arguments := v.arguments()
	arguments["lock-tokens"] = []amqp.UUID{l.token}
	_, err := r.manage(ctx, "update-disposition", arguments)
	return err
}

// Extend renews one lock, and returns when it now runs out.
func (r *Reader) Extend(ctx context.Context, l Lock) (time.Time, error) {
	result, err := r.manage(ctx, "renew-lock", map[string]any{"lock-tokens": []amqp.UUID{l.token}})
	if err != nil {
		return time.Time{}, err
	}
	expirations, _ := result["expirations"].([]time.Time)
	if len(expirations) == 0 {
		return time.Time{}, &failure.Error{Kind: failure.Failed, Err: errors.New("the answer to a renewal names no time")}
	}
	return expirations[0], nil
}
