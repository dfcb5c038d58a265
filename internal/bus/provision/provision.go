// Package provision finds, judges, creates and measures backlog queues and standbys through the
// management API.
package provision

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// parallel is how many queues are worked on at once: the default ten take two round trips.
	parallel = 5
	// A call costs ten of the 1,000 credits that a Standard namespace has each second. After a burst
	// of half of them, which covers what a process usually reads at its start, calls keep to a quarter.
	callBurst = 50
	callGap   = 40 * time.Millisecond
	// pageSize is the most that a listing gives. Asking for it saves the call for an empty last page.
	pageSize = 100
	// queueTimeout bounds one call, and leaves room for the SDK's three retries.
	queueTimeout = 30 * time.Second
)

// The tiers, as [Provisioner.Tier] names them.
const (
	Basic    = "Basic"
	Standard = "Standard"
	Premium  = "Premium"
)

// ErrMissing means that an entity does not exist.
var ErrMissing = errors.New("it does not exist")

var (
	errNoAnswer  = failure.NoAnswer("the management API", queueTimeout)
	errMalformed = &failure.Error{Kind: failure.Refused, Err: errors.New("the management API's answer lacks a part")}
)

// A Provisioner works on the entities of one namespace.
type Provisioner struct {
	admin     *admin.Client
	capacity  *capacity.Namespace
	log       *slog.Logger
	warnBasic sync.Once

	answers atomic.Int64           // how many calls the namespace has answered
	host    atomic.Pointer[string] // set by the first entity that is read; the client tells it in no other way

	tierMu ctxMutex // guards tier
	tier   string

	paceMu ctxMutex // guards bucket, and is the line in which calls wait for it
	bucket pace.Bucket

	recreateMu ctxMutex // guards recreated
	recreated  map[string]recreation
}

// New returns a Provisioner that logs its warnings to log. The client must have been made with
// [ClientOptions].
func New(client *admin.Client, log *slog.Logger) *Provisioner {
	return &Provisioner{
		admin: client, capacity: capacity.New(), log: log,
		tierMu: make(ctxMutex, 1), paceMu: make(ctxMutex, 1), recreateMu: make(ctxMutex, 1), recreated: map[string]recreation{},
	}
}

// DrawingOn has a new Provisioner share the namespace's capacity with the process's other work.
func (p *Provisioner) DrawingOn(shared *capacity.Namespace) *Provisioner {
	p.capacity = shared
	return p
}

// Answers tells how many calls the namespace has answered, well or badly.
func (p *Provisioner) Answers() int { return int(p.answers.Load()) }

type inBackground struct{}

// InBackground marks the calls under the context as ones that nobody waits for. Each waits until the
// namespace has room for it, and one that fails is left to its caller's next round.
func InBackground(ctx context.Context) context.Context {
	return context.WithValue(WithoutRetries(ctx), inBackground{}, true)
}

// A ctxMutex is a lock that can be waited for within a context.
type ctxMutex chan struct{}

func (t ctxMutex) lock(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t ctxMutex) unlock() { <-t }

// Tier tells the namespace's tier. It is asked for once.
func (p *Provisioner) Tier(ctx context.Context) (string, error) {
	if err := p.tierMu.lock(ctx); err != nil {
		return "", err
	}
	defer p.tierMu.unlock()
	if p.tier == "" {
		found, err := ask(ctx, p, func(ctx context.Context) (admin.GetNamespacePropertiesResponse, error) {
			return p.admin.GetNamespaceProperties(ctx, nil)
		})
		if err != nil {
			return "", err
		}
		p.tier = found.SKU
	}
	return p.tier, nil
}

// ask makes one management call, paced and bounded, and judges its error.
func ask[T any](ctx context.Context, p *Provisioner, call func(context.Context) (T, error)) (answer T, err error) {
	paid := ctx.Value(inBackground{}) != nil
	if paid {
		p.capacity.Wait(ctx, capacity.AdminCost)
	} else if err := p.awaitTurn(ctx); err != nil {
		return answer, failure.Judge(err)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, queueTimeout, errNoAnswer)
	defer cancel()
	defer func() {
		if recover() != nil { // the SDK follows the pointers in an answer without looking
			err = errMalformed
		}
		p.account(err, paid)
	}()
	if answer, err = call(ctx); err != nil {
		return answer, judge(ctx, err)
	}
	return answer, nil
}

// WithoutRetries has each management call under the context tried once.
func WithoutRetries(ctx context.Context) context.Context {
	return policy.WithRetryOptions(ctx, policy.RetryOptions{MaxRetries: -1})
}

// awaitTurn paces the calls that someone waits for. One that is given up takes nothing from the
// bucket, or callers that keep giving up would put the next turn off for ever.
func (p *Provisioner) awaitTurn(ctx context.Context) error {
	if err := p.paceMu.lock(ctx); err != nil {
		return err
	}
	defer p.paceMu.unlock()
	if wait := time.Until(p.bucket.ReadyAt()); wait > 0 && !failure.Wait(ctx, wait) {
		return ctx.Err()
	}
	p.bucket.Spend(time.Now(), pace.Rate{PerSecond: float64(time.Second / callGap), Burst: callBurst * callGap}, 1)
	return nil
}

// account tells the namespace's capacity what a call has cost and shown.
func (p *Provisioner) account(err error, paid bool) {
	const managementAPI = "$admin" // stands for an entity, and is no entity's name
	if _, unsent := errors.AsType[failure.NoToken](err); unsent || Unanswered(err) {
		return
	}
	p.answers.Add(1)
	if failure.KindOf(err) == failure.Throttled {
		p.capacity.NoteThrottled(time.Now(), managementAPI, failure.Pause(err))
		return
	}
	p.capacity.NoteAccepted(managementAPI)
	if !paid {
		p.capacity.Charge(time.Now(), capacity.AdminCost)
	}
}

// change makes a change that another process may be making too, and reports whether this call
// made it. The service answers 409 both when the change has been made and when some other operation
// is in progress, so after a conflict only done can tell which.
func (p *Provisioner) change(ctx context.Context, apply func(context.Context) error, done func(context.Context) (bool, error)) (applied bool, err error) {
	const tries = 5
	for try := 1; ; try++ {
		_, err := ask(ctx, p, func(ctx context.Context) (struct{}, error) { return struct{}{}, apply(ctx) })
		if status(err) != http.StatusConflict {
			return err == nil, err
		}
		if found, err := ask(ctx, p, done); found || err != nil {
			return false, err
		}
		if try == tries || !failure.Wait(ctx, time.Duration(try)*time.Second/2) {
			return false, fmt.Errorf("another operation on it is still in progress: %w", err)
		}
	}
}

// exists reads the answer of one of the admin client's Get methods.
func exists[T any](found *T, err error) (bool, error) { return found != nil, err }

// forEach works on a few queues at a time, and stops at the first error.
func forEach(ctx context.Context, queues []string, work func(ctx context.Context, i int, queue string) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for i, queue := range queues {
		group.Go(func() error {
			if err := groupCtx.Err(); err != nil {
				return err
			}
			return work(groupCtx, i, queue)
		})
	}
	return group.Wait()
}

// judge keeps the end of a timeout, which gives itself as the cause, from passing for the caller's own deadline.
func judge(ctx context.Context, err error) error {
	judged := failure.Judge(err)
	if cause := context.Cause(ctx); judged.Kind == failure.Dropped && failure.KindOf(cause) == failure.TimedOut {
		return unansweredError{cause}
	}
	return judged
}

func status(err error) int {
	if response, ok := errors.AsType[*azcore.ResponseError](err); ok {
		return response.StatusCode
	}
	return 0
}

// Passing reports whether a call that ended in err may well work later with nothing changed.
func Passing(err error) bool {
	judged, ok := errors.AsType[*failure.Error](err)
	return ok && (judged.Kind == failure.Throttled || judged.Kind.Outage() && status(err) != http.StatusForbidden)
}

func valueOf[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}
