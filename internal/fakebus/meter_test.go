package fakebus_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func blanks(n int) []*message {
	messages := make([]*message, n)
	for i := range messages {
		messages[i] = &message{}
	}
	return messages
}

func TestStrictCreditsRefuseABatchThatCostsMoreThanIsLeft(t *testing.T) {
	run(t, &fakebus.Options{Credits: fakebus.StrictCredits}, func(b *bench) {
		require.NoError(b, b.tryBatch(blanks(600)...))
		err := b.tryBatch(blanks(401)...)
		b.requireCondition(err, serverBusy)
		require.ErrorContains(b, err, "Error code: 50009. Please wait 2 seconds and try again")
		require.NoError(b, b.tryBatch(blanks(400)...))
		time.Sleep(999 * time.Millisecond)
		b.requireCondition(b.try("q", &message{}), serverBusy)
		time.Sleep(time.Millisecond)
		require.NoError(b, b.tryBatch(blanks(1000)...))

		time.Sleep(time.Minute)
		b.requireCondition(b.tryBatch(blanks(1001)...), serverBusy) // credits are not saved up
		assert.Equal(b, 2000, b.ns.Depth("q"))
		assert.Equal(b, 3, b.ns.Counts("").Throttled)
	})
}

func TestOverdrawnCreditsPassABatchAndAreUsedUp(t *testing.T) {
	run(t, &fakebus.Options{Credits: fakebus.OverdrawnCredits, Tier: fakebus.Basic}, func(b *bench) {
		require.NoError(b, b.tryBatch(blanks(2500)...))
		b.requireCondition(b.try("q", &message{}), serverBusy)
		time.Sleep(time.Second)
		b.send("q", "a")
	})
}

func TestPremiumHasNoCredits(t *testing.T) {
	run(t, &fakebus.Options{Credits: fakebus.StrictCredits, Tier: fakebus.Premium}, func(b *bench) {
		require.NoError(b, b.tryBatch(blanks(2500)...))
	})
}

func TestDeliveriesWaitForTheNextSecondsCredits(t *testing.T) {
	run(t, &fakebus.Options{Credits: fakebus.StrictCredits}, func(b *bench) {
		for range 2500 {
			b.put(nil)
		}
		start := time.Now()
		b.receive(b.receiver(nil), 2500)
		assert.Equal(b, 2*time.Second, time.Since(start).Truncate(time.Second))
		assert.Zero(b, b.ns.Counts("q").Throttled)
	})
}

func TestEachOperationCostsItsCredits(t *testing.T) {
	for name, c := range map[string]struct {
		cost int
		do   func(*bench, *azservicebus.Receiver) error
	}{
		"peek": {3, func(b *bench, r *azservicebus.Receiver) error {
			_, err := r.PeekMessages(b.ctx, 10, &azservicebus.PeekMessagesOptions{FromSequenceNumber: new(int64(1))})
			assert.Equal(b, 3, b.ns.Counts("q").Peeked)
			return err
		}},
		"recall": {2, func(b *bench, r *azservicebus.Receiver) error {
			_, err := r.ReceiveDeferredMessages(b.ctx, []int64{1, 2}, nil)
			return err
		}},
		"schedule": {2, func(b *bench, _ *azservicebus.Receiver) error {
			_, err := b.sender("q").ScheduleMessages(b.ctx, blanks(2), time.Now().Add(time.Hour), nil)
			return err
		}},
		"topic": {3, func(b *bench, _ *azservicebus.Receiver) error { return b.try("t", &message{}) }},
		"admin": {10, func(b *bench, _ *azservicebus.Receiver) error {
			_, err := b.admin.GetQueue(b.ctx, "q", nil)
			return err
		}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, &fakebus.Options{Credits: fakebus.StrictCredits}, func(b *bench) {
				b.ns.CreateSubscription("t", "one", nil)
				b.ns.CreateSubscription("t", "two", nil)
				b.send("q", "a", "b", "c")
				r := b.receiver(nil)
				for _, m := range b.receive(r, 2) {
					require.NoError(b, r.DeferMessage(b.ctx, m, nil))
				}
				time.Sleep(time.Second)

				require.NoError(b, c.do(b, r))
				require.NoError(b, b.tryBatch(blanks(1000-c.cost)...))
				b.requireCondition(b.try("q", &message{}), serverBusy)
				require.ErrorContains(b, c.do(b, r), "50009")
			})
		})
	}
}
