package fakebus

import (
	"cmp"
	"encoding/binary"
	"net/http"
	"slices"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// The operations of $management.
const (
	opRenewLock         = "com.microsoft:renew-lock"
	opUpdateDisposition = "com.microsoft:update-disposition"
	opPeek              = "com.microsoft:peek-message"
	opRecall            = "com.microsoft:receive-by-sequence-number"
	opSchedule          = "com.microsoft:schedule-message"
	opCancelScheduled   = "com.microsoft:cancel-scheduled-message"
	opRenewSessionLock  = "com.microsoft:renew-session-lock"
	opGetSessionState   = "com.microsoft:get-session-state"
	opSetSessionState   = "com.microsoft:set-session-state"
	opListSessions      = "com.microsoft:get-message-sessions"
)

// A request is a message to $cbs or $management.
type request struct {
	operation  string
	properties frame.Pairs
	value      wire.Value  // the body
	arguments  frame.Pairs // the body, if it is a map
}

type response struct {
	status  int
	failure *failure
	value   wire.Value
}

func success() response { return response{status: http.StatusOK} }

func refusal(f *failure) response { return response{status: f.status(), failure: f} }

func result(key string, value wire.Value) response {
	return response{status: http.StatusOK, value: frame.Map(frame.String(key), value)}
}

func (l *link) onRequest(d *incomingTransfer) {
	c, f := l.parse(d)
	if f != nil {
		l.acknowledge(d, f)
		return
	}
	r := &request{properties: frame.PairsOf(c.applicationProperties)}
	r.operation = frame.Text(r.properties.Get("operation"))
	if values := c.body(wire.AMQPValue); len(values) > 0 {
		r.value, r.arguments = values[0], frame.PairsOf(values[0])
	}
	if l.tooLargeToAnswer(r, d.size) {
		return
	}
	back := l.replyLink(frame.Text(frame.FieldsOf(c.properties).At(propReplyTo)))
	if back == nil {
		l.acknowledge(d, fail(amqp.ErrCondNotFound, "No link is attached for the reply."))
		return
	}

	l.session.conn.keepInUse(frame.Text(r.properties.Get("associated-link-name")))
	messages, _ := r.messages()
	var resp response
	switch fault := l.ns.sendFault(l, messages); {
	case l.state != attached || back.state != attached || fault.leaveUnanswered(l):
		return
	case fault != nil && fault.LoseReply:
		l.acknowledge(d, nil)
		return
	case fault != nil && fault.Outcome != 0:
		l.answer(d, fault.Outcome.encode())
		return
	case fault != nil:
		resp = refusal(fault.failure())
		resp.status = cmp.Or(fault.Status, resp.status)
	case l.role() == Authorizing:
		resp = l.session.conn.putToken(r)
	default:
		resp = l.manage(r)
	}
	l.acknowledge(d, nil)
	back.replies = append(back.replies, resp.encode(c.id, l.queue == nil))
	back.sendReplies()
}

func (l *link) manage(r *request) response {
	e, needed := l.queue.entity, Listen
	if r.operation == opSchedule || r.operation == opCancelScheduled {
		needed = Send
	}
	if f := l.require(needed); f != nil {
		return refusal(f)
	}
	if needed == Listen && !e.canReceive() {
		return refusal(e.disabled())
	}
	e.touch()
	switch r.operation {
	case opRenewLock:
		return l.renewLocks(r)
	case opUpdateDisposition:
		return l.updateDisposition(r)
	case opPeek:
		return l.peek(r)
	case opRecall:
		return l.recall(r)
	case opSchedule:
		return l.schedule(r)
	case opCancelScheduled:
		return l.cancelScheduled(r)
	case opRenewSessionLock, opGetSessionState, opSetSessionState:
		return l.serveGroup(r)
	case opListSessions:
		return l.listGroups(r)
	default:
		return refusal(fail(amqp.ErrCondNotImplemented, "The operation %q is not implemented.", r.operation))
	}
}

// replyLink finds the link that replyTo names by its target or its name. A
// request with no reply-to is answered in its own session.
func (l *link) replyLink(replyTo string) *link {
	search := func(s *session) *link {
		for _, r := range s.links {
			if r.kind == replyLink && r.state == attached && r.address.path == l.address.path &&
				(replyTo == "" || replyTo == r.request.Name || replyTo == frame.Address(r.request.Target)) {
				return r
			}
		}
		return nil
	}
	if r := search(l.session); r != nil || replyTo == "" {
		return r
	}
	for _, s := range l.session.conn.sessions {
		if r := search(s); r != nil {
			return r
		}
	}
	return nil
}

func (l *link) sendReplies() {
	for len(l.replies) > 0 && l.credit > 0 {
		l.transmit(binary.BigEndian.AppendUint32(nil, l.deliveryCount), l.replies[0], true)
		l.replies[0], l.replies = nil, l.replies[1:]
	}
}

// encode spells the status as the node does: $cbs and $management differ.
func (r response) encode(correlationID wire.Value, cbs bool) []byte {
	codeKey, descriptionKey, conditionKey := "statusCode", "statusDescription", "errorCondition"
	if cbs {
		codeKey, descriptionKey, conditionKey = "status-code", "status-description", "error-condition"
	}
	f := cmp.Or(r.failure, &failure{description: http.StatusText(r.status)})
	properties := frame.Pairs{
		frame.String(codeKey), frame.Int(int32(r.status)),
		frame.String(descriptionKey), frame.String(f.description),
	}
	if f.condition != "" {
		properties = append(properties, frame.String(conditionKey), frame.Symbol(string(f.condition)))
	}
	b := frame.AppendComposite(nil, wire.Properties, frame.Fields{propCorrelationID: correlationID}...)
	b = frame.AppendMapSection(b, wire.ApplicationProperties, properties...)
	return frame.AppendSection(b, wire.AMQPValue, r.value)
}

// lockTokens returns the tokens of a request, unless none of them is to be applied.
func (l *link) lockTokens(r *request) ([]lockToken, *failure) {
	tokens, f := listArgument(r, "lock-tokens", func(v wire.Value) (lockToken, bool) { return frame.UUIDOf(v) })
	for _, token := range tokens {
		// A message of a session has no lock of its own, to renew or to outlast the session's link.
		if m := l.queue.locks[token]; m != nil && m.group != nil && m.group.owner != nil {
			if r.operation == opRenewLock {
				return nil, fail(amqp.ErrCondNotAllowed, "The lock of a session's message cannot be renewed. Renew the session's.")
			}
			f = cmp.Or(f, l.requireGroup(m.group))
		}
	}
	if l.ns.manners.BadTokenFailsAll && slices.ContainsFunc(tokens, func(t lockToken) bool { return l.queue.locks[t] == nil }) {
		return nil, lockLost()
	}
	return tokens, f
}

func (r *request) sequenceNumbers() ([]int64, *failure) {
	return listArgument(r, "sequence-numbers", frame.Integer)
}

func listArgument[T any](r *request, name string, read func(wire.Value) (T, bool)) ([]T, *failure) {
	elements, ok := frame.Elements(r.arguments.Get(name))
	values := make([]T, len(elements))
	for i := 0; ok && i < len(elements); i++ {
		values[i], ok = read(elements[i])
	}
	if !ok || len(values) == 0 {
		return nil, fail(condArgument, "The argument %q is missing, empty or of the wrong type.", name)
	}
	return values, nil
}
