package endpoint

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"

	"github.com/pairedns/pairedns/internal/failure"
)

// tokenTimeout bounds a call to the application's credential.
const tokenTimeout = 30 * time.Second

func serviceBusScope() policy.TokenRequestOptions {
	return policy.TokenRequestOptions{Scopes: []string{"https://servicebus.azure.net//.default"}}
}

// getToken asks the application's credential. Every error is a [failure.NoToken].
func getToken(ctx context.Context, credential azcore.TokenCredential, options policy.TokenRequestOptions) (azcore.AccessToken, error) {
	ctx, cancel := context.WithTimeout(ctx, tokenTimeout)
	defer cancel()
	token, err := credential.GetToken(ctx, options)
	switch ended := ctx.Err(); {
	case err == nil && token.Token != "":
		return token, nil
	case err == nil:
		err = errors.New("the token is empty")
	case ended != nil && !errors.Is(err, ended):
		err = fmt.Errorf("%w: %w", ended, err)
	}
	return azcore.AccessToken{}, failure.NoToken{Cause: err}
}

// Tokens stands between one SDK client and the application's credential. The SDK asks for tokens
// with a context that never ends, and reports their failure as a lost connection.
type Tokens struct {
	credential azcore.TokenCredential
	life       context.Context
	waiting    atomic.Int32
	failed     atomic.Bool
}

// Tokens returns the endpoint's credential, bound to life.
func (e *Endpoint) Tokens(life context.Context) *Tokens {
	return &Tokens{credential: e.credential, life: life}
}

// GetToken asks the application's credential within life.
func (t *Tokens) GetToken(_ context.Context, options policy.TokenRequestOptions) (azcore.AccessToken, error) {
	t.waiting.Add(1)
	defer t.waiting.Add(-1)
	token, err := getToken(t.life, t.credential, options)
	t.failed.Store(err != nil)
	return token, err
}

// Lacking reports whether the credential is being asked, or gave no token when it last was. The
// second covers the time that its error takes to come back through the SDK.
func (t *Tokens) Lacking() bool { return t.waiting.Load() > 0 || t.failed.Load() }

// A Claim is what the service's $cbs node wants before it lets a link attach to a path.
type Claim struct {
	Audience, Type, Token string
	Expires               time.Time // zero if the claim cannot be renewed
}

// Claim returns a claim for path, as the SDK would make it.
func (e *Endpoint) Claim(ctx context.Context, path string) (Claim, error) {
	c := Claim{Audience: "amqps://" + e.host + "/" + path, Type: "servicebus.windows.net:sastoken"}
	if e.plaintext() {
		c.Audience = "amqp://" + e.host + "/" + path
	}
	switch {
	case e.secret == nil:
		token, err := getToken(ctx, e.credential, serviceBusScope())
		c.Type, c.Token, c.Expires = "jwt", token.Token, token.ExpiresOn
		return c, err
	case e.secret.signature != "":
		c.Token = e.secret.signature
	default:
		c.Expires = time.Now().Add(2 * time.Hour)
		resource := strings.ToLower(url.QueryEscape(c.Audience))
		mac := hmac.New(sha256.New, []byte(e.secret.key))
		mac.Write(fmt.Appendf(nil, "%s\n%d", resource, c.Expires.Unix()))
		c.Token = fmt.Sprintf("SharedAccessSignature sr=%s&sig=%s&se=%d&skn=%s", resource,
			url.QueryEscape(base64.StdEncoding.EncodeToString(mac.Sum(nil))), c.Expires.Unix(), e.secret.keyName)
	}
	return c, nil
}
