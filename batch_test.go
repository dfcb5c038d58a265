package pairedns_test

import (
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// fullBatch fills a batch with numbered messages of about the given size, and returns their bodies.
func (r *rig) fullBatch(e *pairedns.EntitySender, size int) (*pairedns.MessageBatch, []string) {
	batch, err := e.NewMessageBatch(r.ctx, nil)
	require.NoError(r, err)
	added := numbered(strings.Repeat("x", size), 5000)
	for i, body := range added {
		if err := batch.AddMessage(text(body), nil); err != nil {
			require.Same(r, azservicebus.ErrMessageTooLarge, err)
			return batch, added[:i]
		}
	}
	r.Fatal("the batch never filled")
	return nil, nil
}

func TestABatchCountsItsBytesAsTheSDKsDoes(t *testing.T) {
	bubble(t, func(r *rig) {
		primary := r.factory(r.primary)
		sdk, err := primary.Client().NewSender("orders", nil)
		require.NoError(r, err)
		limit := &azservicebus.MessageBatchOptions{MaxBytes: 5000}
		theirs, err := sdk.NewMessageBatch(r.ctx, limit)
		require.NoError(r, err)
		ours, err := r.entity(r.pairWith(primary, options{}), "orders").NewMessageBatch(r.ctx, limit)
		require.NoError(r, err)

		require.Equal(r, theirs.AddAMQPAnnotatedMessage(fullAnnotatedMessage(), nil), ours.AddAMQPAnnotatedMessage(fullAnnotatedMessage(), nil))
		for _, m := range []*msg{fullMessage(), {}, {Body: make([]byte, 4000)}, {Body: make([]byte, 190)}, {Body: make([]byte, 256)}} {
			require.Equal(r, theirs.AddMessage(m, nil), ours.AddMessage(m, nil))
			require.Equal(r, theirs.NumBytes(), ours.NumBytes())
			require.Equal(r, theirs.NumMessages(), ours.NumMessages())
		}
		require.EqualValues(r, 5, ours.NumMessages())
	})
}

func TestAddMessageCopies(t *testing.T) {
	bubble(t, func(r *rig) {
		e := r.entity(r.pair(options{}), "orders")
		batch, err := e.NewMessageBatch(r.ctx, nil)
		require.NoError(r, err)
		m := text("one")
		require.NoError(r, batch.AddMessage(m, nil))
		copy(m.Body, "two")
		require.NoError(r, batch.AddMessage(m, nil))
		require.Nil(r, m.MessageID)
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		require.Equal(r, []string{"one", "two"}, r.arrived("orders"))
		require.Equal(r, 1, r.primary.Counts("orders").Transfers)
	})
}

func TestABatchStopsAtTheServicesCount(t *testing.T) {
	bubbleWith(t, &fakebus.Options{Tier: fakebus.Premium}, nil, func(r *rig) {
		e := r.entity(r.pair(options{}), "orders")
		batch, added := r.fullBatch(e, 0)
		require.Len(r, added, 4500)
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
	})
}

func TestABatchCanBeMadeAndSentInAnOutageThatNobodyHasNoticed(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "silent": silent, "disabled": disabled}, func(r *rig, f fault) {
		r.primary.Break("", f)
		e := r.entity(r.pair(options{EnableSyphon: true}), "orders")
		batch, added := r.fullBatch(e, 1000)
		require.InDelta(r, 256<<10, batch.NumBytes(), 1100)
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		require.Equal(r, 2, r.secondary.Counts("").Transfers, "the aliases make it outgrow one transfer")
		r.primary.Mend("")
		r.drained()
		require.Equal(r, added, r.arrived("orders"))
	})
}

func TestNewMessageBatchReportsATypo(t *testing.T) {
	bubble(t, func(r *rig) {
		_, err := r.entity(r.pair(options{}), "odrers").NewMessageBatch(r.ctx, nil)
		require.ErrorContains(r, err, "could not be found")
	})
}

func TestABatchOverThePrimarysLimitIsRefused(t *testing.T) {
	healthyAndFailedOver(t, func(r *rig, s *pairedns.Sender) {
		e := r.entity(s, "orders")
		batch, err := e.NewMessageBatch(r.ctx, &azservicebus.MessageBatchOptions{MaxBytes: 1 << 20})
		require.NoError(r, err)
		for range 3 {
			require.NoError(r, batch.AddMessage(&msg{Body: make([]byte, 100_000)}, nil))
		}
		require.ErrorIs(r, e.SendMessageBatch(r.ctx, batch, nil), pairedns.ErrMessageTooLarge)
	})
}

func TestWhenAPartFailsTheCallFailsAndAResendCarriesTheSameIDs(t *testing.T) {
	bubbleWith(t, &fakebus.Options{Tier: fakebus.Premium}, nil, func(r *rig) {
		r.primary.CreateQueue("orders", &fakebus.QueueOptions{DuplicateDetection: true})
		s := r.pair(options{EnableSyphon: true})
		e := r.entity(s, "orders")
		batch, added := r.fullBatch(e, 10_000)
		require.Greater(r, batch.NumBytes(), uint64(1000_000), "it has the primary's limit")

		r.primary.Break("", refuse)
		r.secondary.Break("", fault{Error: full.Error, Match: func(m *amqp.Message) bool { return string(m.GetData()) == added[len(added)-1] }})
		require.ErrorIs(r, e.SendMessageBatch(r.ctx, batch, nil), pairedns.ErrBacklogUnavailable)
		require.NotEmpty(r, r.parked())
		r.secondary.Mend("")
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		r.primary.Mend("")
		r.drained()
		require.ElementsMatch(r, added, r.arrived("orders"))
	})
}

func TestABatchIsParkedInAPartitionedBacklogQueue(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.CreateQueue(queue0, &fakebus.QueueOptions{Partitioned: true})
		e := r.entity(r.failedOver(options{BacklogQueueCount: 1}), "orders")
		batch, err := e.NewMessageBatch(r.ctx, nil)
		require.NoError(r, err)
		for _, key := range []string{"a", "b", "c"} {
			require.NoError(r, batch.AddMessage(&msg{Body: []byte(key), PartitionKey: &key}, nil))
		}
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		require.Equal(r, []string{"a", "b", "c"}, bodies(r.parked()))
	})
}

func TestSchedulingUsesThePrimarysSequenceNumbers(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		e, at := r.entity(s, "orders"), time.Now().Add(time.Hour)
		numbers, err := e.ScheduleMessages(r.ctx, []*msg{text("cancelled"), text("kept")}, at, nil)
		require.NoError(r, err)
		more, err := e.ScheduleAMQPAnnotatedMessages(r.ctx, []*annotated{{Body: annotatedBody{Data: [][]byte{[]byte("annotated")}}}}, at, nil)
		require.NoError(r, err)
		for i, m := range r.primary.Messages("orders") {
			require.Equal(r, append(numbers, more...)[i], m.Annotations["x-opt-sequence-number"])
		}
		require.NoError(r, e.CancelScheduledMessages(r.ctx, numbers[:1], nil))
		require.Equal(r, []string{"kept", "annotated"}, r.arrived("orders"))

		require.Error(r, e.CancelScheduledMessages(r.ctx, []int64{999}, nil))
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestSchedulingNeedsThePrimary(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "silent": onSend(silent), "full": full, "failing": onSend(internal)}, func(r *rig, f fault) {
		s := r.pair(options{FailoverInterval: time.Second, ParkAfter: time.Second})
		e := r.entity(s, "orders")
		r.primary.Break("", f)
		numbers, err := e.ScheduleMessages(r.ctx, []*msg{text("x")}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.ErrorContains(r, err, "ScheduledEnqueueTime")
		require.Nil(r, numbers)
		_, err = e.ScheduleAMQPAnnotatedMessages(r.ctx, []*annotated{{}}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.ErrorIs(r, e.CancelScheduledMessages(r.ctx, []int64{1}, nil), pairedns.ErrPrimaryUnavailable)
		require.Empty(r, r.parked())
	})
}

func TestSchedulingWaitsOutThrottling(t *testing.T) {
	bubble(t, func(r *rig) {
		e := r.entity(r.pair(options{}), "orders")
		r.primary.Break("orders", fault{Error: busy.Error, OnSend: true, Times: 1})
		require.Equal(r, 10*time.Second, took(func() {
			_, err := e.ScheduleMessages(r.ctx, []*msg{text("x")}, time.Now(), nil)
			require.NoError(r, err)
		}))
	})
}

func TestAMessageWithNoRoomForItsScheduleIsTooLarge(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		e, m := r.entity(s, "orders"), &msg{Body: make([]byte, 256<<10-100)}
		require.NoError(r, e.SendMessage(r.ctx, m, nil))
		_, err := e.ScheduleMessages(r.ctx, []*msg{m}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrMessageTooLarge)
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}
