package pairedns_test

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A dialFunc opens a connection that speaks AMQP.
type dialFunc = func(context.Context) (net.Conn, error)

func optionsDialling(ns *fakebus.Namespace, dial dialFunc) *pairedns.FactoryOptions {
	o := factoryOptions(ns)
	o.Client.NewWebSocketConn = func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) { return dial(ctx) }
	return o
}

func (r *rig) dialling(ns *fakebus.Namespace, dial dialFunc) *pairedns.Factory {
	return r.own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), optionsDialling(ns, dial)))
}

// A slowCredential takes its time over a token, and if it caches, only over the first.
type slowCredential struct {
	azcore.TokenCredential
	takes              time.Duration
	caches             bool
	begun, interrupted atomic.Int32
	cached             atomic.Bool
}

func (c *slowCredential) GetToken(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	if !c.cached.Load() {
		if c.begun.Add(1); !failure.Wait(ctx, c.takes) {
			c.interrupted.Add(1)
			return azcore.AccessToken{}, ctx.Err()
		}
		c.cached.Store(c.caches)
	}
	return c.TokenCredential.GetToken(ctx, o)
}

func TestASlowCredentialIsAskedOnceAndWaitedFor(t *testing.T) {
	cases(t, map[string]bool{"it caches": true, "it does not": false}, func(r *rig, caches bool) {
		credential := &slowCredential{TokenCredential: r.primary.Credential(), takes: 12 * time.Second, caches: caches}
		s := r.pairWith(r.signedIn(r.primary, credential.GetToken), options{})
		require.ErrorIs(r, r.sendWithin(s, "invoices", time.Second), context.DeadlineExceeded)
		var sends errgroup.Group
		for _, entity := range numberedEntities(r.primary, "queue", 20) {
			sends.Go(func() error { return s.Send(r.ctx, entity, text("x")) })
		}
		require.Equal(r, 11*time.Second, took(func() { require.NoError(r, sends.Wait()) }))
		require.Empty(r, r.parked())
		require.EqualValues(r, 1, credential.begun.Load())
		require.Equal(r, 1, r.primary.Counts("").Dials)
	})
}

func TestAFetchOfATokenOutlivesWhoeverBeganIt(t *testing.T) {
	cases(t, map[string]time.Duration{"slow": 12 * time.Second, "very slow": 45 * time.Second}, func(r *rig, takes time.Duration) {
		credential := &slowCredential{TokenCredential: r.secondary.Credential(), takes: takes}
		r.fill("orders", 1)
		s := r.pair(options{Secondary: r.signedIn(r.secondary, credential.GetToken), SkipProvisioning: true, BacklogQueueCount: 1})
		_, err := s.BacklogDepths(r.within(time.Second))
		require.ErrorIs(r, err, context.DeadlineExceeded)
		pass(takes)
		_, err = s.BacklogDepths(r.within(time.Second))
		require.NoError(r, err)
		require.EqualValues(r, 1, credential.begun.Load())
	})
}

func TestTheSyphonWorksWithSlowCredentials(t *testing.T) {
	bubble(t, func(r *rig) {
		slow := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.signedIn(ns, (&slowCredential{TokenCredential: ns.Credential(), takes: 12 * time.Second}).GetToken)
		}
		sent := r.fill("orders", 3)
		r.pairWith(slow(r.primary), options{Secondary: slow(r.secondary), SkipProvisioning: true, BacklogQueueCount: 1, EnableSyphon: true})
		require.Less(r, took(r.drained), time.Minute)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestALinkThatOpensSlowlyButSteadilyIsNoOutage(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{})
		r.primary.SetLatency(3 * time.Second)
		require.Greater(r, took(func() { r.send(s, "orders", "direct") }), 3*attemptTimeout)
		require.Equal(r, []string{"direct"}, r.arrived("orders"))

		r.primary.Break("orders", fault{Error: disabled.Error, OnSend: true, Times: 1})
		r.send(s, "orders", "parked")
		pass(2 * pingInterval)
		r.requireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestASilentEntityTimesOutThoughItsConnectionIsBusy(t *testing.T) {
	cases(t, map[string]fault{"opening": silent, "sending": onSend(silent)}, func(r *rig, f fault) {
		s := r.pair(options{})
		r.send(s, "invoices", "warm-up")
		r.primary.Break("orders", f)
		stuck := later(func() error { return r.sendWithin(s, "orders", attemptTimeout+time.Second) })
		for range 15 {
			pass(time.Second)
			r.send(s, "invoices", "answered")
		}
		require.NoError(r, stuck())
	})
}

func slowDial(ns *fakebus.Namespace, takes time.Duration) dialFunc {
	return func(ctx context.Context) (net.Conn, error) {
		failure.Wait(ctx, takes)
		return ns.Dial(ctx)
	}
}

func TestADialSlowerThanTheTimeoutIsGivenItsTimeOnceOneHasWorked(t *testing.T) {
	cases(t, map[string]time.Duration{"12 s": 12 * time.Second, "40 s": 40 * time.Second}, func(r *rig, takes time.Duration) {
		s := r.pairWith(r.dialling(r.primary, slowDial(r.primary, takes)), options{})
		require.Equal(r, attemptTimeout, took(func() { r.send(s, "orders", "parked") }), "it cannot yet be told from silence")
		pass(pingInterval + takes)
		r.send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.arrived("orders"))
	})
}

// A tricklingConn takes ten kilobytes a second, and has no buffer.
type tricklingConn struct{ net.Conn }

func (c tricklingConn) Write(p []byte) (n int, err error) {
	for part := range slices.Chunk(p, 1000) {
		time.Sleep(time.Duration(len(part)) * time.Second / 10_000)
		if _, err := c.Conn.Write(part); err != nil {
			return n, err
		}
		n += len(part)
	}
	return n, nil
}

func trickling(ns *fakebus.Namespace) dialFunc {
	return func(ctx context.Context) (net.Conn, error) {
		conn, err := ns.Dial(ctx)
		return tricklingConn{conn}, err
	}
}

func TestALargeMessageOnASlowConnectionIsNoOutage(t *testing.T) {
	premium := &fakebus.Options{Tier: fakebus.Premium}
	bubbleWith(t, premium, premium, func(r *rig) {
		s := r.pairWith(r.dialling(r.primary, trickling(r.primary)), options{})
		require.NoError(r, s.Send(r.ctx, "orders", &msg{Body: make([]byte, 500_000)}))
		require.Len(r, r.arrived("orders"), 1)
		require.Empty(r, r.parked())
	})
}

func TestALargeMessageThatVanishesIntoASlowBufferGetsLongerEachTime(t *testing.T) {
	bubble(t, func(r *rig) {
		primary := r.dialling(r.primary, func(ctx context.Context) (net.Conn, error) {
			conn, err := r.primary.Dial(ctx)
			return narrowConn{conn, new(time.Now())}, err
		})
		s := r.pairWith(primary, options{FailoverInterval: time.Hour})
		require.NoError(r, s.Send(r.within(2*time.Minute), "orders", &msg{Body: make([]byte, 250_000)}))
		require.NoError(r, s.Send(r.within(30*time.Second), "orders", &msg{Body: make([]byte, 250_000)}))
		require.Len(r, r.arrived("orders"), 2)

		r.primary.Break("orders", onSend(silent))
		require.Error(r, r.sendWithin(s, "orders", attemptTimeout+time.Second))
		r.requireState(s, "orders", pairedns.StateFailing)
	})
}
