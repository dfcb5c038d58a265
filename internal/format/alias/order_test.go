package alias

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
)

func TestAnOrderedMessageAlwaysHasAKeyAndComesHomeUnmarked(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := anyMessage(t)
		want := overTheWire(t, m)
		parked := overTheWire(t, ParkInOrder(m, "orders"))
		encoded, err := message.Encode(parked)
		require.NoError(t, err)
		require.Equal(t, cmp.Or(names.SessionKey(message.Partition(m)), SharedKey), ReadLabel(encoded).Key)
		require.Equal(t, overTheWire(t, Park(m, "orders")).ApplicationProperties, parked.ApplicationProperties,
			"a released syphon dead-letters a message with a property that it does not know")

		_, err = Restore(parked)
		require.NoError(t, err)
		require.Equal(t, want, overTheWire(t, parked))
	})
}
