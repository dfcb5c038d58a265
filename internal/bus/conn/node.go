package conn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

const claimsAddress = "$cbs"

// replyCredit is the SDK's. Replies are taken as they come, so it need only cover a round trip's worth.
const replyCredit = 1000

var errStuck = &failure.Error{Kind: failure.Dropped, Err: errors.New("the management link had stopped answering")}

// A Request is an operation of an entity's management node.
type Request struct {
	Operation string // without its prefix, com.microsoft:
	Arguments map[string]any
	Size      uint64 // about, if it carries messages
}

// Manage makes a request of an entity's management node, and returns the body of the reply.
func (d *Dialer) Manage(ctx context.Context, entity string, r Request) (map[string]any, error) {
	c := d.use(entity)
	defer c.release()
	return c.manage(ctx, entity, "", r)
}

// OpenManagement starts to open the links that the first request would have to wait for.
func (d *Dialer) OpenManagement(entity string) {
	c := d.use(entity)
	defer c.release()
	c.ensureNode(managementAddress(entity), entity)
}

func managementAddress(entity string) string { return entity + "/$management" }

func (c *conn) manage(ctx context.Context, entity, linkName string, r Request) (map[string]any, error) {
	serverTimeout := max(c.dialer.timeout-time.Second, c.dialer.timeout/2) // so that its answer can arrive
	properties := map[string]any{
		"operation": "com.microsoft:" + r.Operation, "com.microsoft:server-timeout": uint(serverTimeout.Milliseconds()),
	}
	if linkName != "" {
		properties["associated-link-name"] = linkName
	}
	reply, err := c.request(ctx, managementAddress(entity), entity, amqp.Message{Value: r.Arguments, ApplicationProperties: properties}, r.Size)
	if err != nil {
		return nil, c.explain(err, entity)
	}
	c.noteAccepted(entity)
	result, _ := reply.Value.(map[string]any)
	return result, nil
}

// noteAccepted tells the capacity that an entity has done some work, and so is not busy.
func (c *conn) noteAccepted(entity string) {
	c.dialer.endpoint.Capacity().NoteAccepted(entity)
}

// request waits for a node's reply. A status other than success is an error. A request that finds
// the node's links of no more use is made again on new ones.
func (c *conn) request(ctx context.Context, address, entity string, request amqp.Message, size uint64) (*amqp.Message, error) {
	n := c.ensureNode(address, entity)
	reply, err := n.request(ctx, request, size)
	if !n.needsNewLinks(err) || ctx.Err() != nil || c.life.Err() != nil {
		return reply, err
	}
	n.end(err)
	return c.ensureNode(address, entity).request(ctx, request, size)
}

// needsNewLinks reports whether new links may do better. The service ends idle links and their sessions.
// It can also keep those whose token has run out, and deny every request on them.
func (n *node) needsNewLinks(err error) bool {
	lapsed := n.entity != "" && failure.KindOf(err) == failure.Denied && !failure.Opening(err)
	return lapsed || failure.Detached(err) || errors.Is(err, errStuck)
}

// A node is a pair of links to a request-reply address: $cbs, or an entity's $management. It takes
// any number of requests at a time, and does not keep its connection open.
type node struct {
	Sender
	replyTo string
	opened  chan struct{}
	replies answerOrder
	waiting sync.Map // message ID to chan *amqp.Message
}

// ensureNode returns the connection's node for an address. If there is none, it starts to open one.
func (c *conn) ensureNode(address, entity string) *node {
	key := names.Key(address)
	c.nodesMu.Lock()
	defer c.nodesMu.Unlock()
	if n := c.nodes[key]; n != nil && !n.Ended() {
		return n
	}
	n := &node{replyTo: "reply-to-" + uuid.NewString(), opened: make(chan struct{})}
	n.baseLink, n.toNode, c.nodes[key] = c.newLink(entity), true, n
	o := opening{attach: func(session *amqp.Session) (func(context.Context) error, error) {
		return nil, n.attach(session, address)
	}}
	if entity != "" {
		o.audience = address
	}
	c.dialer.spawn(func() {
		if n.open(o) == nil {
			close(n.opened)
		}
		<-n.Done()
		c.forget(key, n)
	})
	return n
}

func (c *conn) forget(key string, ended *node) {
	c.nodesMu.Lock()
	defer c.nodesMu.Unlock()
	if c.nodes[key] == ended {
		delete(c.nodes, key)
	}
}

func (n *node) attach(session *amqp.Session, address string) error {
	var receiver *amqp.Receiver
	var attaches errgroup.Group
	attaches.Go(func() error { return n.Sender.attach(session, address, nil) })
	attaches.Go(func() (err error) {
		receiver, err = session.NewReceiver(context.Background(), address, &amqp.ReceiverOptions{
			TargetAddress: n.replyTo, Credit: replyCredit,
			SettlementMode:            amqp.ReceiverSettleModeFirst.Ptr(),
			RequestedSenderSettleMode: amqp.SenderSettleModeSettled.Ptr(),
		})
		return err
	})
	if err := attaches.Wait(); err != nil {
		return err
	}
	n.conn.dialer.spawn(func() { n.route(receiver) })
	return nil
}

// route hands replies to their requests until the link ends.
func (n *node) route(receiver *amqp.Receiver) {
	for {
		wrapped, err := receiver.Receive(n.life, nil)
		if err != nil {
			n.end(n.explain(err))
			return
		}
		reply := &amqp.Message{}
		if message.Unmarshal(reply, unwrapPayload(wrapped)) != nil || reply.Properties == nil {
			continue // its request times out
		}
		id, _ := reply.Properties.CorrelationID.(string)
		if replied, ok := n.waiting.LoadAndDelete(id); ok {
			replied.(chan *amqp.Message) <- reply
		}
	}
}

func (n *node) awaitOpen(ctx context.Context) error {
	select {
	case <-n.opened:
		return nil
	case <-n.life.Done():
		return causeOf(n.life)
	case <-ctx.Done():
		return causeOf(ctx)
	}
}

func (n *node) request(ctx context.Context, request amqp.Message, size uint64) (*amqp.Message, error) {
	if err := n.awaitOpen(ctx); err != nil {
		return nil, err
	}
	id, begun := uuid.NewString(), time.Now()
	replied := make(chan *amqp.Message, 2) // nil for none in time
	n.waiting.Store(id, replied)
	request.Properties = &amqp.MessageProperties{MessageID: id, ReplyTo: &n.replyTo}
	if err := n.Send(ctx, &request, size); err != nil && !errors.Is(err, errNoOutcome) { // the reply is the proof
		n.waiting.Delete(id)
		return nil, err
	}

	// The wait outlives its caller, or a node that has only impatient ones would never be found stuck.
	var reply *amqp.Message
	done := make(chan error, 1)
	if !n.conn.dialer.spawn(func() {
		defer n.waiting.Delete(id)
		var err error
		reply, err = n.awaitReply(replied, begun)
		done <- err
	}) {
		return nil, causeOf(n.life)
	}
	select {
	case err := <-done:
		return reply, err
	case <-ctx.Done():
		return nil, causeOf(ctx)
	}
}

func (n *node) awaitReply(replied chan *amqp.Message, begun time.Time) (reply *amqp.Message, err error) {
	w := &wait{answerOrder: &n.replies, expire: func() { replied <- nil }}
	n.conn.watch(w)
	defer func() { n.conn.unwatch(w, reply != nil) }()
	select {
	case reply = <-replied:
	case <-n.life.Done():
		if len(replied) == 0 {
			return nil, causeOf(n.life)
		}
		reply = <-replied
	}
	if reply != nil {
		return reply, statusError(reply.ApplicationProperties)
	}
	if !n.conn.when(&n.replies.answeredAt).After(begun) {
		n.end(errStuck)
	}
	return nil, n.conn.timedOut()
}

// statusError reads a reply's status, which $cbs and $management spell differently.
func statusError(properties map[string]any) error {
	status, _ := cmp.Or(properties["statusCode"], properties["status-code"]).(int32)
	if status >= http.StatusOK && status < http.StatusMultipleChoices {
		return nil
	}
	description, _ := cmp.Or(properties["statusDescription"], properties["status-description"]).(string)
	condition := cmp.Or[any](properties["errorCondition"], properties["error-condition"], "")
	return failure.OfReply(int(status), amqp.ErrCond(fmt.Sprint(condition)), description)
}
