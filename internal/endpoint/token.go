package endpoint

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// tokenTimeout is how long a fetch may take.
	tokenTimeout = 2 * time.Minute
	// askAgain is when a call to the credential may be stuck, so that whoever comes next makes another.
	askAgain = 30 * time.Second
	// A token is used again for this many times as long as it took. A credential that answers at
	// once is thus always asked, and a slow one that has no cache is not asked for every link.
	keepFactor = 5
)

var errTokenLate = failure.NoToken{Cause: fmt.Errorf("it did not answer within %s", tokenTimeout)}

// fetches are an endpoint's calls to the application's credential. Everyone who needs a token
// shares one, and nobody who gives up cancels it.
type fetches struct {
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

// token waits for a token within ctx. Every error is a [failure.NoToken].
func (e *Endpoint) token(ctx context.Context) (azcore.AccessToken, error) {
	kept, f := e.join(ctx)
	if f == nil {
		return kept, nil
	}
	select {
	case <-f.done:
		return f.token, f.err
	case <-time.After(tokenTimeout - time.Since(f.begun)):
		return azcore.AccessToken{}, errTokenLate
	case <-ctx.Done():
		return azcore.AccessToken{}, failure.NoToken{Cause: ctx.Err()}
	}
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
	if all.running = nil; err != nil {
		f.err = failure.NoToken{Cause: err}
		return
	}
	f.token, all.kept = token, token
	all.keptUntil = time.Now().Add(min(keepFactor*time.Since(f.begun), time.Until(token.ExpiresOn)/2))
}

// Tokens stands between one SDK client and the application's credential. The SDK asks for tokens
// with a context that never ends, and reports their failure as a lost connection.
type Tokens struct {
	endpoint *Endpoint
	life     context.Context
	waiting  atomic.Int32
	answered atomic.Pointer[time.Time]
}

// Tokens returns the endpoint's credential, bound to life.
func (e *Endpoint) Tokens(life context.Context) *Tokens { return &Tokens{endpoint: e, life: life} }

// GetToken waits for a token within life.
func (t *Tokens) GetToken(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error) {
	t.waiting.Add(1)
	defer t.waiting.Add(-1)
	token, err := t.endpoint.token(t.life)
	t.answered.Store(new(time.Now()))
	return token, err
}

// Await shares the client's wait for a token, if it is in one.
func (t *Tokens) Await(ctx context.Context) (waited bool, err error) {
	if t.waiting.Load() == 0 {
		return false, nil
	}
	_, err = t.endpoint.token(ctx)
	return true, err
}

// Waited is when the client last waited for a token: now if it still does, and zero if it never has.
func (t *Tokens) Waited() time.Time {
	if t.waiting.Load() > 0 {
		return time.Now()
	}
	if at := t.answered.Load(); at != nil {
		return *at
	}
	return time.Time{}
}
