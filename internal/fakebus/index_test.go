package fakebus

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestIndexKeepsSequenceOrderThroughAnyChanges(t *testing.T) {
	const span = 20 * pageSize
	random := rand.New(rand.NewPCG(1, 2))
	var x index
	model := map[int64]*message{}
	for range 10 * span {
		seq := random.Int64N(span)
		m := model[seq]
		require.Same(t, m, x.get(seq))
		if m != nil {
			x.remove(m)
			delete(model, seq)
		} else {
			model[seq] = &message{seq: seq}
			x.insert(model[seq])
		}
	}
	want := slices.Sorted(maps.Keys(model))
	var got []int64
	for m := range x.from(want[100]) {
		got = append(got, m.seq)
	}
	require.Equal(t, want[100:], got)
	for _, seq := range want {
		require.Same(t, model[seq], x.first())
		x.remove(x.first())
	}
	require.Nil(t, x.first())
}
