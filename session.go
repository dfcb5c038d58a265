package pairedns

import (
	"cmp"
	"context"
	"errors"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/inbox"
)

// ProcessSessions is [Receiver.Process] for an entity that requires sessions. It works on
// MaxConcurrent sessions at once, from either side, and on one message at a time in each. A message
// that fails comes again before any later message of its session, until the entity's
// MaxDeliveryCount dead-letters it.
//
// It renews each session's lock, and leaves a session that has been empty for SessionIdleTimeout.
// When more sessions have messages than there are handlers, they take turns of a second, or longer
// on a distant or slow link.
//
// One Receiver never handles the same session ID from both sides at once. But a session on the
// primary and one of the same ID on the standby have separate locks, state and order, and two
// processes can have one each. If that will not do, give the entity no standby, and name it in the
// senders' OrderedEntities.
func (r *Receiver) ProcessSessions(ctx context.Context, handler func(context.Context, *Session, *azservicebus.ReceivedMessage) error, options *ProcessOptions) error {
	o, err := options.resolve(handler != nil)
	if err != nil {
		return err
	}
	return r.inbox.ProcessSessions(ctx, func(ctx context.Context, s *inbox.Session, m *inbox.Message) error {
		id := cmp.Or(m.SessionID, new(s.ID())) // the service may have named the session in another case
		return handler(ctx, &Session{id: *id, side: sides[s.Source()], accepted: s}, m)
	}, o)
}

var errNoSession = errors.New("pairedns: the Session did not come from ProcessSessions")

// A Session is the session that a handler's message belongs to. Use it only until the handler returns.
type Session struct {
	id       string
	side     Side
	accepted *inbox.Session
}

// ID returns the session's ID, as the handler's message spells it. The service ignores its case.
func (s *Session) ID() string { return s.id }

// Side returns the namespace that the session is on.
func (s *Session) Side() Side { return s.side }

// State returns what was last stored with the session on its side, or nil if nothing was.
func (s *Session) State(ctx context.Context) ([]byte, error) {
	if s.accepted == nil {
		return nil, errNoSession
	}
	return s.accepted.State(ctx)
}

// SetState stores up to one message's size with the session, on its side alone. nil clears it.
func (s *Session) SetState(ctx context.Context, state []byte) error {
	if s.accepted == nil {
		return errNoSession
	}
	return s.accepted.SetState(ctx, state)
}
