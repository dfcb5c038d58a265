package reader

import (
	"context"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/conn"
)

// A Session is the lock on one session of a queue that requires them. It receives nothing.
type Session struct {
	id   string
	link *Link
	// RenewEvery is how often to call Renew.
	RenewEvery time.Duration
}

// AcceptSession locks a session, which need hold no message. It fails with kind LockLost if
// someone else has it.
func (r *Reader) AcceptSession(id string) (*Session, error) {
	const filterCode = 0x137000000C
	link, err := r.attach(r.life, conn.ReceiverOptions{Filters: []amqp.LinkFilter{amqp.NewLinkFilter("com.microsoft:session-filter", filterCode, id)}})
	if err != nil {
		return nil, err
	}
	// .NET counts in ticks of 100 ns from the year 1.
	const unixEpoch, ticksAMillisecond = 621355968000000000, 10_000
	ticks, _ := link.receiver.Property("com.microsoft:locked-until-utc").(int64)
	until := time.UnixMilli((ticks - unixEpoch) / ticksAMillisecond)
	return &Session{id: id, link: link, RenewEvery: RenewEvery(time.Until(until))}, nil
}

// Renew extends the lock.
func (s *Session) Renew() error {
	_, err := s.link.receiver.Manage(s.link.reader.life, conn.Request{Operation: "renew-session-lock", Arguments: map[string]any{"session-id": s.id}})
	return err
}

// Wait returns when the session's link has ended, for whatever reason.
func (s *Session) Wait() {
	_, _ = s.link.receiver.Receive(context.Background()) // it has no credit, so it can only fail
}

// Close frees the session for others at once.
func (s *Session) Close() error { return s.link.Close() }
