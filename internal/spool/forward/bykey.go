package forward

import (
	"context"
	"sync"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// A keyQueue is the messages of one key that have yet to be accepted, in their order.
type keyQueue struct {
	records  []spool.Record
	messages []*message.Message
	last     Attempt
}

// deliverByKey is Deliver with the keys side by side, as the senders had them. An ordered entity's
// new messages join its lane, so if that sent one message a round trip it might never empty.
func (f *Forwarder) deliverByKey(ctx context.Context, t *spoolplan.Transfer, records []spool.Record, messages []*message.Message) (d Attempt) {
	records = records[:len(messages)]
	queues := f.splitByKey(records, messages)
	var sending sync.WaitGroup
	for _, c := range queues {
		sending.Go(func() { f.deliverKey(ctx, t, c) })
	}
	sending.Wait()

	for _, c := range queues {
		if len(c.records) > 0 && c.records[0].Number == records[0].Number {
			return c.last
		}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for d.Count < len(records) && f.ahead[records[d.Count].Number] {
		d.Count++
	}
	return d
}

// splitByKey gives each scheduled message a queue of its own, as it has no place in any order.
func (f *Forwarder) splitByKey(records []spool.Record, messages []*message.Message) (queues []*keyQueue) {
	f.mu.Lock()
	defer f.mu.Unlock()
	byKey := map[string]*keyQueue{}
	for i, m := range messages {
		if f.ahead[records[i].Number] {
			continue
		}
		key := names.SessionKey(message.Partition(m))
		_, scheduled := m.MessageAnnotations[message.ScheduledTime]
		c := byKey[key]
		if c == nil || scheduled {
			c = &keyQueue{}
			queues = append(queues, c)
		}
		if !scheduled {
			byKey[key] = c
		}
		c.records, c.messages = append(c.records, records[i]), append(c.messages, m)
	}
	return queues
}

// deliverKey stops at the first failure, and leaves the rest in c.
func (f *Forwarder) deliverKey(ctx context.Context, t *spoolplan.Transfer, c *keyQueue) {
	for len(c.records) > 0 {
		c.last = f.namespaces.Deliver(ctx, t, c.records, c.messages)
		if c.last.Err != nil {
			return
		}
		f.mu.Lock()
		for _, r := range c.records[:c.last.Count] {
			f.ahead[r.Number] = true
		}
		f.mu.Unlock()
		c.records, c.messages = c.records[c.last.Count:], c.messages[c.last.Count:]
	}
}
