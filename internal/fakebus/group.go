package fakebus

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

const (
	sessionFilter      = "com.microsoft:session-filter"
	defaultSessionWait = time.Minute
	// unixEpochTicks is 1970 in .NET's ticks of 100 ns since the year 1.
	unixEpochTicks = 621355968000000000
)

// A group is a Service Bus session. AMQP calls it a group, and means something
// else by session.
type group struct {
	queue *queue
	id    string // as it was first spelled
	size  int    // messages in any state
	ready index

	state    wire.Value
	stateSet time.Time

	owner       *link // detached already, if its connection was lost
	lockedUntil time.Time
	locked      map[*message]struct{}
	alarm       alarm
}

// groupKey is the form in which session IDs are compared: the service ignores their case.
func groupKey(id string) string { return strings.ToLower(id) }

func (q *queue) group(id string) *group {
	g := q.groups[groupKey(id)]
	if g == nil {
		g = &group{queue: q, id: id, locked: map[*message]struct{}{}}
		q.groups[groupKey(id)] = g
	}
	return g
}

func (g *group) forgetIfUnused() {
	if g.size == 0 && g.owner == nil && g.state == nil {
		delete(g.queue.groups, groupKey(g.id))
	}
}

// attachToGroup answers a receiver that asks for a session by name, or makes
// one that will take any wait behind earlier ones.
func (l *link) attachToGroup(filter wire.Value) {
	q := l.queue
	if _, inner, ok := filter.Described(); ok {
		filter = inner
	}
	switch id := frame.Text(filter); {
	case !q.requiresSession():
		l.detach(fail(amqp.ErrCondNotAllowed, "A sessionful message receiver cannot be created on an entity that does not require sessions."))
	case filter.IsNull():
		wait := defaultSessionWait
		if ms, ok := frame.PairsOf(l.request.Properties).Get("com.microsoft:timeout").Uint(); ok {
			wait = time.Duration(uint32(ms)) * time.Millisecond
		}
		q.seekers = append(q.seekers, l)
		l.ns.clock.set(&l.alarm, l.ns.now.Add(wait), l)
		q.markForDispatch()
	case q.group(id).owner != nil:
		l.detach(fail(condSessionLocked, "The session '%s' is locked by another receiver.", id))
	default:
		q.group(id).grant(l, id)
	}
}

// serveSeekers gives out the free sessions, that with the oldest message first.
func (q *queue) serveSeekers() {
	for len(q.seekers) > 0 {
		var oldest *group
		for _, g := range q.groups {
			if g.owner == nil && g.ready.len > 0 && (oldest == nil || g.ready.first().seq < oldest.ready.first().seq) {
				oldest = g
			}
		}
		if oldest == nil {
			return
		}
		l := q.seekers[0]
		q.seekers = slices.Delete(q.seekers, 0, 1)
		oldest.grant(l, oldest.id)
	}
}

// grant gives a link the session, under that spelling of its ID.
func (g *group) grant(l *link, id string) {
	g.owner, l.group = l, g
	g.renew()
	if l.ns.manners.UpperCaseSessionIDs {
		id = strings.ToUpper(id)
	}
	if l.ns.manners.WrongSessionIDs {
		id += " and another"
	}

	// Clients differ on whether the filter is described, and expect their own form back.
	filter := frame.String(id)
	if descriptor, _, ok := frame.Filters(l.request.Source).Get(sessionFilter).Described(); ok {
		filter = frame.Described(descriptor, filter)
	}
	reply := l.reply()
	reply.Source = frame.FilteredSource(frame.Address(l.request.Source), sessionFilter, filter)
	reply.Properties = frame.Map(
		frame.Symbol("com.microsoft:locked-until-utc"), frame.Long(unixEpochTicks+g.lockedUntil.UnixMicro()*10))
	l.open(reply)
}

func (g *group) renew() {
	ns := g.queue.ns
	g.lockedUntil = ns.now.Add(g.queue.entity.lockDuration)
	ns.clock.set(&g.alarm, g.lockedUntil, g)
}

func (g *group) wake() {
	g.giveBackAll(true)
	if g.owner.state == detached {
		g.release()
		return
	}
	g.owner.detach(fail(condSessionLockLost, "The lock on session '%s' has expired.", g.id))
}

// release frees the session along with its messages.
func (g *group) release() {
	g.giveBackAll(false)
	g.owner = nil
	g.queue.ns.clock.cancel(&g.alarm)
	g.queue.markForDispatch()
	g.forgetIfUnused()
}

func (g *group) giveBackAll(failed bool) {
	for m := range g.locked {
		g.queue.giveBack(m, failed)
	}
}

// serveGroup serves the management operations on a session that the client holds.
func (l *link) serveGroup(r *request) response {
	g := l.queue.groups[groupKey(frame.Text(r.arguments.Get("session-id")))]
	if f := l.requireGroup(g); f != nil {
		return refusal(f)
	}
	switch r.operation {
	case opRenewSessionLock:
		l.counts.Renewals++
		g.renew()
		return result("expiration", frame.Timestamp(g.lockedUntil))
	case opSetSessionState:
		state, _ := r.arguments.Get("session-state").Bytes()
		if limit := l.queue.entity.maxMessageSize; len(state) > limit {
			return refusal(fail(amqp.ErrCondMessageSizeExceeded, "The session state is over the limit of %d bytes.", limit))
		}
		if g.state, g.stateSet = nil, l.ns.now; len(state) > 0 {
			g.state = frame.Binary(state)
		}
		return success()
	default:
		return result("session-state", g.state)
	}
}

// requireGroup fails unless a link of this connection holds the session, and is still attached.
func (l *link) requireGroup(g *group) *failure {
	if g == nil || g.owner == nil || g.owner.state != attached || g.owner.session.conn != l.session.conn {
		return fail(condSessionLockLost, "The session is not locked by this connection.")
	}
	return nil
}

// listGroups lists the sessions whose state was set after a time, or for the end of time those
// that have messages or state.
func (l *link) listGroups(r *request) response {
	since, _ := frame.TimeOf(r.arguments.Get("last-updated-time"))
	skip, _ := frame.Integer(r.arguments.Get("skip"))
	top, _ := frame.Integer(r.arguments.Get("top"))
	var ids []wire.Value
	for _, key := range slices.Sorted(maps.Keys(l.queue.groups)) {
		g := l.queue.groups[key]
		if g.stateSet.After(since) || since.After(endOfTime) && (g.size > 0 || g.state != nil) {
			if skip--; skip < 0 && int64(len(ids)) < top {
				ids = append(ids, frame.String(g.id))
			}
		}
	}
	if len(ids) == 0 {
		return response{status: http.StatusNoContent}
	}
	return result("sessions-ids", frame.List(ids...))
}
