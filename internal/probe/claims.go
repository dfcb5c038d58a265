package probe

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"

	"github.com/Azure/go-amqp"
	"github.com/google/uuid"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
)

// claims puts tokens on a connection's $cbs node, any number at a time.
type claims struct {
	requests *amqp.Sender
	replyTo  string
	answers  sync.Map // a request's ID to its chan error
	ended    context.Context
}

func openClaims(ctx context.Context, conn *amqp.Conn, readers *sync.WaitGroup) (*claims, error) {
	const node = "$cbs"
	session, err := conn.NewSession(ctx, nil)
	if err != nil {
		return nil, err
	}
	c := &claims{replyTo: uuid.NewString()}
	if c.requests, err = session.NewSender(ctx, node, nil); err != nil {
		return nil, err
	}
	replies, err := session.NewReceiver(ctx, node, &amqp.ReceiverOptions{
		TargetAddress: c.replyTo, Credit: 1000, RequestedSenderSettleMode: amqp.SenderSettleModeSettled.Ptr(),
	})
	if err != nil {
		return nil, err
	}
	ended, end := context.WithCancelCause(ctx)
	c.ended = ended
	readers.Go(func() { end(c.read(ctx, replies)) })
	return c, nil
}

func (c *claims) read(ctx context.Context, replies *amqp.Receiver) error {
	for {
		reply, err := replies.Receive(ctx, nil)
		if err != nil {
			return err
		}
		if reply.Properties == nil {
			continue
		}
		id, _ := reply.Properties.CorrelationID.(string)
		if answer, awaited := c.answers.LoadAndDelete(id); awaited {
			answer.(chan error) <- verdict(reply.ApplicationProperties)
		}
	}
}

func verdict(reply map[string]any) error {
	status, _ := reply["status-code"].(int32)
	if status == http.StatusOK || status == http.StatusAccepted {
		return nil
	}
	return &failure.Error{Kind: failure.OfStatus(int(status)), Err: fmt.Errorf("status %d: %v", status, reply["status-description"])}
}

func (c *claims) put(ctx context.Context, claim endpoint.Claim) error {
	id, answer := uuid.NewString(), make(chan error, 1)
	c.answers.Store(id, answer)
	err := c.requests.Send(ctx, &amqp.Message{
		Properties: &amqp.MessageProperties{MessageID: id, ReplyTo: &c.replyTo},
		ApplicationProperties: map[string]any{
			"operation": "put-token", "name": claim.Audience, "type": claim.Type,
			"expiration": strconv.FormatInt(max(claim.Expires.Unix(), 0), 10),
		},
		Value: claim.Token,
	}, nil)
	if err != nil {
		return err
	}
	select {
	case err := <-answer:
		return err
	case <-c.ended.Done():
		return context.Cause(c.ended)
	}
}
