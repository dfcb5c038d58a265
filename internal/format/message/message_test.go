package message

import (
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/google/uuid"
	"github.com/stretchr/testify/require"
)

func TestWhateverIsAcceptedCanBeDecodedHoweverDeep(t *testing.T) {
	var nested any = "core"
	for depth := 0; ; depth++ {
		m, err := FromAnnotated(&Message{
			ApplicationProperties: map[string]any{"nested": nested},
			Footer:                map[any]any{"nested": nested},
			Body:                  azservicebus.AMQPAnnotatedMessageBody{Value: nested},
		})
		if err != nil {
			require.ErrorIs(t, err, errTooDeep)
			require.Equal(t, maxDepth+1, depth)
			return
		}
		encoded, err := Encode(m)
		require.NoError(t, err)
		decoded, err := Decode(encoded)
		require.NoError(t, err)
		require.Equal(t, nested, decoded.Body.Value)
		nested = []any{nested}
	}
}

func TestAMissingOrEmptyMessageIDBecomesAFreshUUID(t *testing.T) {
	seen := map[uuid.UUID]bool{}
	for range 500 {
		for _, given := range []*string{nil, new("")} {
			m, err := FromPlain(&azservicebus.Message{MessageID: given})
			require.NoError(t, err)
			id, err := uuid.Parse(m.Properties.MessageID.(string))
			require.NoError(t, err)
			require.Equal(t, uuid.Version(4), id.Version())
			require.Equal(t, uuid.RFC4122, id.Variant())
			seen[id] = true
		}
	}
	require.Len(t, seen, 1000)
}
