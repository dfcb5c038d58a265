package simulation

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

// A tally shows how much a schedule did.
type tally struct{ Acknowledged, Failed, Parked, SetAside, Crashes, Duplicates int }

func (t *tally) add(u tally) {
	t.Acknowledged += u.Acknowledged
	t.Failed += u.Failed
	t.Parked += u.Parked
	t.SetAside += u.SetAside
	t.Crashes += u.Crashes
	t.Duplicates += u.Duplicates
}

// A ledger is every message that was handed to a sender, by its Subject.
type ledger struct {
	mu      sync.Mutex
	entries map[string]entry
	tally   tally
	losses  []loss
	failure error // the latest send's that failed
}

type entry struct {
	entity       string
	message      *azservicebus.Message
	acknowledged bool
}

func (l *ledger) update(change func(*tally)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change(&l.tally)
}

func (l *ledger) record(entity string, messages []*azservicebus.Message, err error) {
	l.update(func(t *tally) {
		if l.entries == nil {
			l.entries = map[string]entry{}
		}
		for _, m := range messages {
			l.entries[*m.Subject] = entry{entity, m, err == nil}
		}
		if err == nil {
			t.Acknowledged += len(messages)
		} else {
			t.Failed += len(messages)
			l.failure = err
		}
	})
}

func entityNames() []string { return slices.Sorted(maps.Keys(entities)) }

func invent(r *rand.Rand, entity string) *azservicebus.Message {
	subject := fmt.Sprintf("%016x", r.Uint64())
	m := &azservicebus.Message{
		Subject: &subject, Body: slices.Repeat([]byte(subject), pick(r, 0, 1, 1, 20, 20, 20, 5000)),
		TimeToLive: pick(r, nil, new(time.Hour+upTo(r, time.Hour).Truncate(time.Millisecond))),
		SessionID:  pick(r, nil, new(""), new("a"), new("b")),
	}
	if entity == "sessions" {
		m.SessionID = pick(r, new("a"), new("b"))
	}
	if r.IntN(2) == 0 {
		m.ApplicationProperties = map[string]any{pick(r, "n", "x-ms-path", "DeadLetterReason"): r.Int64()}
	}
	return m
}

// wideMessages have a property so large that the copy of it in a batch's envelope leaves no room
// for the last of the messages that a syphon gives its link.
func wideMessages(r *rand.Rand, entity string) (messages []*azservicebus.Message) {
	for range 20 {
		m := invent(r, entity)
		m.Body, m.TimeToLive, m.ApplicationProperties = m.Body[:0], nil, map[string]any{"wide": strings.Repeat("w", 30<<10)}
		messages = append(messages, m)
	}
	return messages
}

func (w *world) keepSending(ctx context.Context, r *rand.Rand, s *pairedns.Sender) {
	for sleep(ctx, upTo(r, 3*time.Second)) {
		entity := pick(r, entityNames()...)
		messages := []*azservicebus.Message{invent(r, entity)}
		for entity != "partitioned" && r.IntN(3) == 0 {
			messages = append(messages, invent(r, entity))
		}
		if r.IntN(40) == 0 {
			messages = wideMessages(r, entity)
		}
		deadline := pick(r, 100*time.Millisecond, 5*time.Second, time.Minute)
		if w.oneAtATime {
			deadline = time.Minute
		}
		err := w.send(s, entity, messages, deadline)
		w.ledger.record(entity, messages, err)
		if w.oneAtATime {
			assert.NoError(w.t, err, "a send failed though one namespace was up")
		}
	}
}

func (w *world) send(s *pairedns.Sender, entity string, messages []*azservicebus.Message, deadline time.Duration) error {
	if len(messages) > 3 { // which might not fit a batch
		for i := range messages {
			if err := w.send(s, entity, messages[i:i+1], deadline); err != nil {
				return err
			}
		}
		return nil
	}
	ctx, cancel := context.WithTimeout(w.t.Context(), deadline)
	defer cancel()
	if len(messages) == 1 {
		return s.Send(ctx, entity, messages[0])
	}
	sender, err := s.Entity(entity)
	if err != nil {
		return err
	}
	batch, err := sender.NewMessageBatch(ctx, nil)
	if err != nil {
		return err
	}
	for _, m := range messages {
		assert.NoError(w.t, batch.AddMessage(m, nil))
	}
	return sender.SendMessageBatch(ctx, batch, nil)
}

// audit checks the promise.
func (w *world) audit() tally {
	t, total := w.t, w.ledger.tally
	total.Parked, total.SetAside = w.secondary.Counts("").Sent, w.secondary.Counts("").Deferred
	copies := map[string]int{}
	for entity, options := range entities {
		for _, encoded := range w.primary.RawMessages(entity) {
			var got amqp.Message
			require.NoError(t, got.UnmarshalBinary(encoded))
			sent, known := w.ledger.entries[*got.Properties.Subject]
			require.True(t, known, "a message arrived that nobody sent")
			require.Equal(t, sent.entity, entity)
			requireUnchanged(w, sent.message, &got)
			if copies[*sent.message.Subject]++; copies[*sent.message.Subject] > 1 {
				require.False(t, options.DuplicateDetection, "%s arrived twice on %s", *sent.message.Subject, entity)
				total.Duplicates++
			}
		}
	}
	for _, queue := range w.secondary.Queues() {
		require.Empty(t, w.secondary.DeadLetters(queue), "no message here is bad")
	}
	for subject, sent := range w.ledger.entries {
		require.False(t, sent.acknowledged && copies[subject] == 0, "%s for %s was acknowledged and lost", subject, sent.entity)
	}
	return total
}

func requireUnchanged(w *world, sent *azservicebus.Message, got *amqp.Message) {
	var ttl *time.Duration
	if got.Header != nil && got.Header.TTL != 0 {
		ttl = &got.Header.TTL
	}
	require.Equal(w.t, sent, &azservicebus.Message{
		Subject: got.Properties.Subject, Body: got.GetData(), TimeToLive: ttl,
		SessionID: got.Properties.GroupID, ApplicationProperties: got.ApplicationProperties,
	})
	require.Empty(w.t, got.Annotations)
	require.Empty(w.t, got.DeliveryAnnotations)
}
