package inbox

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/reader"
)

// A receipt is where a message came from. It must not refer to the message.
type receipt struct {
	side  *side
	link  *link
	lock  reader.Lock
	tried atomic.Bool // the link has had its one chance to settle it
}

// receipts finds the receipt of a message, or of a copy of one, for as long as the application
// keeps either. The SDK's type has no room for it, and a message may never be settled.
type receipts struct {
	mu    sync.Mutex
	byTag map[amqp.UUID]*receipt
}

func newReceipts() *receipts { return &receipts{byTag: map[amqp.UUID]*receipt{}} }

func (rs *receipts) file(m *Message, r *receipt) {
	tag := amqp.UUID(m.RawAMQPMessage.DeliveryTag)
	rs.mu.Lock()
	rs.byTag[tag] = r
	rs.mu.Unlock()
	runtime.AddCleanup(m.RawAMQPMessage, rs.forget, tag)
}

func (rs *receipts) forget(tag amqp.UUID) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	delete(rs.byTag, tag)
}

// find returns nil for a message that was not handed over by this inbox.
func (rs *receipts) find(m *Message) *receipt {
	if m == nil || m.RawAMQPMessage == nil || len(m.RawAMQPMessage.DeliveryTag) != len(amqp.UUID{}) {
		return nil
	}
	defer runtime.KeepAlive(m.RawAMQPMessage)
	rs.mu.Lock()
	defer rs.mu.Unlock()
	return rs.byTag[amqp.UUID(m.RawAMQPMessage.DeliveryTag)]
}

// Source returns the index of the source that m came from, if the inbox handed it over.
func (in *Inbox) Source(m *Message) (index int, ok bool) {
	if r := in.receipts.find(m); r != nil {
		return slices.Index(in.sides, r.side), true
	}
	return 0, false
}
