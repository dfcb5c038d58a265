// Package mgmt talks to one namespace's management API. It paces and bounds the calls, judges their
// errors, and reads what entities are like and what they hold.
package mgmt

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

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
	// ConflictTries is how often a change is tried while another operation is in progress. The pauses
	// grow by half a second, so together they allow that operation a few seconds.
	ConflictTries = 5
	// pageSize is the most that a listing gives. Asking for it saves the call for an empty last page.
	pageSize = 100
	// callTimeout bounds one call, and leaves room for the SDK's three retries.
	callTimeout = 30 * time.Second
)

// The tiers, as [Client.Tier] names them.
const (
	Basic    = "Basic"
	Standard = "Standard"
	Premium  = "Premium"
)

// ErrMissing means that an entity does not exist.
var ErrMissing = errors.New("it does not exist")

var (
	errNoAnswer = failure.NoAnswer("the management API", callTimeout)
	// ErrMalformed means that an answer cannot be used.
	ErrMalformed = &failure.Error{Kind: failure.Refused, Err: errors.New("the management API's answer lacks a part")}
)

// A Client works on the entities of one namespace.
type Client struct {
	// SDK is to be called only from within [Ask] and [Client.Change].
	SDK      *admin.Client
	capacity *capacity.Namespace

	answers atomic.Int64           // how many calls the namespace has answered
	host    atomic.Pointer[string] // set by the first entity that is read; the SDK tells it in no other way

	tierMu *semaphore.Weighted // guards tier
	tier   string

	paceMu *semaphore.Weighted // guards bucket, and is the line in which calls wait for it
	bucket pace.Bucket
}

// New wraps the SDK's client, which must have been made with [ClientOptions].
func New(sdk *admin.Client) *Client {
	return &Client{SDK: sdk, capacity: capacity.New(), tierMu: semaphore.NewWeighted(1), paceMu: semaphore.NewWeighted(1)}
}

// Host is the namespace's host name, once an entity has been read.
func (c *Client) Host() string { return ValueOf(c.host.Load()) }

// DrawingOn has a new Client share the namespace's capacity with the process's other work.
func (c *Client) DrawingOn(shared *capacity.Namespace) *Client {
	c.capacity = shared
	return c
}

// Answers tells how many calls the namespace has answered, well or badly.
func (c *Client) Answers() int { return int(c.answers.Load()) }

type inBackground struct{}

// InBackground marks the calls under the context as ones that nobody waits for. Each waits until the
// namespace has room for it, and one that fails is left to its caller's next refresh.
func InBackground(ctx context.Context) context.Context {
	return context.WithValue(WithoutRetries(ctx), inBackground{}, true)
}

// Tier tells the namespace's tier. It is asked for once.
func (c *Client) Tier(ctx context.Context) (string, error) {
	if err := c.tierMu.Acquire(ctx, 1); err != nil {
		return "", err
	}
	defer c.tierMu.Release(1)
	if c.tier == "" {
		found, err := Ask(ctx, c, func(ctx context.Context) (admin.GetNamespacePropertiesResponse, error) {
			return c.SDK.GetNamespaceProperties(ctx, nil)
		})
		if err != nil {
			return "", err
		}
		c.tier = found.SKU
	}
	return c.tier, nil
}

// Ask makes one management call, paced and bounded, and judges its error.
func Ask[T any](ctx context.Context, c *Client, call func(context.Context) (T, error)) (answer T, err error) {
	paid := ctx.Value(inBackground{}) != nil
	if paid {
		c.capacity.Wait(ctx, capacity.AdminCost)
	} else if err := c.awaitPace(ctx); err != nil {
		return answer, failure.Judge(err)
	}
	ctx, cancel := context.WithTimeoutCause(context.WithValue(ctx, drawsOn{}, c.capacity), callTimeout, errNoAnswer)
	defer cancel()
	defer func() {
		if recover() != nil { // the SDK follows the pointers in an answer without looking
			err = ErrMalformed
		}
		c.account(err, paid)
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

// awaitPace paces the calls that someone waits for. One that is given up takes nothing from the
// bucket, or callers that keep giving up would put the next call off for ever.
func (c *Client) awaitPace(ctx context.Context) error {
	if err := c.paceMu.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.paceMu.Release(1)
	if wait := time.Until(c.bucket.ReadyAt()); wait > 0 && !failure.Wait(ctx, wait) {
		return ctx.Err()
	}
	c.bucket.Spend(time.Now(), pace.Rate{PerSecond: float64(time.Second / callGap), Burst: callBurst * callGap}, 1)
	return nil
}

// account tells the namespace's capacity what a call has cost and shown.
func (c *Client) account(err error, paid bool) {
	if _, unsent := errors.AsType[failure.NoToken](err); unsent || Unanswered(err) {
		return
	}
	c.answers.Add(1)
	if failure.KindOf(err) == failure.Throttled { // throttleWatch has told of it
		return
	}
	c.capacity.NoteAccepted(managementAPI)
	if !paid {
		c.capacity.Charge(time.Now(), capacity.AdminCost)
	}
}

// Change makes a change that another process may be making too, and reports whether this call
// made it. The service answers 409 both when the change has been made and when some other operation
// is in progress, so after a conflict only done can tell which.
func (c *Client) Change(ctx context.Context, apply func(context.Context) error, done func(context.Context) (bool, error)) (applied bool, err error) {
	for try := 1; ; try++ {
		_, err := Ask(ctx, c, func(ctx context.Context) (struct{}, error) { return struct{}{}, apply(ctx) })
		if HTTPStatus(err) != http.StatusConflict {
			return err == nil, err
		}
		if found, err := Ask(ctx, c, done); found || err != nil {
			return false, err
		}
		if try == ConflictTries || !failure.Wait(ctx, time.Duration(try)*time.Second/2) {
			return false, fmt.Errorf("another operation on it is still in progress: %w", err)
		}
	}
}

// Exists reads the answer of one of the admin client's Get methods.
func Exists[T any](found *T, err error) (bool, error) { return found != nil, err }

// ForEach works on a few queues at a time, and stops at the first error.
func ForEach(ctx context.Context, queues []string, work func(ctx context.Context, i int, queue string) error) error {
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

// HTTPStatus is the status code of the answer that err stands for, or zero if there was none.
func HTTPStatus(err error) int {
	if response, ok := errors.AsType[*azcore.ResponseError](err); ok {
		return response.StatusCode
	}
	return 0
}

// Passing reports whether a call that ended in err may well work later with nothing changed.
func Passing(err error) bool {
	judged, ok := errors.AsType[*failure.Error](err)
	if !ok {
		return false
	}
	outage := judged.Kind.Outage() && HTTPStatus(err) != http.StatusForbidden
	return outage || judged.Kind == failure.Throttled
}

// ValueOf reads a setting that the service may have left out.
func ValueOf[T any](p *T) (value T) {
	if p != nil {
		value = *p
	}
	return value
}

// ExplainDenial names the right that every management call needs, if its lack may be the cause.
func ExplainDenial(err error) error {
	if failure.LacksRight(err) {
		return fmt.Errorf("this needs the Manage right: %w", err)
	}
	return err
}
