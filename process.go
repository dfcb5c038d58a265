package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns/internal/inbox"
)

// ProcessOptions are the optional settings of [Receiver.Process] and [Receiver.ProcessSessions].
// Zero means the default, and a negative value is an error.
type ProcessOptions struct {
	// MaxConcurrent is how many handlers run at once, for both sides together. Defaults to 1.
	MaxConcurrent int

	// MaxBackoff keeps messages from being dead-lettered while something that the handler needs is
	// down. A message whose handler fails is not abandoned, but held under its lock and passed to the
	// handler again, for up to MaxLockRenewal. While nothing succeeds, the pause between tries grows to
	// MaxBackoff, and no more than MaxConcurrent+8 messages are taken. After a minute each try goes to a
	// new message, up to MaxConcurrent+64, in case the held ones are all bad. A message that keeps failing
	// while later ones succeed is abandoned as usual. It is an error in ReceiveModeReceiveAndDelete.
	// Defaults to none, so that each failure abandons its message at once.
	MaxBackoff time.Duration

	// MaxLockRenewal is for how long a lock is renewed while a handler works on one message.
	// After that the lock runs out, and the handler's context is cancelled. Defaults to 10 minutes.
	MaxLockRenewal time.Duration

	// ShutdownTimeout is how long running handlers have to finish, once no more messages are
	// taken, before their contexts are cancelled. Defaults to 30 seconds.
	ShutdownTimeout time.Duration

	// SessionIdleTimeout is how long ProcessSessions keeps a session that has no message. It leaves
	// sooner if another session needs the handler. Defaults to 1 second.
	SessionIdleTimeout time.Duration

	// OnError is told of each handler's error or panic, each lost lock and each failed settlement,
	// and once when a side goes down or MaxBackoff begins to slow receiving. Calls come one at a
	// time and delay no message; if OnError falls far behind, some are dropped.
	// Defaults to a warning on [log/slog.Default].
	OnError func(side Side, err error)
}

// Process calls handler for each message of either side, until ctx ends. It goes on through any
// outage, and needs no standby: an entity that only the primary has is read without a warning.
//
// A handler that returns nil completes its message. One that returns an error or panics abandons it,
// so that it comes again; set [ProcessOptions.MaxBackoff], or a short outage of a database uses up
// every message's deliveries. An error from [DeadLetter] dead-letters it. A message that the
// handler has settled with this Receiver is left alone. In a dead-letter queue, a message that fails
// comes again only when its lock has run out. In ReceiveModeReceiveAndDelete the message is deleted
// whatever the handler returns, and the handler waits up to half a second for that.
//
// Process takes only as many messages as it has free handlers for, and renews their locks without
// changing their LockedUntil. When a lock is lost the handler's context is cancelled, and
// [context.Cause] gives an error with the SDK's CodeLockLost.
//
// When ctx ends, Process starts no more handlers, waits for the running ones and their
// settlements, and returns nil. The handlers' contexts have ctx's values, but are cancelled only
// after ShutdownTimeout. Process then still waits for the handlers, and returns an error that Is
// [context.DeadlineExceeded].
//
// It returns early only for bad options, an entity that requires sessions, a closed Receiver, or
// when all its factories are closed. While it runs, nothing else can receive with this Receiver.
// options may be nil.
func (r *Receiver) Process(ctx context.Context, handler func(context.Context, *azservicebus.ReceivedMessage) error, options *ProcessOptions) error {
	o, err := options.resolve(handler != nil)
	if err != nil {
		return err
	}
	return r.inbox.Process(ctx, handler, o)
}

// DeadLetter returns the error by which a handler has its message dead-lettered. It may be wrapped.
// Each text is cut to 4,096 bytes, which keeps it within what Microsoft's .NET SDK allows.
func DeadLetter(reason, description string) error {
	cut := func(text string) string { return text[:min(len(text), 4096)] }
	return inbox.DeadLetter{Reason: cut(reason), Description: cut(description)}
}

const (
	// maxHandlers keeps credit within what a link can be granted.
	maxHandlers = 1 << 20
	// defaultLockRenewal is twice the longest lock that an entity can have. A handler that needs more
	// has probably hung.
	defaultLockRenewal = 10 * time.Minute
	// defaultShutdown is as long as Kubernetes, by default, lets a pod take to stop.
	defaultShutdown = 30 * time.Second
	// defaultSessionIdle is short, as an idle session keeps a handler and accepting it again is cheap.
	defaultSessionIdle = time.Second
)

func (options *ProcessOptions) resolve(hasHandler bool) (inbox.ProcessOptions, error) {
	o := orZero(options)
	var errs []error
	if !hasHandler {
		errs = append(errs, errors.New("pairedns: the handler is nil"))
	}
	if o.MaxConcurrent < 0 {
		errs = append(errs, fmt.Errorf("pairedns: MaxConcurrent is %d, and must not be negative", o.MaxConcurrent))
	}
	duration := func(name string, value, fallback time.Duration) time.Duration {
		if value < 0 {
			errs = append(errs, fmt.Errorf("pairedns: %s is %s, and must not be negative", name, value))
		}
		return cmp.Or(value, fallback)
	}
	resolved := inbox.ProcessOptions{
		MaxConcurrent:      min(cmp.Or(o.MaxConcurrent, 1), maxHandlers),
		MaxBackoff:         duration("MaxBackoff", o.MaxBackoff, 0),
		MaxLockRenewal:     duration("MaxLockRenewal", o.MaxLockRenewal, defaultLockRenewal),
		ShutdownTimeout:    duration("ShutdownTimeout", o.ShutdownTimeout, defaultShutdown),
		SessionIdleTimeout: duration("SessionIdleTimeout", o.SessionIdleTimeout, defaultSessionIdle),
	}
	if o.OnError != nil {
		resolved.OnError = func(source int, err error) { o.OnError(sides[source], err) }
	}
	return resolved, errors.Join(errs...)
}
