// Package node makes requests of the service's request-reply addresses: $cbs, and an entity's $management.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"

	"github.com/Azure/go-amqp"
	"github.com/google/uuid"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
)

// A Node takes any number of requests at a time. Its links are opened when needed, as the service
// detaches idle ones.
type Node struct {
	conn    *amqp.Conn
	address string
	decode  Decoder
	open    chan *exchange // holds the current exchange, or nil, between uses
	routers sync.WaitGroup
}

// An exchange is a pair of links to a node.
type exchange struct {
	session *amqp.Session
	sender  *amqp.Sender
	replyTo string
	waiting sync.Map // message ID to chan *amqp.Message
	done    chan struct{}
	err     error // set before done is closed
}

// A Decoder turns what the connection delivered into the reply, or nil if it cannot.
type Decoder func(*amqp.Message) *amqp.Message

// New does no I/O. decode is nil unless the connection wraps what it delivers.
func New(conn *amqp.Conn, address string, decode Decoder) *Node {
	n := &Node{conn: conn, address: address, decode: decode, open: make(chan *exchange, 1)}
	n.open <- nil
	return n
}

// Open opens the links that the first request would have to wait for.
func (n *Node) Open(ctx context.Context) error {
	_, err := n.exchange(ctx, nil)
	return err
}

// Wait returns once the node's goroutines have seen the connection end.
func (n *Node) Wait() {
	<-n.open
	n.routers.Wait()
	n.open <- nil
}

// Request waits for the reply, or the end of the connection. A status other than success is an error.
func (n *Node) Request(ctx context.Context, request *amqp.Message) (*amqp.Message, error) {
	x, err := n.exchange(ctx, nil)
	if err != nil {
		return nil, err
	}
	reply, err := x.request(ctx, request)
	if _, detached := errors.AsType[*amqp.LinkError](err); detached {
		if x, err = n.exchange(ctx, x); err != nil {
			return nil, err
		}
		return x.request(ctx, request)
	}
	return reply, err
}

// exchange returns the current exchange, or a new one if there is none or that one is broken.
func (n *Node) exchange(ctx context.Context, broken *exchange) (x *exchange, err error) {
	x = <-n.open
	defer func() { n.open <- x }()
	if x != nil && x != broken {
		return x, nil
	}
	if x != nil {
		_ = x.session.Close(ctx) // its links are gone already
	}
	session, err := n.conn.NewSession(ctx, nil)
	if err != nil {
		return nil, err
	}
	x = &exchange{session: session, replyTo: "reply-to-" + uuid.NewString(), done: make(chan struct{})}
	var receiver *amqp.Receiver
	var attaches errgroup.Group
	attaches.Go(func() (err error) {
		x.sender, err = session.NewSender(ctx, n.address, nil)
		return err
	})
	attaches.Go(func() (err error) {
		receiver, err = session.NewReceiver(ctx, n.address, &amqp.ReceiverOptions{
			TargetAddress: x.replyTo, Credit: 1000,
			SettlementMode:            amqp.ReceiverSettleModeFirst.Ptr(),
			RequestedSenderSettleMode: amqp.SenderSettleModeSettled.Ptr(),
		})
		return err
	})
	if err := attaches.Wait(); err != nil {
		_ = session.Close(ctx) // the attach's error is the one to report
		return nil, err
	}
	opened := x
	n.routers.Go(func() { opened.route(receiver, n.decode) })
	return x, nil
}

// route hands replies to their requests until the link ends.
func (x *exchange) route(receiver *amqp.Receiver, decode Decoder) {
	defer close(x.done)
	for {
		var reply *amqp.Message
		if reply, x.err = receiver.Receive(context.Background(), nil); x.err != nil {
			return
		}
		if decode != nil {
			reply = decode(reply)
		}
		if reply == nil || reply.Properties == nil {
			continue // its request times out
		}
		id, _ := reply.Properties.CorrelationID.(string)
		if waiter, ok := x.waiting.LoadAndDelete(id); ok {
			waiter.(chan *amqp.Message) <- reply
		}
	}
}

func (x *exchange) request(ctx context.Context, request *amqp.Message) (*amqp.Message, error) {
	id, replied := uuid.NewString(), make(chan *amqp.Message, 1)
	x.waiting.Store(id, replied)
	defer x.waiting.Delete(id)
	request.Properties = &amqp.MessageProperties{MessageID: id, ReplyTo: &x.replyTo}
	if err := x.sender.Send(ctx, request, nil); err != nil {
		return nil, err
	}
	select {
	case reply := <-replied:
		return reply, statusError(reply.ApplicationProperties)
	case <-x.done:
		return nil, x.err
	}
}

// statusError reads a reply's status, which $cbs and $management spell differently.
func statusError(properties map[string]any) error {
	status, _ := cmp.Or(properties["statusCode"], properties["status-code"]).(int32)
	if status >= http.StatusOK && status < http.StatusMultipleChoices {
		return nil
	}
	description, _ := cmp.Or(properties["statusDescription"], properties["status-description"]).(string)
	kind := failure.OfStatus(int(status))
	// The condition can say more: a message that is not found has been seen with status 500.
	if condition := cmp.Or(properties["errorCondition"], properties["error-condition"]); condition != nil && kind == failure.Failed {
		kind = failure.KindOf(&amqp.Error{Condition: amqp.ErrCond(fmt.Sprint(condition))})
	}
	return &failure.Error{Kind: kind, Err: fmt.Errorf("status %d: %s", status, description)}
}
