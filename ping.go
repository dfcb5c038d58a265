package pairedns

import (
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/google/uuid"

	"github.com/pairedns/pairedns/internal/health/probe"
)

const pingContentType = "application/vnd.ms-servicebus-ping"

// IsPing reports whether a received message is a ping, which the receiver should complete and
// otherwise ignore. Microsoft once documented that the service never delivers one, but nothing
// confirms that of today's service.
func IsPing(m *azservicebus.ReceivedMessage) bool {
	return m != nil && m.ContentType != nil && *m.ContentType == pingContentType
}

// newPing gives the ping a SessionID and a MessageID, since some entities refuse a message without.
func newPing() *amqp.Message {
	return &amqp.Message{
		Header:     &amqp.MessageHeader{TTL: time.Second},
		Properties: &amqp.MessageProperties{MessageID: uuid.NewString(), GroupID: new(uuid.NewString()), ContentType: new(pingContentType)},
		Data:       [][]byte{{}},
	}
}

func (s *Sender) newProber() *probe.Prober {
	p := &probe.Prober{Life: s.primary.ns.Life, Links: s.links, Interval: s.options.PingPrimaryInterval, Timeout: s.options.AttemptTimeout}
	if !s.options.ProbeWithoutPings {
		p.NewPing = newPing
	}
	return p
}
