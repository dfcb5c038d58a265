package fakebus

import (
	"cmp"
	"slices"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// A Fault is a way for a namespace or an entity to misbehave. Short of losing
// their connection, receivers that are already attached go on receiving and
// settling on their links.
type Fault struct {
	// Refuse drops the namespace's connections and refuses new ones and admin
	// requests. It means nothing for an entity.
	Refuse bool
	// Silent, for the namespace, makes connections and admin requests, old and
	// new, half-dead for good: only those begun after Mend work. For an entity,
	// attaches, transfers and management requests get no answer.
	Silent bool
	// Error is the answer to attaches, transfers and management requests and,
	// for the namespace, to admin requests. Tokens are still accepted.
	Error amqp.ErrCond
	// Description is the text that comes with Error.
	Description string
	// Status is the status code of a management reply that carries Error, in
	// place of the usual one. The service's two do not always agree.
	Status int
	// Outcome answers transfers, requests among them, without an error and
	// without acting on them.
	Outcome Outcome
	// Closes makes Error come as the end of a link, a session or a connection,
	// and leaves the attach, transfer or request that met it unanswered.
	Closes Scope
	// OnSend narrows Error and Silent to transfers and management requests.
	OnSend bool
	// LoseAck stores what is sent but does not say so.
	LoseAck bool
	// LoseReply accepts a request's transfer, and neither acts on it nor replies.
	LoseReply bool
	// Match narrows the fault to sends that hold a matching message; a batch is
	// hit whole. It is called outside the namespace's lock.
	Match func(*amqp.Message) bool
	// Times, if positive, mends the fault after so many hits.
	Times int
}

// An Outcome is an answer to a transfer that is neither accepted nor rejected.
type Outcome byte

// The outcomes. With each, the broker has not taken the message.
const (
	Released Outcome = frame.CodeReleased
	Modified Outcome = frame.CodeModified
	// Unstated settles the transfer with no outcome at all.
	Unstated Outcome = 0xff
)

func (o Outcome) encode() wire.Value {
	if o == Unstated {
		return nil
	}
	return frame.Composite(byte(o))
}

// TokenNode is the name under which Break gives a fault to put-token requests.
const TokenNode = cbsNode

// FirewallRefusal is the description that comes with the firewall's 401.
const FirewallRefusal = "Ip has been prevented to connect to the endpoint."

// A Scope is what a fault closes.
type Scope int

// The scopes. The zero value closes nothing.
const (
	Link Scope = iota + 1
	Session
	Connection
)

// controls is what a test has done to the namespace.
type controls struct {
	faults     map[string]*Fault  // by entity key; "" is the namespace
	withheld   map[string]bool    // likewise
	outages    map[string]*outage // by entity key
	manners    Manners
	latency    time.Duration
	network    Network
	firewall   bool
	denyAuth   bool
	revoked    []Rights // each stands for the key that grants them
	denyManage bool
	intercept  func(method, entity string) int
}

// Break gives an entity, or with "" the namespace, a fault in place of its
// earlier one. The entity need not exist. A namespace's fault comes first.
func (ns *Namespace) Break(entity string, f Fault) {
	ns.lock()
	defer ns.unlock()
	f.OnSend = f.OnSend || f.Match != nil
	ns.faults[keyOf(entity)] = &f
	switch {
	case entity != "":
	case f.Refuse:
		ns.dropConnections()
	case f.Silent && !f.OnSend:
		ns.freezeConnections()
	}
}

// Mend ends what Break and BreakPartition did to the same name.
func (ns *Namespace) Mend(entity string) {
	ns.lock()
	defer ns.unlock()
	delete(ns.faults, keyOf(entity))
	delete(ns.outages, keyOf(entity))
}

// DropConnections closes every AMQP connection without a word.
func (ns *Namespace) DropConnections() {
	ns.lock()
	defer ns.unlock()
	ns.dropConnections()
}

func (ns *Namespace) dropConnections() {
	for c := range ns.conns {
		c.drop()
	}
}

// FreezeConnections makes the existing AMQP connections half-dead: they stay
// open, but nothing more is read or written. New connections work.
func (ns *Namespace) FreezeConnections() {
	ns.lock()
	defer ns.unlock()
	ns.freezeConnections()
}

func (ns *Namespace) freezeConnections() {
	for c := range ns.conns {
		c.freeze()
	}
}

// A Role is what a client uses a link for.
type Role int

// The roles.
const (
	Sending Role = iota + 1
	Receiving
	Managing    // requests to $management, and their replies
	Authorizing // requests to $cbs, and their replies
)

func (l *link) role() Role {
	switch {
	case l.address.path == cbsNode:
		return Authorizing
	case l.address.management:
		return Managing
	case l.kind == senderLink:
		return Sending
	default:
		return Receiving
	}
}

// End ends each link that has a role, or its session or its connection, with
// amqp:internal-error, and leaves all else up. It returns how many it ended.
func (ns *Namespace) End(scope Scope, role Role) (ended int) {
	ns.lock()
	defer ns.unlock()
	fault := &Fault{Error: amqp.ErrCondInternalError, Closes: scope}
	for l := range ns.links() {
		if l.role() == role && fault.leaveUnanswered(l) {
			ended++
		}
	}
	return ended
}

// DetachLinks detaches the links of an entity, or with "" of every entity,
// with amqp:link:detach-forced.
func (ns *Namespace) DetachLinks(entity string) {
	ns.lock()
	defer ns.unlock()
	for l := range ns.linksOf(keyOf(entity)) {
		if ns.manners.SessionsOutliveLinks {
			l.group = nil
		}
		l.detach(fail(amqp.ErrCondDetachForced, "The link was detached by the broker."))
	}
}

// WithholdCredit takes the credit from the senders of an entity, or with "" of
// every entity, and gives new ones none; or ends that. Transfers already on
// their way are accepted.
func (ns *Namespace) WithholdCredit(entity string, on bool) {
	ns.lock()
	defer ns.unlock()
	ns.withheld[keyOf(entity)] = on
	for l := range ns.linksOf(keyOf(entity)) {
		if l.kind == senderLink && l.state == attached {
			l.grantCredit()
		}
	}
}

// SetLatency delays all that the namespace writes by the whole round trip.
// Frames overlap on their way and keep their order.
func (ns *Namespace) SetLatency(roundTrip time.Duration) {
	ns.lock()
	defer ns.unlock()
	ns.latency = roundTrip
}

// DenyAuth refuses every token, as after a change of keys, and detaches the links
// that relied on one; or ends that.
func (ns *Namespace) DenyAuth(on bool) {
	ns.lock()
	defer ns.unlock()
	ns.denyAuth = on
	if !on {
		return
	}
	for c := range ns.conns {
		clear(c.claims)
	}
	for l := range ns.linksOf("") {
		l.detach(wrongKey())
	}
}

// RevokeKey refuses, for good, the key that grants exactly these rights, and closes the connections
// that have used it. Other keys go on working.
func (ns *Namespace) RevokeKey(rights Rights) {
	ns.lock()
	defer ns.unlock()
	ns.revoked = append(ns.revoked, rights)
	for c := range ns.conns {
		for _, granted := range c.claims {
			if granted.rights == rights {
				c.drop()
				break
			}
		}
	}
}

// SetFirewall answers every token and admin request with the 401 of the IP
// firewall, and closes the connections that are open; or ends that.
func (ns *Namespace) SetFirewall(on bool) {
	ns.lock()
	defer ns.unlock()
	ns.firewall = on
	if !on {
		return
	}
	for c := range ns.conns {
		c.close(unauthorized(FirewallRefusal))
	}
}

// DenyManage takes the Manage right from every key and credential, or ends that.
func (ns *Namespace) DenyManage(on bool) {
	ns.lock()
	defer ns.unlock()
	ns.denyManage = on
}

// InterceptAdmin calls f, outside the namespace's lock, before each admin
// request that no fault or refused token has stopped. A status other than zero
// is the answer. A nil f removes it.
func (ns *Namespace) InterceptAdmin(f func(method, entity string) (status int)) {
	ns.lock()
	defer ns.unlock()
	ns.intercept = f
}

// useFault uses up one of a fault's Times.
func (ns *Namespace) useFault(key string, f *Fault) *Fault {
	if f.Times > 0 {
		if f.Times--; f.Times == 0 {
			delete(ns.faults, key)
		}
	}
	return f
}

// dialFault returns the fault that hits a new connection, if any.
func (ns *Namespace) dialFault() *Fault {
	if f := ns.faults[""]; f != nil && (f.Refuse || f.Silent && !f.OnSend) {
		return ns.useFault("", f)
	}
	return nil
}

// attachFault returns the fault that hits an attach to an entity, if any.
func (ns *Namespace) attachFault(entityKey string) *Fault {
	for _, key := range [...]string{"", entityKey} {
		if f := ns.faults[key]; f != nil && !f.OnSend && (f.Silent || f.Error != "") {
			return ns.useFault(key, f)
		}
	}
	return nil
}

// sendFault returns the fault that hits a transfer or a request on l that
// holds the given messages, if any. It releases the mutex around Match, so the
// caller must check that l is still attached.
func (ns *Namespace) sendFault(l *link, messages []*content) *Fault {
	for _, key := range [...]string{"", l.address.entity} {
		f := ns.faults[key]
		if key == "" && l.role() == Authorizing {
			continue
		}
		if f == nil || !f.Silent && f.Error == "" && f.Outcome == 0 && !f.loses(l) {
			continue
		}
		if f.Match == nil || ns.matches(f, messages) && ns.faults[key] == f {
			return ns.useFault(key, f)
		}
	}
	return nil
}

func (f *Fault) loses(l *link) bool {
	return f.LoseAck && l.kind == senderLink || f.LoseReply && l.kind == requestLink
}

func (ns *Namespace) matches(f *Fault, messages []*content) bool {
	ns.unlock()
	defer ns.lock()
	return slices.ContainsFunc(messages, func(c *content) bool { return f.Match(decode(c.raw)) })
}

func (f *Fault) failure() *failure {
	return &failure{f.Error, cmp.Or(f.Description, "The fake broker was told to answer with this error.")}
}

// leaveUnanswered acts on a fault that leaves what came on l without an answer of its
// own, and reports whether f, which may be nil, is one.
func (f *Fault) leaveUnanswered(l *link) bool {
	switch {
	case f == nil:
		return false
	case f.Silent:
	case f.Error == "":
		return false
	case f.Closes == Link:
		l.detach(f.failure())
	case f.Closes == Session:
		l.session.end(f.failure())
	case f.Closes == Connection:
		l.session.conn.close(f.failure())
	default:
		return false
	}
	return true
}
