package message

import (
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/google/uuid"
	"github.com/stretchr/testify/require"
)

func TestGeneratedIDsAreDistinctVersion4UUIDs(t *testing.T) {
	seen := map[string]bool{}
	for range 100 {
		m, err := FromPlain(&azservicebus.Message{})
		require.NoError(t, err)
		id := m.Properties.MessageID.(string)
		parsed, err := uuid.Parse(id)
		require.NoError(t, err)
		require.Equal(t, id, parsed.String())
		require.EqualValues(t, 4, parsed.Version())
		require.Equal(t, uuid.RFC4122, parsed.Variant())
		require.False(t, seen[id])
		seen[id] = true
	}
}
