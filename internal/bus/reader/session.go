package reader

import (
	"context"
	"errors"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

const (
	sessionFilter     = "com.microsoft:session-filter"
	sessionFilterCode = 0x137000000C
)

var errSessionEnded = &failure.Error{Kind: failure.LockLost, Err: errors.New("the session's lock has ended with its link")}

// A Session is the lock on one session of an entity that requires them, and the link that brings its
// messages. Closing it frees the session for others at once, with the messages that are not settled.
type Session struct {
	*ReceiveLink
	ID string
	// LockedUntil is when the lock ends unless it is renewed, by the service's clock.
	LockedUntil time.Time
}

// AcceptSession locks a session, which need have no message. It fails with kind LockLost if
// someone else has it.
func (r *Reader) AcceptSession(id string) (*Session, error) { return r.accept(r.life, id, 0) }

// AcceptNextSession locks any free session that has a message, until life ends at most. If there is
// none within wait, it fails with [failure.ConditionTimeout].
func (r *Reader) AcceptNextSession(life context.Context, wait time.Duration) (*Session, error) {
	s, err := r.accept(life, nil, wait)
	if err == nil {
		r.latest.Store(s.receiver)
	}
	return s, err
}

// accept takes a session's ID, or nil for any.
func (r *Reader) accept(life context.Context, id any, wait time.Duration) (*Session, error) {
	filters := []amqp.LinkFilter{amqp.NewLinkFilter(sessionFilter, sessionFilterCode, id)}
	link, err := r.attach(life, conn.ReceiverOptions{Filters: filters, Wait: wait})
	if err != nil {
		return nil, err
	}
	accepted, err := acceptedID(id, link.receiver.Filter(sessionFilter))
	if err != nil {
		_ = link.Close() // it is of no use either way
		return nil, &failure.Error{Kind: failure.Failed, Err: err}
	}
	// .NET counts in ticks of 100 ns from the year 1.
	const unixEpoch, ticksAMillisecond = 621355968000000000, 10_000
	ticks, _ := link.receiver.Property("com.microsoft:locked-until-utc").(int64)
	until := time.UnixMilli((ticks - unixEpoch) / ticksAMillisecond)
	link.session = &Session{ReceiveLink: link, ID: accepted, LockedUntil: until}
	return link.session, nil
}

// acceptedID checks the session filter that came back against the one that was sent. The service
// compares IDs without case, and may answer in another.
func acceptedID(sent, answered any) (string, error) {
	accepted, named := answered.(string)
	if !named {
		return "", errors.New("the service did not name the session that it gave")
	}
	if asked, byName := sent.(string); byName && names.SessionKey(asked) != names.SessionKey(accepted) {
		return "", errors.New("the service gave another session than the one that was asked for")
	}
	return accepted, nil
}

// RoundTrip is how far away the service was when the session was asked for.
func (s *Session) RoundTrip() time.Duration { return s.receiver.RoundTrip() }

// Ended reports whether the session's link is known to have ended.
func (s *Session) Ended() bool { return s.receiver.Ended() }

// manage makes a request about the session, which only its own connection can.
func (s *Session) manage(ctx context.Context, request conn.Request) (map[string]any, error) {
	if s.Ended() {
		return nil, errSessionEnded
	}
	request.Arguments["session-id"] = s.ID
	return s.receiver.Manage(ctx, request)
}

// Renew extends the lock.
func (s *Session) Renew() error {
	_, err := s.Extend(s.reader.life)
	return err
}

// Extend is Renew within ctx, and returns when the lock now runs out.
func (s *Session) Extend(ctx context.Context) (time.Time, error) {
	result, err := s.manage(ctx, conn.Request{Operation: "renew-session-lock", Arguments: map[string]any{}})
	until, named := result["expiration"].(time.Time)
	if err == nil && !named {
		err = errNoExpiry
	}
	return until, err
}

// State returns the session's state, which is nil if it has none.
func (s *Session) State(ctx context.Context) ([]byte, error) {
	result, err := s.manage(ctx, conn.Request{Operation: "get-session-state", Arguments: map[string]any{}})
	state, _ := result["session-state"].([]byte)
	return state, err
}

// SetState replaces the session's state, or clears it if state is nil.
func (s *Session) SetState(ctx context.Context, state []byte) error {
	arguments := map[string]any{"session-state": nil}
	if state != nil {
		arguments["session-state"] = state
	}
	_, err := s.manage(ctx, conn.Request{Operation: "set-session-state", Arguments: arguments, Size: uint64(len(state))})
	return err
}

// Wait returns when the link of a session that has been granted no credit has ended, for whatever reason.
func (s *Session) Wait() {
	_, _ = s.receiver.Receive(context.Background()) // it can only fail
}

// CloseWithin is Close, but waits for the service's answer only as long as ctx lasts.
func (s *Session) CloseWithin(ctx context.Context) {
	_ = s.receiver.Close(ctx) // the link has ended either way
}
