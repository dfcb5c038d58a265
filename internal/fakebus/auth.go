package fakebus

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

const (
	rootKeyName  = "RootManageSharedAccessKey"
	sasPrefix    = "SharedAccessSignature "
	bearerPrefix = "fakebus."
	bearerLife   = time.Hour
	longLife     = 100 * 365 * 24 * time.Hour
)

// ConnectionString returns a connection string with a signature that is good
// for a century. Prefer it under testing/synctest: with a key the SDK starts
// token refreshers, whose mutex can keep virtual time from advancing.
func (ns *Namespace) ConnectionString() string { return ns.ConnectionStringWith(Manage) }

// ConnectionStringWith is like ConnectionString, but grants only some rights.
func (ns *Namespace) ConnectionStringWith(rights Rights) string {
	resource := url.QueryEscape(ns.urlOf(""))
	expiry := strconv.FormatInt(ns.created.Add(longLife).Unix(), 10)
	return fmt.Sprintf("Endpoint=sb://%s/;SharedAccessSignature=%ssr=%s&sig=%s&se=%s&skn=%s",
		ns.Host(), sasPrefix, resource, url.QueryEscape(ns.sign(rights, resource, expiry)), expiry, rights.keyName())
}

// KeyConnectionString returns a connection string with the namespace's key.
func (ns *Namespace) KeyConnectionString() string {
	return ns.keyConnectionString(ns.Host()+"/", Manage)
}

func (ns *Namespace) keyConnectionString(endpoint string, rights Rights) string {
	return fmt.Sprintf("Endpoint=sb://%s;SharedAccessKeyName=%s;SharedAccessKey=%s", endpoint, rights.keyName(), ns.keyFor(rights))
}

func (ns *Namespace) keyFor(rights Rights) string { return ns.key + rights.keyName() }

// Credential returns a credential whose tokens last an hour. No other
// namespace accepts them.
func (ns *Namespace) Credential() azcore.TokenCredential { return credential{ns} }

type credential struct{ ns *Namespace }

func (c credential) GetToken(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error) {
	expires := time.Now().Add(bearerLife).Truncate(time.Second)
	expiry := strconv.FormatInt(expires.Unix(), 10)
	return azcore.AccessToken{Token: bearerPrefix + expiry + "." + c.ns.sign(Manage, bearerPrefix, expiry), ExpiresOn: expires}, nil
}

// sign needs no mutex.
func (ns *Namespace) sign(rights Rights, resource, expiry string) string {
	mac := hmac.New(sha256.New, []byte(ns.keyFor(rights)))
	mac.Write([]byte(resource + "\n" + expiry))
	return base64.StdEncoding.EncodeToString(mac.Sum(nil))
}

// verify checks that a token grants access to the path with the given key, and
// returns its claim. Hosts are not compared: the key already ties a token to
// its namespace, which is reached under several names.
func (ns *Namespace) verify(token, key string) (claim, *failure) {
	rights := Manage
	var resource, expiry, signature, scope string
	if rest, ok := strings.CutPrefix(strings.TrimPrefix(token, "Bearer "), bearerPrefix); ok {
		resource = bearerPrefix
		expiry, signature, _ = strings.Cut(rest, ".")
	} else if rest, ok := strings.CutPrefix(token, sasPrefix); ok {
		// The resource is signed in its escaped form, so url.ParseQuery will not do.
		fields := map[string]string{}
		for field := range strings.SplitSeq(rest, "&") {
			name, value, _ := strings.Cut(field, "=")
			fields[name] = value
		}
		if rights, ok = rightsOf(fields["skn"]); !ok {
			return claim{}, wrongKey()
		}
		resource, expiry, signature = fields["sr"], fields["se"], unescape(fields["sig"])
		scope = keyOf(unescape(pathOf(unescape(resource))))
	}

	seconds, err := strconv.ParseInt(expiry, 10, 64)
	switch expires := time.Unix(seconds, 0); {
	case ns.firewall:
		return claim{}, unauthorized(FirewallRefusal)
	case ns.denyAuth, slices.Contains(ns.revoked, rights):
		return claim{}, wrongKey()
	case err != nil || !hmac.Equal([]byte(signature), []byte(ns.sign(rights, resource, expiry))):
		return claim{}, wrongKey()
	case !expires.After(ns.now):
		return claim{}, expiredToken()
	case scope != "" && key != scope && !strings.HasPrefix(key, scope+"/"):
		return claim{}, unauthorized("InvalidAudience: The token is for another resource.")
	default:
		return claim{rights, expires}, nil
	}
}

func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return s
}

// putToken serves the $cbs node.
func (c *conn) putToken(r *request) response {
	if r.operation != "put-token" {
		return refusal(fail(condArgument, "The operation %q is unknown.", r.operation))
	}
	audience := keyOf(pathOf(frame.Text(r.properties.Get("name"))))
	granted, f := c.ns.verify(frame.Text(r.value), audience)
	if f != nil {
		return refusal(f)
	}
	// A fault's answer comes at the attach, whether or not its entity exists.
	entity := parseAddress(audience).entity
	if entity != "" && c.ns.entities[entity] == nil && c.ns.faults[""] == nil && c.ns.faults[entity] == nil {
		return refusal(notFound(c.ns.urlOf(entity)))
	}
	if _, renewed := c.claims[audience]; !renewed && len(c.claims) >= maxTokens {
		return refusal(tooManyTokens())
	}
	c.hadToken = true
	c.claims[audience] = granted
	return response{status: http.StatusAccepted}
}
