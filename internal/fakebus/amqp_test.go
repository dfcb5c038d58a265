package fakebus_test

import (
	"bytes"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/format/wire"
)

// These tests use go-amqp or bare frames, for what the SDK never does.

func (b *bench) put(body []byte) {
	encoded, err := amqp.NewMessage(body).MarshalBinary()
	require.NoError(b, err)
	require.NoError(b, b.ns.Put("q", encoded))
}

func keyOf(ns *fakebus.Namespace) string {
	_, key, _ := strings.Cut(ns.KeyConnectionString(), "SharedAccessKey=")
	return key
}

func (b *bench) dial(sasl amqp.SASLType) (*amqp.Session, error) {
	nc, err := b.ns.Dial(b.ctx)
	require.NoError(b, err)
	conn, err := amqp.NewConn(b.ctx, nc, &amqp.ConnOptions{SASLType: sasl})
	if err != nil {
		return nil, err
	}
	b.Cleanup(func() { _ = conn.Close() })
	return conn.NewSession(b.ctx, nil)
}

func (b *bench) session() *amqp.Session {
	s, err := b.dial(amqp.SASLTypePlain("RootManageSharedAccessKey", keyOf(b.ns)))
	require.NoError(b, err)
	return s
}

func prefetch(n int32) *amqp.ReceiverOptions { return &amqp.ReceiverOptions{Credit: n} }

// node returns a function that makes requests of $cbs or $management.
func (b *bench) node(s *amqp.Session, address string) func(properties map[string]any, body any) *amqp.Message {
	requests, err := s.NewSender(b.ctx, address, nil)
	require.NoError(b, err)
	replies, err := s.NewReceiver(b.ctx, address, &amqp.ReceiverOptions{Name: "replies " + address, Credit: 100})
	require.NoError(b, err)
	return func(properties map[string]any, body any) *amqp.Message {
		require.NoError(b, requests.Send(b.ctx, &amqp.Message{
			Properties:            &amqp.MessageProperties{MessageID: uint64(7), ReplyTo: new(replies.LinkName())},
			ApplicationProperties: properties, Value: body,
		}, nil))
		reply, err := replies.Receive(b.ctx, nil)
		require.NoError(b, err)
		require.Equal(b, uint64(7), reply.Properties.CorrelationID)
		return reply
	}
}

func TestRequestWithALostLockStillAppliesToTheRest(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a", "b")
		held := b.receive(b.receiver(nil), 2)
		tokens := []amqp.UUID{held[0].LockToken, {1}, held[1].LockToken}
		manage := b.node(b.session(), "q/$management")

		time.Sleep(50 * time.Second)
		reply := manage(map[string]any{"operation": "com.microsoft:renew-lock"}, map[string]any{"lock-tokens": tokens})
		assert.Equal(b, int32(410), reply.ApplicationProperties["statusCode"])
		time.Sleep(50 * time.Second)
		reply = manage(map[string]any{"operation": "com.microsoft:update-disposition"},
			map[string]any{"lock-tokens": tokens, "disposition-status": "completed"})
		assert.Equal(b, int32(410), reply.ApplicationProperties["statusCode"])
		assert.EqualValues(b, "com.microsoft:message-lock-lost", reply.ApplicationProperties["errorCondition"])
		assert.Zero(b, b.ns.Depth("q"))
	})
}

func TestDrainDeliversWhatThereIsAndEndsTheCredit(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.put(nil)
		r, err := b.session().NewReceiver(b.ctx, "q", prefetch(-1))
		require.NoError(b, err)
		require.NoError(b, r.IssueCredit(5))
		m, err := r.Receive(b.ctx, nil)
		require.NoError(b, err)
		require.NoError(b, r.DrainCredit(b.ctx, nil))
		require.NoError(b, r.ReleaseMessage(b.ctx, m))
		time.Sleep(time.Second)
		assert.Equal(b, 1, b.ns.Counts("q").Delivered)
		assert.Zero(b, b.ns.Messages("q")[0].Header.DeliveryCount, "a release is not a failed delivery")
	})
}

// A peer writes and reads bare frames on channel 0.
type peer struct {
	*bench
	conn io.ReadWriteCloser
	buf  []byte
}

// peer opens a session whose window takes the given number of 512-byte frames.
func (b *bench) peer(window uint32) *peer {
	nc, err := b.ns.Dial(b.ctx)
	require.NoError(b, err)
	p := &peer{bench: b, conn: nc}
	p.exchangeHeader(frame.HeaderSASL)
	p.expect(frame.CodeSASLMechanisms)
	p.write(frame.CodeSASLInit, frame.Fields{frame.Symbol("PLAIN"), frame.Binary([]byte("\x00RootManageSharedAccessKey\x00" + keyOf(b.ns)))})
	p.expect(frame.CodeSASLOutcome)
	p.exchangeHeader(frame.HeaderAMQP)
	p.write(frame.CodeOpen, frame.Open{ContainerID: "peer", MaxFrameSize: 512}.Fields())
	p.expect(frame.CodeOpen)
	p.write(frame.CodeBegin, frame.Fields{nil, frame.Uint(0), frame.Uint(window), frame.Uint(100)})
	p.expect(frame.CodeBegin)
	return p
}

func (p *peer) exchangeHeader(header string) {
	_, err := io.WriteString(p.conn, header)
	require.NoError(p, err)
	_, err = io.ReadFull(p.conn, make([]byte, len(header)))
	require.NoError(p, err)
}

func (p *peer) write(code byte, fields frame.Fields, payload ...byte) {
	_, err := p.conn.Write(frame.Frame{Code: code, Fields: fields, Payload: payload}.Append(nil))
	require.NoError(p, err)
}

func (p *peer) expect(code byte) frame.Frame {
	p.Helper()
	for {
		f, size, err := frame.Parse(p.buf, 512)
		require.NoError(p, err)
		if size > 0 {
			p.buf = p.buf[size:]
			require.Equal(p, code, f.Code)
			return f
		}
		chunk := make([]byte, 512)
		n, err := p.conn.Read(chunk)
		require.NoError(p, err)
		p.buf = append(p.buf, chunk[:n]...)
	}
}

func (p *peer) attach(receiver bool) {
	address := frame.String("amqps://host/q")
	p.write(frame.CodeAttach, frame.Attach{
		Name: "link", Receiver: receiver, ReceiverSettleMode: 1,
		Source: frame.Composite(frame.CodeSource, address), Target: frame.Composite(frame.CodeTarget, address),
	}.Fields())
	p.expect(frame.CodeAttach)
}

func TestMessageThatGoAMQPCannotDecodeIsDeliveredAndDeadLettered(t *testing.T) {
	run(t, nil, func(b *bench) {
		char := wire.Value{0x73, 0, 0, 0, 'x'}
		encoded := frame.AppendMapSection(nil, wire.ApplicationProperties, frame.String("char"), char, frame.String("k"), frame.Symbol("v"))
		encoded = frame.AppendSection(encoded, wire.Data, frame.Binary([]byte("body")))
		require.NoError(b, b.ns.Put("q", encoded))
		assert.Equal(b, [][]byte{encoded}, b.ns.RawMessages("q"))

		p := b.peer(10)
		p.attach(true)
		p.write(frame.CodeFlow, frame.Flow{IncomingWindow: 10, ForLink: true, LinkCredit: 1}.Fields())
		assert.True(b, bytes.HasSuffix(p.expect(frame.CodeTransfer).Payload, encoded))
		info := frame.Map(frame.Symbol("DeadLetterReason"), frame.String("why"))
		rejected := frame.Composite(frame.CodeRejected, frame.Composite(frame.CodeError, frame.Symbol("com.microsoft:dead-letter"), nil, info))
		p.write(frame.CodeDisposition, frame.Disposition{Receiver: true, State: rejected}.Fields())
		p.expect(frame.CodeDisposition)

		dead := b.ns.DeadLetters("q")[0]
		assert.Equal(b, map[string]any{"k": "v", "DeadLetterReason": "why"}, dead.ApplicationProperties)
		assert.Equal(b, "body", string(dead.GetData()))
	})
}

func TestTransfersWaitForTheSessionWindowAndSettleByRange(t *testing.T) {
	run(t, nil, func(b *bench) {
		for range 3 {
			b.put(nil)
		}
		p := b.peer(1)
		p.attach(true)
		p.write(frame.CodeFlow, frame.Flow{IncomingWindow: 1, ForLink: true, LinkCredit: 3, Echo: true}.Fields())
		p.expect(frame.CodeTransfer)

		start := time.Now()
		time.AfterFunc(time.Second, func() { p.write(frame.CodeFlow, frame.Flow{NextIncomingID: 1, IncomingWindow: 2}.Fields()) })
		p.expect(frame.CodeTransfer)
		assert.Equal(b, time.Second, time.Since(start))
		p.expect(frame.CodeTransfer)
		assert.EqualValues(b, 3, frame.ParseFlow(p.expect(frame.CodeFlow).Fields).DeliveryCount)

		p.write(frame.CodeDisposition,
			frame.Disposition{Receiver: true, First: 1, Last: 1 << 31, Settled: true, State: frame.Composite(frame.CodeAccepted)}.Fields())
		require.NoError(b, b.ns.WaitDepth(b.ctx, "q", 1))
	})
}

func TestAbortedAndMalformedDeliveriesStoreNothing(t *testing.T) {
	run(t, nil, func(b *bench) {
		p := b.peer(10)
		p.attach(false)
		p.expect(frame.CodeFlow)
		whole := frame.AppendSection(nil, wire.Data, frame.Binary(nil))
		p.write(frame.CodeTransfer, frame.Transfer{More: true}.Fields(), whole...)
		p.write(frame.CodeTransfer, frame.Transfer{Aborted: true}.Fields())
		p.write(frame.CodeTransfer, frame.Transfer{DeliveryID: 1}.Fields(), whole[:4]...)

		d := frame.ParseDisposition(p.expect(frame.CodeDisposition).Fields)
		assert.EqualValues(b, 1, d.First)
		assert.Contains(b, string(d.State), "amqp:decode-error")
		assert.Zero(b, b.ns.Depth("q"))
		assert.Error(b, b.ns.Put("q", whole[:4]))
	})
}

func TestMalformedFrameClosesOnlyItsConnection(t *testing.T) {
	run(t, nil, func(b *bench) {
		p := b.peer(10)
		_, err := io.WriteString(p.conn, "not a frame")
		require.NoError(b, err)
		assert.Contains(b, string(p.expect(frame.CodeClose).Fields.At(0)), "framing-error")
		b.send("q", "a")
	})
}

func TestOnlyDeliveryAnnotationsMayFollowTheBody(t *testing.T) {
	run(t, nil, func(b *bench) {
		body := frame.AppendSection(nil, wire.Data, frame.Binary([]byte("body")))
		section := func(before []byte, code byte) []byte {
			return frame.AppendMapSection(bytes.Clone(before), code, frame.Symbol("k"), frame.String("v"))
		}
		require.ErrorContains(b, b.ns.Put("q", section(body, wire.MessageAnnotations)), "follows the body")

		require.NoError(b, b.ns.Put("q", section(section(body, wire.Footer), wire.DeliveryAnnotations)))
		require.NoError(b, b.ns.Put("q", section(section(body, wire.DeliveryAnnotations), wire.Footer)))
		receiver := b.receiver(nil)
		for _, m := range b.receive(receiver, 2) {
			assert.Equal(b, "body", string(m.Body))
			assert.Equal(b, "v", m.RawAMQPMessage.Footer["k"])
			assert.Equal(b, "v", m.RawAMQPMessage.DeliveryAnnotations["k"])

			// A recall has its lock token in that section, so the sender's must not come after it.
			require.NoError(b, receiver.DeferMessage(b.ctx, m, nil))
			recalled, err := receiver.ReceiveDeferredMessages(b.ctx, []int64{*m.SequenceNumber}, nil)
			require.NoError(b, err)
			require.NoError(b, receiver.CompleteMessage(b.ctx, recalled[0], nil))
		}
	})
}
