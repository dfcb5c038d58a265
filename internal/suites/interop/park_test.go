//go:build interop

package interop_test

import (
	"cmp"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// syphoned has JavaScript park samples of park.js, and returns what the syphon then sent to
// "orders", before the primary stamped it.
func (b *bench) syphoned(samples ...string) []*amqp.Message {
	b.Helper()
	b.node(b.secondary, "park.js", append([]string{backlogQueue}, samples...)...)
	b.awaitSyphon()
	var messages []*amqp.Message
	for _, encoded := range b.primary.RawMessages("orders") {
		m := &amqp.Message{}
		require.NoError(b, m.UnmarshalBinary(encoded))
		messages = append(messages, m)
	}
	return messages
}

func TestTheSyphonRestoresWhatJavaScriptParked(t *testing.T) {
	sent := newBench(t, nil, true).syphoned("every-field")
	require.Len(t, sent, 1)
	m := sent[0]

	assert.Equal(t, [][]byte{[]byte(`{"order":17}`)}, m.Data)
	assert.Equal(t, &amqp.MessageHeader{Priority: 4, TTL: 90 * time.Minute}, m.Header)
	assert.Equal(t, &amqp.MessageProperties{
		MessageID: "every-field", CorrelationID: "cart-4", Subject: new("placed"), ContentType: new("application/json"),
		To: new("warehouse"), ReplyTo: new("receipts"), ReplyToGroupID: new("till-2"), GroupID: new("customer-9"),
	}, m.Properties)
	assert.Equal(t, amqp.Annotations{
		"x-opt-partition-key":          "customer-9",
		"x-opt-scheduled-enqueue-time": time.Date(2099, 1, 2, 3, 4, 5, 678e6, time.UTC),
	}, inUTC(m.Annotations))
	assert.Equal(t, map[string]any{
		"text": "größe", "count": uint32(3), "debt": int32(-7), "ratio": 0.25, "urgent": true, "nothing": nil,
		"due": time.Date(2030, 6, 7, 8, 9, 10, 11e6, time.UTC),
	}, inUTC(m.ApplicationProperties))
	assert.Empty(t, m.DeliveryAnnotations)
}

// inUTC takes the machine's zone off the times that go-amqp has decoded.
func inUTC[M ~map[K]any, K comparable](values M) M {
	for key, v := range values {
		if at, ok := v.(time.Time); ok {
			values[key] = at.UTC()
		}
	}
	return values
}

func TestTimeToLiveComesFromJavaScriptsTicksAlone(t *testing.T) {
	want := map[string]time.Duration{
		"small-number":        5 * time.Minute,
		"number-past-32-bits": 24 * time.Hour,
		"wrapped-long":        2 * time.Hour,
		"own-ttl-and-alias":   20 * time.Minute,
		"own-ttl-alone":       0,
		"no-ttl":              0,
	}
	got := map[string]time.Duration{}
	for _, m := range newBench(t, nil, true).syphoned(slices.Collect(maps.Keys(want))...) {
		sample := m.Properties.MessageID.(string)
		got[sample] = cmp.Or(m.Header, &amqp.MessageHeader{}).TTL
		assert.Equal(t, &amqp.MessageProperties{MessageID: sample}, m.Properties, "no creation or expiry time")
		assert.Empty(t, m.Annotations, sample)
		assert.Empty(t, m.DeliveryAnnotations, sample)
		assert.Empty(t, m.ApplicationProperties, sample)
	}
	assert.Equal(t, want, got)
}

// The SDK's types allow no Long in a property. Given one, it writes a map of the object's fields and
// methods, which AMQP does not allow there.
func TestABareLongForTicksIsDeadLetteredWithAReason(t *testing.T) {
	b := newBench(t, nil, true)
	require.Empty(t, b.syphoned("bare-long"))
	dead := b.secondary.DeadLetters(backlogQueue)
	require.Len(t, dead, 1)
	properties := dead[0].ApplicationProperties
	assert.Subset(t, properties["x-ms-timetolive"], map[string]any{"high": uint32(16), "low": int32(-1014444032)})
	assert.Equal(t, "MalformedMessage", properties["DeadLetterReason"])
	assert.Contains(t, properties["DeadLetterErrorDescription"], "x-ms-timetolive")
}
