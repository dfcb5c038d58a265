package endpoint

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/Azure/go-amqp"
)

// signatureLife is how long a token that is made from a key lasts, as in the SDK.
const signatureLife = 2 * time.Hour

// A Claim is what the service's $cbs node wants before it lets a link attach to a path.
type Claim struct {
	Audience, Type, Token string
	Expires               time.Time // zero if the claim cannot be renewed
}

// Request is the message that puts the claim.
func (c Claim) Request() amqp.Message {
	return amqp.Message{Value: c.Token, ApplicationProperties: map[string]any{
		"operation": "put-token", "type": c.Type, "name": c.Audience,
		"expiration": strconv.FormatInt(max(c.Expires.Unix(), 0), 10),
	}}
}

// Claim returns a claim for path, as the SDK would make it.
func (e *Endpoint) Claim(ctx context.Context, path string) (Claim, error) {
	c := Claim{Audience: "amqps://" + e.host + "/" + path, Type: "servicebus.windows.net:sastoken"}
	if e.plaintext() {
		c.Audience = "amqp://" + e.host + "/" + path
	}
	switch {
	case e.secret == nil:
		token, err := e.token(ctx)
		c.Type, c.Token, c.Expires = "jwt", token.Token, token.ExpiresOn
		return c, err
	case e.secret.signature != "":
		c.Token = e.secret.signature
	default:
		c.Expires = time.Now().Add(signatureLife)
		resource := strings.ToLower(url.QueryEscape(c.Audience))
		mac := hmac.New(sha256.New, []byte(e.secret.key))
		mac.Write(fmt.Appendf(nil, "%s\n%d", resource, c.Expires.Unix()))
		c.Token = fmt.Sprintf("SharedAccessSignature sr=%s&sig=%s&se=%d&skn=%s", resource,
			url.QueryEscape(base64.StdEncoding.EncodeToString(mac.Sum(nil))), c.Expires.Unix(), e.secret.keyName)
	}
	return c, nil
}
