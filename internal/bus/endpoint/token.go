package endpoint

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// tokenTimeout is how long a fetch may take: ample for a chain of credentials that each time out.
	tokenTimeout = 2 * time.Minute
	// askAgain is when a call to the credential may be stuck, so that another is made. It divides
	// tokenTimeout, and leaves four calls at most waiting on a credential that hangs.
	askAgain = 30 * time.Second
	// A token is used again for this many times as long as it took. A credential that answers at
	// once is thus always asked, and a slow one that has no cache is not asked for every link.
	keepFactor = 5
)

var errTokenLate = fmt.Errorf("it did not answer within %s", tokenTimeout)

// fetches are an endpoint's calls to the application's credential. Everyone who needs a token
// shares one, and nobody who gives up cancels it. Only the running fetch can finish, and only once.
type fetches struct {
	given atomic.Bool // a token, ever
	// sameCredential are this endpoint and any other whose tokens show that its credential works.
	// See TreatTokenFailureAsOutage.
	sameCredential atomic.Pointer[[]*Endpoint]

	mu        sync.Mutex
	running   *fetch
	kept      azcore.AccessToken
	keptUntil time.Time
}

// A fetch ends with the first answer to any of its calls.
type fetch struct {
	begun, asked time.Time
	done         chan struct{}
	token        azcore.AccessToken
	err          error
}

// TreatTokenFailureAsOutage makes it an outage, and no denial, when the credential gives no token after it has
// given one: to this endpoint or, if the two have the same credential, to other. So it is when the
// credential does not answer at all, which no wrong setting explains as well as a lost network does.
func (e *Endpoint) TreatTokenFailureAsOutage(other *Endpoint) {
	sameCredential := []*Endpoint{e}
	if reflect.ValueOf(e.credential).Comparable() && e.credential == other.credential {
		sameCredential = append(sameCredential, other)
	}
	e.fetches.sameCredential.Store(&sameCredential)
}

// token waits for a token within ctx. Every error is a [failure.NoToken].
func (e *Endpoint) token(ctx context.Context) (azcore.AccessToken, error) {
	token, err := e.awaitToken(ctx)
	if err == nil {
		return token, nil
	}
	sameCredential := e.fetches.sameCredential.Load()
	hasGiven := func(v *Endpoint) bool { return v.fetches.given.Load() }
	forgiving := sameCredential != nil
	hasWorked := forgiving && slices.ContainsFunc(*sameCredential, hasGiven)
	silent := forgiving && errors.Is(err, errTokenLate)
	return token, failure.NoToken{Cause: err, Outage: hasWorked || silent}
}

func (e *Endpoint) awaitToken(ctx context.Context) (azcore.AccessToken, error) {
	kept, f := e.join(ctx)
	for f != nil {
		select {
		case <-f.done:
			return f.token, f.err
		case <-ctx.Done():
			return azcore.AccessToken{}, ctx.Err()
		case <-time.After(askAgain - time.Since(f.begun)%askAgain):
			if time.Since(f.begun) >= tokenTimeout {
				return azcore.AccessToken{}, errTokenLate
			}
			kept, f = e.join(ctx)
		}
	}
	return kept, nil
}

// join returns a token that is still kept, or else the fetch to wait for.
func (e *Endpoint) join(ctx context.Context) (azcore.AccessToken, *fetch) {
	all := &e.fetches
	all.mu.Lock()
	defer all.mu.Unlock()
	if time.Now().Before(all.keptUntil) {
		return all.kept, nil
	}
	if all.running == nil || time.Since(all.running.begun) >= tokenTimeout {
		all.running = &fetch{begun: time.Now(), done: make(chan struct{})}
	}
	f := all.running
	if time.Since(f.asked) >= askAgain {
		if f.asked = time.Now(); !e.spawn(func() { e.ask(context.WithoutCancel(ctx), f) }) {
			all.finish(f, azcore.AccessToken{}, context.Canceled)
		}
	}
	return azcore.AccessToken{}, f
}

func (e *Endpoint) ask(ctx context.Context, f *fetch) {
	ctx, cancel := context.WithDeadline(ctx, f.begun.Add(tokenTimeout))
	defer cancel()
	defer context.AfterFunc(e.life, cancel)()
	token, err := e.credential.GetToken(ctx, policy.TokenRequestOptions{Scopes: []string{"https://servicebus.azure.net//.default"}})
	if err == nil && token.Token == "" {
		err = errors.New("the token is empty")
	} else if err != nil && time.Since(f.begun) >= tokenTimeout {
		err = fmt.Errorf("%w: %w", errTokenLate, err)
	}
	e.fetches.mu.Lock()
	defer e.fetches.mu.Unlock()
	e.fetches.finish(f, token, err)
}

// finish is called under the lock. It ignores an answer that comes too late.
func (all *fetches) finish(f *fetch, token azcore.AccessToken, err error) {
	if all.running != f {
		return
	}
	defer close(f.done)
	all.running = nil
	if err != nil {
		f.err = err
		return
	}
	all.given.Store(true)
	f.token, all.kept = token, token
	all.keptUntil = time.Now().Add(min(keepFactor*time.Since(f.begun), time.Until(token.ExpiresOn)/2))
}
