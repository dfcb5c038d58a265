package fakebus

import (
	"net/http"
	"time"

	"github.com/Azure/go-amqp"
)

// Rights are what a key allows.
type Rights int

// The rights, which combine with |. As on the service, Manage includes the others.
const (
	Send Rights = 1 << iota
	Listen
	Manage
)

// keyNames names the namespace's keys.
var keyNames = map[Rights]string{0: "None", Send: "Send", Listen: "Listen", Send | Listen: "SendListen", Manage: rootKeyName}

func (r Rights) keyName() string { return keyNames[min(r, Manage)] }

func (r Rights) allow(needed Rights) bool { return r&(needed|Manage) != 0 }

// rightsOf returns the rights of the key with a name, if there is one.
func rightsOf(keyName string) (Rights, bool) {
	for rights, name := range keyNames {
		if name == keyName {
			return rights, true
		}
	}
	return 0, false
}

// A claim is what a token grants.
type claim struct {
	rights Rights
	expiry time.Time
}

// claims are a connection's, by the key of each audience that it has put a token for.
type claims map[string]claim

// on returns the claim on a path or one of its parents that ends last.
func (c claims) on(key string) claim {
	last := c[""]
	for ; key != ""; key = parentOf(key) {
		if own := c[key]; own.expiry.After(last.expiry) {
			last = own
		}
	}
	return last
}

func (l *link) outlivesToken() bool {
	return l.address.management && l.ns.manners.ManagementOutlivesToken
}

// require refuses a link, or a request on it, that lacks Send or Listen.
func (l *link) require(needed Rights) *failure {
	claims := l.session.conn.claims
	lapsed := l.outlivesToken() && !claims[l.address.path].expiry.After(l.ns.now)
	if !lapsed && claims.on(l.address.path).rights.allow(needed) {
		return nil
	}
	return fail(amqp.ErrCondUnauthorizedAccess,
		"Unauthorized access. '%s' claim(s) are required to perform this operation. Resource: '%s'.",
		needed.keyName(), l.ns.urlOf(l.address.path))
}

// withoutManage answers an admin request that lacks the right. The service says
// that an entity is missing before it looks at rights.
func (ns *Namespace) withoutManage(method, key string) adminReply {
	switch {
	case method == http.MethodPut:
		return adminError(http.StatusUnauthorized, "Authorization failed for specified action: Manage,EntityWrite.")
	case method == http.MethodDelete:
		return adminError(http.StatusUnauthorized, "Authorization failed for specified action: Manage,EntityDelete.")
	case entityName.MatchString(key) && ns.entities[key] == nil && ns.entities[parentOf(key)] == nil:
		return adminReply{http.StatusOK, noSuchEntity}
	default:
		return adminError(http.StatusUnauthorized, "Manage,EntityRead claims required for this operation.")
	}
}
