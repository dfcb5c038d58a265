package forward

import (
	"context"
	"errors"
	"sync"
	"testing"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/spoolplan"
)

// oneAtATime accepts one message in each transfer, and fails one of them once.
type oneAtATime struct {
	Namespaces
	mu       sync.Mutex
	fails    uint64
	accepted []uint64
}

func (n *oneAtATime) Deliver(_ context.Context, _ *spoolplan.Transfer, records []spool.Record, _ []*message.Message) Attempt {
	n.mu.Lock()
	defer n.mu.Unlock()
	if records[0].Number == n.fails {
		n.fails = 0
		return Attempt{Count: 1, Err: errors.New("not now")}
	}
	n.accepted = append(n.accepted, records[0].Number)
	return Attempt{Count: 1}
}

func TestKeysThatGoSideBySideLeaveTheLaneOnlyOnceAcceptedAndGoOnceEach(t *testing.T) {
	var records []spool.Record
	var messages []*message.Message
	for i, key := range []string{"a", "b", "a", "b", "a", "b"} {
		encoded, err := (&amqp.Message{Data: [][]byte{{1}}, Properties: &amqp.MessageProperties{GroupID: &key}}).MarshalBinary()
		require.NoError(t, err)
		m, err := message.Decode(encoded)
		require.NoError(t, err)
		records, messages = append(records, spool.Record{Number: uint64(i + 1)}), append(messages, m)
	}
	for _, failing := range records {
		namespaces := &oneAtATime{fails: failing.Number}
		f := &Forwarder{namespaces: namespaces, ahead: map[uint64]bool{}}
		first, left := f.deliverByKey(t.Context(), &spoolplan.Transfer{}, records, messages), 0
		if first.Err == nil {
			left = first.Count
		}
		require.EqualValues(t, failing.Number-1, left)

		second := f.deliverByKey(t.Context(), &spoolplan.Transfer{}, records[left:], messages[left:])
		require.Equal(t, Attempt{Count: len(records) - left}, second)
		require.ElementsMatch(t, []uint64{1, 2, 3, 4, 5, 6}, namespaces.accepted)
	}
}
