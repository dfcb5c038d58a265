package reader

import (
	"context"
	"errors"
	"sync"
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
func (l Lock) GiveBack(ctx context.Context) error { return l.link.ReleaseMessage(ctx, l.delivery) }

// DecideByToken settles a message that any link of any connection brought.
func (r *Reader) DecideByToken(l Lock, v Verdict) error {
	arguments := v.arguments()
	arguments["lock-tokens"] = []amqp.UUID{l.token}
	_, err := r.manage("update-disposition", arguments)
	return err
}

// Extend renews one lock, and returns when it now runs out.
func (r *Reader) Extend(l Lock) (time.Time, error) {
	result, err := r.manage("renew-lock", map[string]any{"lock-tokens": []amqp.UUID{l.token}})
	if err != nil {
		return time.Time{}, err
	}
	expirations, _ := result["expirations"].([]time.Time)
	if len(expirations) == 0 {
		return time.Time{}, &failure.Error{Kind: failure.Failed, Err: errors.New("the answer to a renewal names no time")}
	}
	return expirations[0], nil
}

// Revoke is a drain that the caller may stop waiting for, at no cost to the connection.
func (l *Link) Revoke(ctx context.Context) error { return l.receiver.DrainCredit(ctx, nil) }

// Heard tells when the peer last sent anything.
func (r *Reader) Heard() time.Time {
	quiet, _ := r.socket.Quiet()
	return time.Now().Add(-quiet)
}

// Ended reports whether the connection is gone.
func (r *Reader) Ended() bool {
	select {
	case <-r.conn.Done():
		return true
	default:
		return r.life.Err() != nil
	}
}

// Watch returns once the connection is gone, and ends one that has said nothing for the whole
// timeout, which go-amqp would take a minute to notice. Half way it makes the peer speak, by
// beginning a session and ending it, which is no operation on any entity.
func (r *Reader) Watch() {
	var probes sync.WaitGroup
	defer probes.Wait()
	for wait, probed := r.timeout/2, false; ; {
		select {
		case <-time.After(wait):
		case <-r.conn.Done():
			return
		}
		switch quiet, _ := r.socket.Quiet(); {
		case quiet < r.timeout/2:
			wait, probed = r.timeout/2-quiet, false
		case probed && quiet >= r.timeout:
			r.timeOut()
		default:
			wait, probed = r.timeout/2, true
			probes.Go(func() {
				if session, err := r.conn.NewSession(context.Background(), nil); err == nil {
					_ = session.Close(context.Background()) // all that counts is that something was heard
				}
			})
		}
	}
}
