package live_test

import (
	"context"
	"fmt"
	"sync"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
)

const half = stockSize / 2

func drain(r *rig) {
	s := r.stock(admin.QueueProperties{})
	link, taken := s.take(s.reader, 2*stockSize, stockSize)
	require.Equal(r, s.ids, s.bodies(taken))
	first, last := alias.ReadLabel(taken[0].Encoded), alias.ReadLabel(taken[stockSize-1].Encoded)
	require.EqualValues(r, stockSize-1, last.Sequence-first.Sequence, "sequence numbers have no gaps, each of which would cost a syphon a peek")
	require.False(r, first.LockedUntil.IsZero(), "a delivery tells when its lock ends")
	require.NoError(r, link.Drain())

	// With credit left, the first link would lock this one, and the second get it only after that.
	r.secondary.send(s.queue, text("late"))
	_, late := s.take(s.reader, 1, 1)
	require.Equal(r, []string{"late"}, s.bodies(late))

	require.NoError(r, s.reader.Settle(locksOf(late), reader.Abandon))
	_, late = s.take(s.reader, 1, 1)
	require.Equal(r, []string{"late"}, s.bodies(late), "an abandoned message comes again")

	require.NoError(r, s.reader.Settle(locksOf(append(taken, late...)), reader.Complete))
	require.Empty(r, s.labels())
}

// renewal leaves the newest lock alone. Once that has run out, so would the others have.
func renewal(r *rig) {
	s := r.stock(admin.QueueProperties{LockDuration: new(fmt.Sprintf("PT%.0fS", r.lock.Seconds()))})
	_, taken := s.take(s.reader, stockSize, stockSize)
	renewed := locksOf(taken[:stockSize-1])

	link, _ := s.take(s.reader, 1, 0)
	var (
		receiver sync.WaitGroup
		again    []reader.Delivery
		err      error
	)
	waiting, stop := context.WithCancel(r.ctx)
	defer receiver.Wait()
	defer stop()
	receiver.Go(func() {
		defer stop()
		again, err = link.Receive(waiting)
	})
	r.await("the lock that is not renewed runs out", func() bool {
		require.NoError(r, s.reader.Renew(renewed))
		return waiting.Err() != nil
	})
	receiver.Wait()
	require.NoError(r, err)
	require.Equal(r, s.ids[stockSize-1:], s.bodies(again))

	require.NoError(r, s.reader.Settle(append(renewed, again[0].Lock), reader.Complete))
	require.Empty(r, s.labels())
	err = s.reader.Renew(renewed)
	assert.Equal(r, failure.LockLost, failure.KindOf(err), "renewing settled locks gave: %v", err)
}

func deferral(r *rig) {
	s := r.stock(admin.QueueProperties{})
	for _, label := range s.labels() {
		require.False(r, label.Deferred, label.MessageID)
	}
	s.settleBothWays(reader.Defer, reader.Defer)
	numbers := s.deferred()

	recalled, err := s.reader.Recall(numbers)
	require.NoError(r, err)
	require.ElementsMatch(r, s.ids, s.bodies(recalled))
	s.requireNoRecall(numbers, "locked")
	require.NoError(r, s.reader.Renew(locksOf(recalled)))

	// A syphon that stops defers again what it recalled, for the next one to find.
	require.NoError(r, s.reader.Settle(locksOf(recalled), reader.Defer))
	recalled, err = s.reader.Recall(s.deferred())
	require.NoError(r, err)

	require.NoError(r, s.reader.Settle(locksOf(recalled), reader.Complete))
	require.Empty(r, s.labels())
	s.requireNoRecall(numbers, "gone")
}

func deadLettering(r *rig) {
	s := r.stock(admin.QueueProperties{})
	s.settleBothWays(reader.DeadLetter("OnTheLink", "the first half"), reader.DeadLetter("ByToken", "the second half"))
	require.Empty(r, s.labels())

	deadLetters := s.open(reader.DeadLetterPath(s.queue))
	_, dead := s.take(deadLetters, stockSize, stockSize)
	want, got := map[string]string{}, map[string]string{}
	for i := range half {
		want[s.ids[i]], want[s.ids[half+i]] = "OnTheLink: the first half", "ByToken: the second half"
	}
	for _, d := range dead {
		label := alias.ReadLabel(d.Encoded)
		got[label.MessageID] = label.Reason + ": " + label.Description
	}
	require.Equal(r, want, got)
	require.NoError(r, deadLetters.Settle(locksOf(dead), reader.Complete))
}

// settleBothWays takes the stock, and settles half of it on the link. It then closes the link, so
// that the rest is settled by token, in one request.
func (s *stock) settleBothWays(onLink, byToken reader.Outcome) {
	s.Helper()
	link, taken := s.take(s.reader, stockSize, stockSize)
	require.NoError(s, s.reader.Settle(locksOf(taken[:half]), onLink))
	require.NoError(s, link.Close())
	require.NoError(s, s.reader.Settle(locksOf(taken[half:]), byToken), "locks outlive their link")
}

// deferred requires that a peek shows the whole stock deferred, and returns its sequence numbers.
func (s *stock) deferred() (numbers []int64) {
	s.Helper()
	var ids []string
	for _, label := range s.labels() {
		require.True(s, label.Deferred, "a peek shows %s as deferred", label.MessageID)
		ids, numbers = append(ids, label.MessageID), append(numbers, label.Sequence)
	}
	require.Equal(s, s.ids, ids)
	return numbers
}

// requireNoRecall allows the answers that the syphon takes to mean that another process came first.
func (s *stock) requireNoRecall(numbers []int64, state string) {
	s.Helper()
	recalled, err := s.reader.Recall(numbers)
	require.Empty(s, recalled, "recalling messages that are %s", state)
	if err != nil {
		require.Contains(s, []failure.Kind{failure.Missing, failure.LockLost}, failure.KindOf(err),
			"recalling messages that are %s gave: %v", state, err)
	}
}
