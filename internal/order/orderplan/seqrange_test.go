package orderplan

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// These races need answers to pass each other, which the model's even round trips never do.

var keyA = []string{"a"}

// following returns an entity that has parked one message of key a, in a queue that was empty.
func following(t *testing.T) *Entity {
	e := newEntity(epoch)
	beginPeek(t, e)
	e.Queue.Peeked(epoch, nil, nil)
	e.EndParking(epoch, e.BeginParking(keyA), keyA, nil)
	return e
}

func beginPeek(t *testing.T, e *Entity) {
	peek, _ := e.Queue.BeginPeek(epoch.Add(time.Hour))
	require.Equal(t, Peek{Count: 1}, peek)
}

func TestAnEmptyPageSaysNothingOfAMessageThatWasParkedAfterItWasAskedFor(t *testing.T) {
	e := following(t)
	beginPeek(t, e)
	e.EndParking(e.Queue.peekBegun, e.BeginParking(keyA), keyA, nil)
	e.Queue.Peeked(epoch, nil, nil)
	require.Equal(t, Behind, decisionFor(e, "a"))
}

func TestAKeyIsNotHandedOverWhileATransferOfItIsUnderWay(t *testing.T) {
	e := following(t)
	e.BeginParking(keyA)
	beginPeek(t, e)
	e.Queue.Peeked(epoch, nil, nil)
	require.Equal(t, Behind, decisionFor(e, "a"))
}

func TestATransferThatOutlastsItsQueueIsFollowedFromTheNewQueuesStart(t *testing.T) {
	e := following(t)
	beginPeek(t, e)
	e.Queue.Peeked(epoch, []Message{{Sequence: 100, Enqueued: epoch, Entity: entity, Key: "a"}}, nil)
	keyB := []string{"b"}
	parking := e.BeginParking(keyB)
	e.Queue.renumber()
	e.EndParking(epoch, parking, keyB, nil)
	require.True(t, e.rangeOf("b").has(1))
}

func TestAPageFromFurtherOnSaysNothingOfTheSharedRangesStart(t *testing.T) {
	e := following(t)
	e.Queue.maxKeys = 1
	e.EndParking(epoch, e.BeginParking(nil), []string{"b", "c"}, nil) // which lie at 2 and 3
	e.Queue.peeks++
	e.Queue.learn(3, []Message{{Sequence: 3, Entity: entity, Key: "c"}})
	require.True(t, e.rangeOf("b").has(2))
}
