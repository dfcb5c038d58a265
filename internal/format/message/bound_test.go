package message

import (
	"runtime"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
)

func TestAnOversizeMessageIsRefusedBeforeAnyCopy(t *testing.T) {
	part := make([]byte, 1<<20)
	parts, values := make([][]byte, 101), make([]any, 101)
	for i := range parts {
		parts[i], values[i] = part, part
	}
	type body = azservicebus.AMQPAnnotatedMessageBody
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	for name, m := range map[string]*Message{
		"data":       {Body: body{Data: parts}},
		"sequence":   {Body: body{Sequence: [][]any{values}}},
		"value":      {Body: body{Value: map[string]any{"nested": parts}}},
		"property":   {ApplicationProperties: map[string]any{"a": values}},
		"annotation": {MessageAnnotations: map[any]any{"a": values}},
		"footer":     {Footer: map[any]any{"a": values}},
	} {
		for _, bound := range []Bound{0, StandardSize, 2 * MaxSize} {
			_, err := bound.FromAnnotated(m)
			require.ErrorIs(t, err, azservicebus.ErrMessageTooLarge, name)
		}
	}
	_, err := Bound(StandardSize).FromPlain(&azservicebus.Message{Body: part})
	require.ErrorContains(t, err, "takes 1048576 bytes, and the limit is 262144")
	runtime.ReadMemStats(&after)
	require.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(len(part)))

	_, err = FromPlain(&azservicebus.Message{Body: part})
	require.NoError(t, err)
}

func TestSystemPropertiesCountForSendingButNotAgainstWhatIsParked(t *testing.T) {
	plain := &azservicebus.Message{ApplicationProperties: map[string]any{"a": make([]byte, 30_000), "b": make([]byte, 30_000)}}
	m, err := FromPlain(plain)
	require.NoError(t, err)

	plain.Subject = new(strings.Repeat("s", 6000))
	_, err = FromPlain(plain)
	require.ErrorIs(t, err, azservicebus.ErrMessageTooLarge)

	m.Properties.Subject = plain.Subject
	_, err = Measure(m)
	require.NoError(t, err)
}
