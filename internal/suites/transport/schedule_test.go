package transport

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var largePremium = &fakebus.Options{Tier: fakebus.Premium, MaxMessageSize: 4 << 20}

// sized returns messages with bodies of one size, whose IDs are their indexes.
func sized(count, size int) []*rig.Message {
	messages := make([]*rig.Message, count)
	for i := range messages {
		messages[i] = &rig.Message{MessageID: new(strconv.Itoa(i)), Body: make([]byte, size)}
	}
	return messages
}

func TestSchedulingMoreThanOneRequestHoldsTakesSeveral(t *testing.T) {
	keyed := sized(600, 1)
	for _, m := range keyed { // a request has each of these twice
		m.SessionID = new(strings.Repeat("界", 128))
		m.PartitionKey = m.SessionID
	}
	for name, c := range map[string]struct {
		namespace *fakebus.Options
		messages  []*rig.Message
	}{
		"2 MB on Standard":          {nil, sized(20, 100<<10)},
		"2 MB on Premium":           {largePremium, sized(20, 100<<10)},
		"each as large as can be":   {nil, sized(2, 256<<10-100)},
		"long keys":                 {nil, keyed},
		"more than a batch's count": {largePremium, sized(4501, 1)},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, c.namespace, nil, func(r *rig.Rig) {
				s := r.Pair(rig.Options{BacklogQueueCount: 1})
				e := r.Entity(s, "orders")
				begun := time.Now()
				numbers, err := e.ScheduleMessages(r.Ctx, c.messages, begun.Add(time.Hour), nil)
				require.NoError(r, err)
				require.Len(r, numbers, len(c.messages))
				require.Equal(r, len(c.messages), r.Primary.Counts("orders").Sent)

				require.NoError(r, e.CancelScheduledMessages(r.Ctx, numbers[:len(numbers)-1], nil))
				require.Zero(r, time.Since(begun))
				r.RequireState(s, "orders", pairedns.StateHealthy)
				rig.Pass(time.Hour)
				left := r.Primary.Messages("orders")
				require.Len(r, left, 1)
				require.Equal(r, strconv.Itoa(len(numbers)-1), left[0].Properties.MessageID)
			})
		})
	}
}

func TestNoRequestToScheduleCostsMoreThanASecondsCredits(t *testing.T) {
	rig.BubbleWith(t, &fakebus.Options{Credits: fakebus.StrictCredits}, nil, func(r *rig.Rig) {
		e := r.Entity(r.Pair(rig.Options{BacklogQueueCount: 1}), "orders")
		numbers, err := e.ScheduleMessages(r.Ctx, sized(2500, 10), time.Now().Add(time.Hour), nil)
		require.NoError(r, err)
		require.Len(r, numbers, 2500)
	})
}

func TestAMessageTooLargeToScheduleIsRefusedBeforeAnyIsScheduled(t *testing.T) {
	rig.BubbleWith(t, largePremium, nil, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 1})
		e, large := r.Entity(s, "orders"), &rig.Message{Body: make([]byte, 2<<20)}
		begun := time.Now()
		numbers, err := e.ScheduleMessages(r.Ctx, append(sized(3, 600<<10), large), begun.Add(time.Hour), nil)
		require.ErrorIs(r, err, azservicebus.ErrMessageTooLarge)
		require.ErrorContains(r, err, "ScheduledEnqueueTime")
		require.Empty(r, numbers)
		require.Zero(r, r.Primary.Counts("orders").Sent)
		require.Zero(r, time.Since(begun))
		r.RequireState(s, "orders", pairedns.StateHealthy)

		large.ScheduledEnqueueTime = new(begun.Add(time.Hour))
		require.NoError(r, e.SendMessage(r.Ctx, large, nil), "as the error advises")
	})
}

func TestASchedulingThatFailsHalfwayTellsWhatItHasScheduled(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e, messages := r.Entity(r.Pair(rig.Options{BacklogQueueCount: 1}), "orders"), sized(6, 100<<10)
		messages[4].Body = append([]byte("poison"), messages[4].Body...)
		r.Primary.Break("orders", rig.Fault{Error: "com.microsoft:argument-error", Match: rig.Poisonous})
		numbers, err := e.ScheduleMessages(r.Ctx, messages, time.Now().Add(time.Hour), nil)
		require.ErrorContains(r, err, "the first 4 of 6")
		require.Len(r, numbers, 4)
		require.Equal(r, 4, r.Primary.Counts("orders").Sent)
	})
}

func TestCancellingMoreThanOneRequestHoldsGetsAnAnswer(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{BacklogQueueCount: 1})
		numbers := make([]int64, 40_000)
		for i := range numbers {
			numbers[i] = 1<<48 + int64(i)
		}
		begun := time.Now()
		require.ErrorContains(r, r.Entity(s, "orders").CancelScheduledMessages(r.Ctx, numbers, nil), "No scheduled message")
		require.Zero(r, time.Since(begun))
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestARequestThatIsRejectedForItsSizeFailsAtOnce(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		e, err := endpoint.FromConnectionString(r.Primary.ConnectionString(), r.Primary.ClientOptions())
		require.NoError(r, err)
		dialer := conn.NewDialer(r.Ctx, e, conn.DefaultTimeout)
		defer dialer.Close()
		state := make([]byte, 2<<20)
		request := conn.Request{Operation: "set-session-state", Arguments: map[string]any{"session-state": state}, Size: uint64(len(state))}
		require.Zero(r, rig.Took(func() { _, err = dialer.Manage(r.Ctx, "orders", request) }))
		require.Equal(r, failure.TooLarge, failure.KindOf(err), err)
	})
}
