package fakebus_test

import (
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// tryLease asks for a session of the queue "lease" on a new connection.
func (b *bench) tryLease() (*azservicebus.SessionReceiver, error) {
	b.connect(b.ns.ConnectionString())
	return b.client.AcceptSessionForQueue(b.ctx, "lease", "s", nil)
}

func (b *bench) firstLease() *azservicebus.SessionReceiver {
	b.ns.CreateQueue("lease", &fakebus.QueueOptions{RequiresSession: true})
	held, err := b.tryLease()
	require.NoError(b, err)
	return held
}

func (b *bench) requireLeaseIsHeld() {
	b.Helper()
	_, err := b.tryLease()
	b.requireCondition(err, "com.microsoft:session-cannot-be-locked")
}

func TestEmptySessionIsHeldWhileRenewedAndFreedByADetach(t *testing.T) {
	run(t, nil, func(b *bench) {
		held := b.firstLease()
		for range 30 { // past the idle limit, since the SDK's renewals name their link
			time.Sleep(50 * time.Second)
			require.NoError(b, held.RenewSessionLock(b.ctx, nil))
		}
		assert.WithinDuration(b, time.Now().Add(time.Minute), held.LockedUntil(), 0)
		b.requireLeaseIsHeld()

		require.NoError(b, held.SetSessionState(b.ctx, []byte("mine"), nil))
		require.NoError(b, held.Close(b.ctx))
		next, err := b.tryLease()
		require.NoError(b, err)
		state, err := next.GetSessionState(b.ctx, nil)
		require.NoError(b, err)
		assert.Equal(b, []byte("mine"), state)
		require.NoError(b, next.SetSessionState(b.ctx, nil, nil))
		state, err = next.GetSessionState(b.ctx, nil)
		require.NoError(b, err)
		assert.Nil(b, state)
	})
}

func TestSessionLockOutlivesALostConnectionUntilItRunsOut(t *testing.T) {
	for _, lose := range []func(*fakebus.Namespace){(*fakebus.Namespace).DropConnections, (*fakebus.Namespace).FreezeConnections} {
		run(t, nil, func(b *bench) {
			b.firstLease()
			lose(b.ns)
			time.Sleep(59 * time.Second)
			b.requireLeaseIsHeld()
			time.Sleep(time.Second)
			_, err := b.tryLease()
			require.NoError(b, err)
		})
	}
}

func TestSessionLinkIsToldItsLockAndDetachedWithoutRenewalsThatNameIt(t *testing.T) {
	for renew, want := range map[bool]struct {
		condition amqp.ErrCond
		after     time.Duration
	}{false: {"com.microsoft:session-lock-lost", time.Minute}, true: {amqp.ErrCondDetachForced, 10 * time.Minute}} {
		run(t, nil, func(b *bench) {
			b.ns.CreateQueue("lease", &fakebus.QueueOptions{RequiresSession: true})
			s, start := b.session(), time.Now()
			r, err := s.NewReceiver(b.ctx, "lease", &amqp.ReceiverOptions{
				Credit: -1, Filters: []amqp.LinkFilter{amqp.NewLinkFilter("com.microsoft:session-filter", 0x13700000C, "s")},
			})
			require.NoError(b, err)
			const ticksAtUnixEpoch = 621355968000000000
			assert.Equal(b, ticksAtUnixEpoch+start.Add(time.Minute).UnixNano()/100, r.Properties()["com.microsoft:locked-until-utc"])

			manage := b.node(s, "lease/$management")
			for renew && time.Since(start) < 9*time.Minute+30*time.Second {
				time.Sleep(30 * time.Second)
				manage(map[string]any{"operation": "com.microsoft:renew-session-lock"}, map[string]any{"session-id": "s"})
			}
			_, err = r.Receive(b.ctx, nil)
			b.requireCondition(err, want.condition)
			assert.Equal(b, want.after, time.Since(start))
		})
	}
}

func TestBasicTierHasNoSessionsOrTopics(t *testing.T) {
	run(t, &fakebus.Options{Tier: fakebus.Basic}, func(b *bench) {
		b.requireStatus(b.create("lease", admin.QueueProperties{RequiresSession: new(true)}), 400)
		_, err := b.admin.CreateTopic(b.ctx, "t", nil)
		b.requireStatus(err, 400)
	})
}

// acceptCart returns the session "cart" of the queue "carts", and its one message.
func (b *bench) acceptCart() (*azservicebus.SessionReceiver, *received) {
	b.ns.CreateQueue("carts", &fakebus.QueueOptions{RequiresSession: true})
	require.NoError(b, b.try("carts", &message{SessionID: new("cart")}))
	s, err := b.client.AcceptNextSessionForQueue(b.ctx, "carts", nil)
	require.NoError(b, err)
	require.Equal(b, "cart", s.SessionID())
	return s, b.receive(s, 1)[0]
}

func TestOnlyAnExpiredSessionLockRaisesTheDeliveryCount(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, _ := b.acceptCart()
		require.NoError(b, s.Close(b.ctx))
		for _, want := range []uint32{1, 2} {
			s, err := b.client.AcceptNextSessionForQueue(b.ctx, "carts", nil)
			require.NoError(b, err)
			assert.Equal(b, want, b.receive(s, 1)[0].DeliveryCount)
			time.Sleep(time.Minute)
		}
	})
}

func TestTheMessagesOfASessionWhoseLinkIsLostCannotBeSettledOrRenewed(t *testing.T) {
	run(t, nil, func(b *bench) {
		_, m := b.acceptCart()
		b.ns.SetManners(fakebus.Manners{SessionsOutliveLinks: true})
		b.ns.DetachLinks("carts")
		manage := b.node(b.session(), "carts/$management")
		arguments := map[string]any{"lock-tokens": []amqp.UUID{m.LockToken}, "disposition-status": "completed", "session-id": "cart"}
		for operation, status := range map[string]int32{"update-disposition": 410, "renew-session-lock": 410, "renew-lock": 400} {
			reply := manage(map[string]any{"operation": "com.microsoft:" + operation}, arguments)
			assert.Equal(b, status, reply.ApplicationProperties["statusCode"], operation)
		}
		_, err := b.client.AcceptSessionForQueue(b.ctx, "carts", "cart", nil)
		b.requireCondition(err, "com.microsoft:session-cannot-be-locked")
	})
}

func TestSessionStateIsNoLargerThanAMessageAndSessionsAreListed(t *testing.T) {
	run(t, nil, func(b *bench) {
		s, m := b.acceptCart()
		require.NoError(b, b.try("carts", &message{SessionID: new("waiting")}))
		require.ErrorContains(b, s.SetSessionState(b.ctx, make([]byte, 256<<10+1), nil), "over the limit")
		require.NoError(b, s.SetSessionState(b.ctx, make([]byte, 256<<10), nil))
		require.NoError(b, s.CompleteMessage(b.ctx, m, nil))
		for since, want := range map[*time.Time][]string{nil: {"cart", "waiting"}, new(time.Now().Add(-time.Second)): {"cart"}, new(time.Now()): nil} {
			page, err := b.client.NewListSessionsForQueuePager("carts", &azservicebus.ListSessionsOptions{SessionStateUpdatedAfter: since}).NextPage(b.ctx)
			require.NoError(b, err)
			assert.ElementsMatch(b, want, page.Sessions)
		}
	})
}

func TestANamespacesClockCanBeOff(t *testing.T) {
	for _, ahead := range []time.Duration{3 * time.Minute, -3 * time.Minute} {
		run(t, &fakebus.Options{ClockAhead: ahead}, func(b *bench) {
			begun := time.Now()
			s, m := b.acceptCart()
			assert.WithinDuration(b, begun.Add(ahead), *m.EnqueuedTime, 0)
			assert.WithinDuration(b, begun.Add(ahead+time.Minute), s.LockedUntil(), 0)
			assert.Zero(b, time.Since(begun))
		})
	}
}
