package live_test

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

const (
	scheduledTime = "x-opt-scheduled-enqueue-time"
	sampleTTL     = 45 * time.Minute // under the emulator's limit of an hour
)

// samples ends with the message "every-field". That one is scheduled, so another could overtake it.
func samples(scheduled time.Time) []*annotated {
	return []*annotated{
		{Properties: &fields{MessageID: "value"}, Body: body{Value: map[string]any{"lines": []any{"tea", int32(2)}}}},
		{Properties: &fields{MessageID: "sequence"}, Body: body{Sequence: [][]any{{"tea", int64(2), true}}}},
		{Properties: &fields{MessageID: "several-frames"}, Body: body{Data: [][]byte{bytes.Repeat([]byte("0123456789"), 15_000)}}},
		text("bare"),
		{
			Header: &azservicebus.AMQPAnnotatedMessageHeader{TTL: sampleTTL},
			Properties: &fields{
				MessageID: "every-field", CorrelationID: "cart-4", GroupID: new("customer-9"), Subject: new("placed"),
				ContentType: new("application/octet-stream"), To: new("warehouse"), ReplyTo: new("receipts"),
				ReplyToGroupID: new("till-2"),
			},
			MessageAnnotations: map[any]any{scheduledTime: scheduled, "x-opt-partition-key": "customer-9", "x-shop-region": "north"},
			ApplicationProperties: map[string]any{
				"string": "größe", "bool": true, "int32": int32(-7), "int64": int64(1) << 40, "float64": 0.25,
				"time": scheduled, "uuid": amqp.UUID{0: 0xab, 15: 0xcd},
			},
			Body: body{Data: [][]byte{{0, 1, 0xfe, 0xff}}},
		},
	}
}

func outage(r *rig) {
	p := r.pair(1, true) // with more queues, a message with a session may be parked apart from the rest
	past, future := time.Now().Add(-time.Minute).Truncate(time.Second), time.Now().Add(30*time.Minute).Truncate(time.Second)
	messages, later := samples(past), text("later")
	later.MessageAnnotations = map[any]any{scheduledTime: future}

	// What the service does to a message by itself is no fault of the backlog, so the measure is
	// the same messages sent with the plain SDK.
	control := r.name + "-control"
	r.primary.create(control, admin.QueueProperties{})
	r.primary.send(control, messages...)
	direct, err := r.primary.receiveThrough(r.ctx, control, "every-field")
	require.NoError(r, err)
	require.Len(r, direct, len(messages))

	p.send(text("before"))
	require.Empty(r, p.parked(), "a healthy queue parks nothing")
	fillers := p.disable()
	p.send(later)
	p.send(messages...)
	p.checkParked(slices.Concat(fillers[len(fillers)-1:], []string{"later"}, idsOf(direct)), past)

	p.enable()
	p.awaitSyphon()
	home, err := r.primary.receiveThrough(r.ctx, p.queue, "every-field")
	require.NoError(r, err)
	home = slices.DeleteFunc(home, pairedns.IsPing)
	require.Equal(r, slices.Concat([]string{"before"}, fillers, idsOf(direct)), idsOf(home))
	for i, m := range home[len(home)-len(direct):] {
		assert.Equal(r, unstamped(direct[i]), unstamped(m), m.MessageID)
	}
	last := home[len(home)-1]
	assert.Equal(r, new("customer-9"), last.SessionID)
	assert.Equal(r, new(sampleTTL), last.TimeToLive)

	p.send(text("after"))
	left := slices.DeleteFunc(r.primary.peek(p.queue, nil), pairedns.IsPing)
	require.Equal(r, []string{"later", "after"}, idsOf(left))
	assert.Equal(r, azservicebus.MessageStateScheduled, left[0].State)
	require.NotNil(r, left[0].ScheduledEnqueueTime)
	assert.WithinDuration(r, future, *left[0].ScheduledEnqueueTime, 0)
	assert.Empty(r, p.parked(), "a queue that has failed back parks nothing")
}

// checkParked checks the backlog's order and depth, and the aliases of its last message.
func (p *pair) checkParked(ids []string, scheduled time.Time) {
	parked := p.parked()
	require.Equal(p, ids, idsOf(parked))
	last := parked[len(parked)-1]
	assert.Nil(p, last.SessionID)
	assert.Subset(p, last.ApplicationProperties, map[string]any{
		"x-ms-path": p.queue, "x-ms-sessionid": "customer-9", "x-ms-timetolive": int64(27_000_000_000),
	})
	at, _ := last.ApplicationProperties["x-ms-scheduledenqueuetimeutc"].(time.Time)
	assert.WithinDuration(p, scheduled, at, 0)

	if p.secondary.emulator { // Microsoft does not say that it keeps counts
		return
	}
	p.await("BacklogDepths counts what is parked", func() bool {
		depths, err := p.sender.BacklogDepths(p.ctx)
		require.NoError(p, err)
		var total int64
		for _, depth := range depths {
			total += depth.Parked
		}
		return total == int64(len(ids))
	})
}

// unstamped returns a message without what tells when and where it was enqueued.
func unstamped(m *received) annotated {
	raw := m.RawAMQPMessage
	out := annotated{
		Header: raw.Header, Properties: new(*raw.Properties), MessageAnnotations: maps.Clone(raw.MessageAnnotations),
		ApplicationProperties: raw.ApplicationProperties, Body: raw.Body, Footer: raw.Footer,
	}
	out.Properties.CreationTime, out.Properties.AbsoluteExpiryTime = nil, nil
	for _, stamp := range []string{"x-opt-sequence-number", "x-opt-enqueue-sequence-number", "x-opt-enqueued-time", "x-opt-locked-until"} {
		delete(out.MessageAnnotations, stamp)
	}
	return out
}
