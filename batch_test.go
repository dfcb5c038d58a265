package pairedns_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestABatchCountsItsBytesAsTheSDKsDoes(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary := r.Factory(r.Primary)
		sdk, err := primary.Client().NewSender("orders", nil)
		require.NoError(r, err)
		limit := &azservicebus.MessageBatchOptions{MaxBytes: 5000}
		theirs, err := sdk.NewMessageBatch(r.Ctx, limit)
		require.NoError(r, err)
		ours, err := r.Entity(r.PairWith(primary, rig.Options{}), "orders").NewMessageBatch(r.Ctx, limit)
		require.NoError(r, err)

		require.Equal(r, theirs.AddAMQPAnnotatedMessage(rig.FullAnnotatedMessage(), nil), ours.AddAMQPAnnotatedMessage(rig.FullAnnotatedMessage(), nil))
		for _, m := range []*rig.Message{rig.FullMessage(), {}, {Body: make([]byte, 4000)}, {Body: make([]byte, 190)}, {Body: make([]byte, 256)}} {
			require.Equal(r, theirs.AddMessage(m, nil), ours.AddMessage(m, nil))
			require.Equal(r, theirs.NumBytes(), ours.NumBytes())
			require.Equal(r, theirs.NumMessages(), ours.NumMessages())
		}
		require.EqualValues(r, 5, ours.NumMessages())
	})
}

func TestAddMessageCopies(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		batch, err := e.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		m := rig.Text("one")
		require.NoError(r, batch.AddMessage(m, nil))
		copy(m.Body, "two")
		require.NoError(r, batch.AddMessage(m, nil))
		require.Nil(r, m.MessageID)
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		require.Equal(r, []string{"one", "two"}, r.Arrived("orders"))
		require.Equal(r, 1, r.Primary.Counts("orders").Transfers)
	})
}

func TestABatchStopsAtTheServicesCount(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{Tier: fakebus.Premium}, nil, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		batch, added := r.FullBatch(e, 0)
		require.Len(r, added, 4500)
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
	})
}

func TestABatchCanBeMadeAndSentInAnOutageThatNobodyHasNoticed(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "silent": rig.Silent, "disabled": rig.Disabled}, func(r *rig.Rig, f rig.Fault) {
		r.Primary.Break("", f)
		e := r.Entity(r.Pair(rig.Options{EnableSyphon: true}), "orders")
		batch, added := r.FullBatch(e, 1000)
		require.InDelta(r, 256<<10, batch.NumBytes(), 1100)
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		require.Equal(r, 2, r.Secondary.Counts("").Transfers, "the aliases make it outgrow one transfer")
		r.Primary.Mend("")
		r.Drained()
		require.Equal(r, added, r.Arrived("orders"))
	})
}

func TestNewMessageBatchReportsATypo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		_, err := r.Entity(r.Pair(rig.Options{}), "odrers").NewMessageBatch(r.Ctx, nil)
		require.ErrorContains(r, err, "could not be found")
	})
}

func TestABatchOverThePrimarysLimitIsRefused(t *testing.T) {
	rig.HealthyAndFailedOver(t, func(r *rig.Rig, s *pairedns.Sender) {
		e := r.Entity(s, "orders")
		batch, err := e.NewMessageBatch(r.Ctx, &azservicebus.MessageBatchOptions{MaxBytes: 1 << 20})
		require.NoError(r, err)
		for range 3 {
			require.NoError(r, batch.AddMessage(&rig.Message{Body: make([]byte, 100_000)}, nil))
		}
		require.ErrorIs(r, e.SendMessageBatch(r.Ctx, batch, nil), pairedns.ErrMessageTooLarge)
	})
}

func TestWhenAPartFailsTheCallFailsAndAResendCarriesTheSameIDs(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{Tier: fakebus.Premium}, nil, func(r *rig.Rig) {
		r.Primary.CreateQueue("orders", &fakebus.QueueOptions{DuplicateDetection: true})
		s := r.Pair(rig.Options{EnableSyphon: true})
		e := r.Entity(s, "orders")
		batch, added := r.FullBatch(e, 10_000)
		require.Greater(r, batch.NumBytes(), uint64(1000_000), "it has the primary's limit")

		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break("", rig.Fault{Error: rig.Full.Error, Match: func(m *amqp.Message) bool { return string(m.GetData()) == added[len(added)-1] }})
		require.ErrorIs(r, e.SendMessageBatch(r.Ctx, batch, nil), pairedns.ErrBacklogUnavailable)
		require.NotEmpty(r, r.Parked())
		r.Secondary.Mend("")
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		r.Primary.Mend("")
		r.Drained()
		require.ElementsMatch(r, added, r.Arrived("orders"))
	})
}

func TestABatchIsParkedInAPartitionedBacklogQueue(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{Partitioned: true})
		e := r.Entity(r.FailedOver(rig.Options{BacklogQueueCount: 1}), "orders")
		batch, err := e.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		for _, key := range []string{"a", "b", "c"} {
			require.NoError(r, batch.AddMessage(&rig.Message{Body: []byte(key), PartitionKey: &key}, nil))
		}
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		require.Equal(r, []string{"a", "b", "c"}, rig.Bodies(r.Parked()))
	})
}

func TestSchedulingUsesThePrimarysSequenceNumbers(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		e, at := r.Entity(s, "orders"), time.Now().Add(time.Hour)
		numbers, err := e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("cancelled"), rig.Text("kept")}, at, nil)
		require.NoError(r, err)
		more, err := e.ScheduleAMQPAnnotatedMessages(r.Ctx, []*rig.Annotated{{Body: rig.AnnotatedBody{Data: [][]byte{[]byte("annotated")}}}}, at, nil)
		require.NoError(r, err)
		for i, m := range r.Primary.Messages("orders") {
			require.Equal(r, append(numbers, more...)[i], m.Annotations["x-opt-sequence-number"])
		}
		require.NoError(r, e.CancelScheduledMessages(r.Ctx, numbers[:1], nil))
		require.Equal(r, []string{"kept", "annotated"}, r.Arrived("orders"))

		require.Error(r, e.CancelScheduledMessages(r.Ctx, []int64{999}, nil))
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestSchedulingNeedsThePrimary(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "silent": rig.OnSend(rig.Silent), "full": rig.Full, "failing": rig.OnSend(rig.InternalError)}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{FailoverInterval: time.Second, ParkAfter: time.Second})
		e := r.Entity(s, "orders")
		r.Primary.Break("", f)
		numbers, err := e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("x")}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.ErrorContains(r, err, "ScheduledEnqueueTime")
		require.Nil(r, numbers)
		_, err = e.ScheduleAMQPAnnotatedMessages(r.Ctx, []*rig.Annotated{{}}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrPrimaryUnavailable)
		require.ErrorIs(r, e.CancelScheduledMessages(r.Ctx, []int64{1}, nil), pairedns.ErrPrimaryUnavailable)
		require.Empty(r, r.Parked())
	})
}

func TestSchedulingWaitsOutThrottling(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{}), "orders")
		r.Primary.Break("orders", rig.Fault{Error: rig.Busy.Error, OnSend: true, Times: 1})
		r.RequireThrottledFor(10*time.Second, func() {
			_, err := e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("x")}, time.Now(), nil)
			require.NoError(r, err)
		})
	})
}

func TestAMessageWithNoRoomForItsScheduleIsTooLarge(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		e, m := r.Entity(s, "orders"), &rig.Message{Body: make([]byte, 256<<10-100)}
		require.NoError(r, e.SendMessage(r.Ctx, m, nil))
		_, err := e.ScheduleMessages(r.Ctx, []*rig.Message{m}, time.Now(), nil)
		require.ErrorIs(r, err, pairedns.ErrMessageTooLarge)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}
