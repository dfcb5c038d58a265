package live_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

// These tests ask what Microsoft's documentation leaves open. Where pairedns works with either answer,
// they log the one that they got.

// peekAfterSends returns how many sends the peek right after them did not show.
func peekAfterSends(r *rig) (missed int) {
	const sends = 100
	s := r.emptyStock(admin.QueueProperties{})
	sender, err := r.secondary.factory.Client().NewSender(s.queue, nil)
	require.NoError(r, err)
	r.finally(sender.Close)
	require.Empty(r, s.labels()) // which also opens the links that a peek needs

	var from int64
	var longest time.Duration
	for i := range sends {
		id := fmt.Sprint("sent-", i)
		require.NoError(r, sender.SendAMQPAnnotatedMessage(r.ctx, text(id), nil))
		var page [][]byte
		shown := func() bool {
			page, err = s.reader.Peek(from, 1)
			require.NoError(r, err)
			return len(page) > 0
		}
		if accepted := time.Now(); !shown() {
			r.await("a peek shows "+id, shown)
			missed, longest = missed+1, max(longest, time.Since(accepted))
		}
		label := alias.ReadLabel(page[0])
		require.Equal(r, id, label.MessageID)
		from = label.Sequence + 1
	}
	r.Logf("%d of %d peeks missed the message just sent; the longest wait for one was %s", missed, sends, longest)
	return missed
}

// largeDeferral is what the syphon does with a large message for an entity that is down.
func largeDeferral(r *rig) {
	const size = 2 << 20
	limit, err := r.emptyStock(admin.QueueProperties{}).reader.SizeLimit()
	require.NoError(r, err)
	if limit <= message.StandardSize {
		r.Skip("the secondary is not Premium")
	}
	queue := names.Backlog(r.name, 2)[1]
	r.secondary.create(queue, admin.QueueProperties{MaxMessageSizeInKilobytes: new(int64(2 * size >> 10))})
	s := &stock{rig: r, queue: queue, ids: []string{"large"}, reader: r.open(queue)}
	sent := randomText("large", size)
	r.secondary.send(queue, sent)

	_, taken := s.take(s.reader, 1, 1)
	require.NoError(r, s.reader.Settle(locksOf(taken), reader.Defer))
	recalled, err := s.reader.Recall(s.deferred())
	require.NoError(r, err)
	require.Len(r, recalled, 1)
	require.True(r, bytes.Equal(sent.Body.Data[0], []byte(s.bodies(recalled)[0])), "the body has changed")
	require.NoError(r, s.reader.Settle(locksOf(recalled), reader.Complete))
	require.Empty(r, s.labels())
}

// drainInFlight reports whether the drain was answered. If so, each message must have come before the
// answer, or be free for another link.
func drainInFlight(r *rig) (answered bool) {
	const count, size = 40, 200 << 10
	s := r.emptyStock(admin.QueueProperties{LockDuration: new("PT5M")}) // so that none runs out during the test
	var messages []*annotated
	for i := range count {
		s.ids = append(s.ids, fmt.Sprint("bulky-", i))
		messages = append(messages, randomText(s.ids[i], size))
	}
	r.secondary.send(s.queue, messages...)

	link, taken := s.take(s.reader, 2*count, 1)
	before, asked := len(taken), time.Now()
	waiting, stop := context.WithTimeout(r.ctx, r.lock)
	defer stop()
	err := link.RevokeCredit(waiting)
	if err != nil && waiting.Err() != nil {
		r.Logf("a drain with transfers in flight got no answer within %s", r.lock)
		return false
	}
	require.NoError(r, err)
	took := time.Since(asked)
	stop()
	inFlight, _ := link.Receive(waiting) // the error only says that there were none
	taken = append(taken, inFlight...)
	r.Logf("the drain was answered in %s, with %d of %d messages here before it and %d more by then", took, before, count, len(inFlight))

	_, rest := s.take(s.reader, count, count-len(taken))
	var ids []string
	for _, d := range append(taken, rest...) {
		ids = append(ids, alias.ReadLabel(d.Encoded).MessageID)
	}
	require.ElementsMatch(r, s.ids, ids)
	return true
}

func disablingDelay(r *rig) {
	p := r.pair(backlogQueues, false)
	p.send(text("opens-the-link"))
	begun := time.Now()
	sent := p.disable()
	accepted, parked := sent[:len(sent)-1], sent[len(sent)-1:]
	r.Logf("the link took %d more messages, and refused one %s after SendDisabled was asked for", len(accepted), time.Since(begun))
	require.Equal(r, append([]string{"opens-the-link"}, accepted...), idsOf(r.primary.peek(p.queue, nil)), "what was accepted meanwhile is kept")
	require.Equal(r, parked, idsOf(p.parked()))
}

func randomText(id string, size int) *annotated {
	m := text(id)
	m.Body.Data[0] = make([]byte, size)
	_, _ = rand.Read(m.Body.Data[0]) // it never fails
	return m
}
