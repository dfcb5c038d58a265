package alias

import (
	"cmp"
	"flag"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

func init() { _ = flag.Set("rapid.seed", "1") } // the command line overrides it

// overTheWire returns m as its receiver would decode it, with empty sections taken as absent.
func overTheWire(t require.TestingT, m *message.Message) *message.Message {
	encoded, err := message.Encode(m)
	require.NoError(t, err)
	return decode(t, encoded)
}

func decode(t require.TestingT, encoded []byte) *message.Message {
	m, err := message.Decode(encoded)
	require.NoError(t, err)
	for _, section := range []*map[any]any{&m.MessageAnnotations, &m.DeliveryAnnotations} {
		if len(*section) == 0 {
			*section = nil
		}
	}
	if len(m.ApplicationProperties) == 0 {
		m.ApplicationProperties = nil
	}
	return m
}

// stamp does to a parked message what a secondary would, the dead-letter queue included.
func stamp(m *message.Message) {
	now := time.UnixMilli(1800000000000)
	if m.Header != nil {
		m.Header.TTL, m.Header.DeliveryCount = message.MaxTTL, 3
	}
	m.Properties.CreationTime, m.Properties.AbsoluteExpiryTime = &now, new(now.AddDate(1000, 0, 0))
	annotations := map[any]any{
		"x-opt-sequence-number": int64(7), "x-opt-enqueued-time": now, "x-opt-locked-until": now.Add(time.Minute),
		"x-opt-enqueue-sequence-number": int64(7), "x-opt-message-state": int32(1), "x-opt-deadletter-source": "backlog",
	}
	maps.Copy(annotations, m.MessageAnnotations)
	m.MessageAnnotations = annotations
	if m.DeliveryAnnotations == nil {
		m.DeliveryAnnotations = map[any]any{}
	}
	m.DeliveryAnnotations["x-opt-lock-token"] = amqp.UUID{7}
	m.ApplicationProperties["DeadLetterReason"], m.ApplicationProperties["DeadLetterErrorDescription"] = "reason", "description"
}

func anyMessage(t *rapid.T) *message.Message {
	moment := rapid.Map(rapid.Int64Range(-1e13, 1e14), time.UnixMilli)
	scalar := rapid.OneOf(
		rapid.String().AsAny(), rapid.Int64().AsAny(), rapid.Uint8().AsAny(), rapid.Bool().AsAny(), moment.AsAny(),
		rapid.SliceOf(rapid.Byte()).AsAny(), rapid.Just[any](nil), rapid.Just[any](amqp.Symbol("symbol")))
	name := rapid.OneOf(rapid.String(), rapid.SampledFrom(slices.Concat(reservedProperties, stampedAnnotations, []string{
		"X-MS-Path", escapePrefix, escapePrefix + pathAlias, escapePrefix + escapePrefix, ownPrefix + "unknown", "X-Pairedns-App-x",
	})))
	annotations := rapid.MapOf(name.AsAny(), scalar)
	m := &message.Message{
		ApplicationProperties: rapid.MapOf(name, scalar).Draw(t, "properties"),
		Body:                  azservicebus.AMQPAnnotatedMessageBody{Value: rapid.SliceOf(scalar).Draw(t, "body")},
		DeliveryAnnotations:   annotations.Draw(t, "delivery annotations"),
		MessageAnnotations:    annotations.Draw(t, "annotations"),
		Footer:                annotations.Draw(t, "footer"),
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{
			GroupID:            rapid.Ptr(rapid.StringN(0, 60, -1), true).Draw(t, "session"),
			CreationTime:       rapid.Ptr(moment, true).Draw(t, "created"),
			AbsoluteExpiryTime: rapid.Ptr(moment, true).Draw(t, "expires"),
		},
	}
	if ttl := rapid.Ptr(rapid.Int64Min(0), true).Draw(t, "ttl"); ttl != nil {
		m.Header = &azservicebus.AMQPAnnotatedMessageHeader{TTL: time.Duration(*ttl), Priority: rapid.Uint8().Draw(t, "priority")}
	}
	if at := rapid.Ptr(moment, true).Draw(t, "scheduled"); at != nil {
		m.MessageAnnotations[message.ScheduledTime] = *at
	}
	m, err := message.FromAnnotated(m)
	require.NoError(t, err)
	return m
}

func TestRestoreUndoesParkWhateverTheSecondaryStamps(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, path := anyMessage(t), rapid.StringMatching(`[a-zA-Z]\w{0,9}(/\w{1,5})?[0-9]`).Draw(t, "path")
		want := overTheWire(t, m)
		parked := overTheWire(t, Park(m, path))
		require.Equal(t, want, overTheWire(t, m), "Park leaves its argument alone")
		require.Nil(t, parked.Properties.GroupID)
		require.NotContains(t, parked.MessageAnnotations, message.ScheduledTime)

		stamp(parked)
		encoded, err := message.Encode(parked)
		require.NoError(t, err)
		require.Equal(t, Label{
			Path: path, MessageID: m.Properties.MessageID.(string), Sequence: 7, Deferred: true,
			Enqueued: time.UnixMilli(1800000000000), LockedUntil: time.UnixMilli(1800000060000), Reason: "reason", Description: "description",
			Key: names.SessionKey(*cmp.Or(m.Properties.GroupID, new(""))), ForLater: m.MessageAnnotations[message.ScheduledTime] != nil,
		}, ReadLabel(encoded))

		got, err := Restore(parked)
		require.NoError(t, err)
		require.Equal(t, path, got)
		require.Equal(t, want, overTheWire(t, parked))
	})
}

// golden lists the files of the backlog format, with the message that each must come home as.
// A file and its entry never change once released.
var golden = map[string]struct {
	path    string
	message *message.Message
	foreign bool // written by another SDK, so that Park is not held to it
}{
	"format-1/plain.amqp": {path: "orders", message: &message.Message{
		Body:       azservicebus.AMQPAnnotatedMessageBody{Data: [][]byte{[]byte("hello")}},
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: "id-1"},
	}},
	"format-1/aliases.amqp": {path: "shop/Orders", message: &message.Message{
		Header:                &azservicebus.AMQPAnnotatedMessageHeader{TTL: 90 * time.Second},
		MessageAnnotations:    map[any]any{"x-opt-partition-key": "cart-7", "x-opt-scheduled-enqueue-time": time.UnixMilli(1893456000000)},
		Properties:            &azservicebus.AMQPAnnotatedMessageProperties{MessageID: "id-2", GroupID: new("cart-7"), Subject: new("placed")},
		ApplicationProperties: map[string]any{"count": int64(3)},
		Body:                  azservicebus.AMQPAnnotatedMessageBody{Data: [][]byte{[]byte("one"), []byte("two")}},
	}},
	"format-1/escapes.amqp": {path: "orders", message: &message.Message{
		DeliveryAnnotations: map[any]any{"x-opt-lock-token": amqp.UUID{1}},
		MessageAnnotations:  map[any]any{"x-opt-sequence-number": int64(99), "custom": amqp.Symbol("kept")},
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{
			MessageID: uint64(3), GroupID: new(""),
			CreationTime: new(time.UnixMilli(1767225600000)), AbsoluteExpiryTime: new(time.UnixMilli(1767229200000)),
		},
		ApplicationProperties: map[string]any{"x-ms-path": "elsewhere", "DeadLetterReason": int32(5), "x-pairedns-app-x": true},
		Body:                  azservicebus.AMQPAnnotatedMessageBody{Value: []any{amqp.Symbol("s"), nil}},
		Footer:                map[any]any{"checksum": uint32(7)},
	}},
	"format-1/dotnet-timespan.amqp": {path: "orders", foreign: true, message: &message.Message{
		Header:     &azservicebus.AMQPAnnotatedMessageHeader{TTL: time.Hour},
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{},
		Body:       azservicebus.AMQPAnnotatedMessageBody{Data: [][]byte{[]byte("hello")}},
	}},
}

const testdata = "../../../testdata"

func TestTheGoldenFilesHoldTheFormat(t *testing.T) {
	files, err := filepath.Glob(testdata + "/format-*/*")
	require.NoError(t, err)
	require.Len(t, files, len(golden))
	for name, want := range golden {
		t.Run(name, func(t *testing.T) {
			encoded, err := os.ReadFile(filepath.Join(testdata, name))
			require.NoError(t, err)
			m := decode(t, encoded)
			if !want.foreign {
				require.Equal(t, m, overTheWire(t, Park(want.message, want.path)))
			}
			path, err := Restore(m)
			require.NoError(t, err)
			require.Equal(t, want.path, path)
			require.Equal(t, want.message, overTheWire(t, m))
		})
	}
}

func TestTicksAreReadFromAnyInteger(t *testing.T) {
	for _, ticks := range []any{int32(10_000_000), uint32(10_000_000), int64(10_000_000), uint64(10_000_000)} {
		m := &message.Message{
			Properties:            &azservicebus.AMQPAnnotatedMessageProperties{},
			ApplicationProperties: map[string]any{pathAlias: "orders", ttlAlias: ticks},
		}
		_, err := Restore(m)
		require.NoError(t, err)
		require.Equal(t, time.Second, m.Header.TTL)
	}
}

func FuzzRestore(f *testing.F) {
	for name := range golden {
		encoded, err := os.ReadFile(filepath.Join(testdata, name))
		require.NoError(f, err)
		f.Add(encoded)
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		ReadLabel(encoded)
		m, err := message.Decode(encoded)
		if err != nil {
			return
		}
		path, err := Restore(m)
		if err != nil {
			return
		}
		require.NoError(t, names.Check(path))
		if m.Header != nil {
			require.True(t, 0 <= m.Header.TTL && m.Header.TTL <= message.MaxTTL)
		}
		if size, err := message.Size(m); err == nil && message.Check(m) == nil {
			again, err := message.Encode(m)
			require.NoError(t, err)
			require.Len(t, again, int(size))
		}
	})
}
