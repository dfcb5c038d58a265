package sending

import (
	"context"
	"net"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func dialling(r *rig.Rig, ns *fakebus.Namespace, dial rig.DialFunc) *pairedns.Factory {
	return r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), rig.OptionsDialling(ns, dial)))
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
	rig.Cases(t, map[string]bool{"it caches": true, "it does not": false}, func(r *rig.Rig, caches bool) {
		credential := &slowCredential{TokenCredential: r.Primary.Credential(), takes: 12 * time.Second, caches: caches}
		s := r.PairWith(signedIn(r, r.Primary, credential.GetToken), rig.Options{})
		require.ErrorIs(r, r.SendWithin(s, "invoices", time.Second), context.DeadlineExceeded)
		var sends errgroup.Group
		for _, entity := range rig.NumberedEntities(r.Primary, "queue", 20) {
			sends.Go(func() error { return s.Send(r.Ctx, entity, rig.Text("x")) })
		}
		require.Equal(r, 11*time.Second, rig.Took(func() { require.NoError(r, sends.Wait()) }))
		require.Empty(r, r.Parked())
		require.EqualValues(r, 1, credential.begun.Load())
		require.Equal(r, 1, r.Primary.Counts("").Dials)
	})
}

func TestAFetchOfATokenOutlivesWhoeverBeganIt(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"slow": 12 * time.Second, "very slow": 45 * time.Second}, func(r *rig.Rig, takes time.Duration) {
		credential := &slowCredential{TokenCredential: r.Secondary.Credential(), takes: takes}
		r.Fill("orders", 1)
		s := r.Pair(rig.Options{Secondary: signedIn(r, r.Secondary, credential.GetToken), SkipProvisioning: true, BacklogQueueCount: 1})
		_, err := s.BacklogDepths(r.Within(time.Second))
		require.ErrorIs(r, err, context.DeadlineExceeded)
		rig.Pass(takes)
		_, err = s.BacklogDepths(r.Within(time.Second))
		require.NoError(r, err)
		require.EqualValues(r, 1+takes/(30*time.Second), credential.begun.Load(), "examining the queue asks again after 30 s")
	})
}

func TestTheSyphonWorksWithSlowCredentials(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		slow := func(ns *fakebus.Namespace) *pairedns.Factory {
			return signedIn(r, ns, (&slowCredential{TokenCredential: ns.Credential(), takes: 12 * time.Second}).GetToken)
		}
		sent := r.Fill("orders", 3)
		r.PairWith(slow(r.Primary), rig.Options{Secondary: slow(r.Secondary), SkipProvisioning: true, BacklogQueueCount: 1, EnableSyphon: true})
		require.Less(r, rig.Took(r.Drained), time.Minute)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestALinkThatOpensSlowlyButSteadilyIsNoOutage(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Primary.SetLatency(3 * time.Second)
		require.Greater(r, rig.Took(func() { r.Send(s, "orders", "direct") }), 2*rig.AttemptTimeout)
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))

		r.Primary.Break("orders", rig.Fault{Error: rig.Disabled.Error, OnSend: true, Times: 1})
		r.Send(s, "orders", "parked")
		rig.Pass(2 * rig.PingInterval)
		r.RequireState(s, "orders", pairedns.StateHealthy)
	})
}

func TestASilentEntityTimesOutThoughItsConnectionIsBusy(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"opening": rig.Silent, "sending": rig.OnSend(rig.Silent)}, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		r.Send(s, "invoices", "warm-up")
		r.Primary.Break("orders", f)
		stuck := rig.Later(func() error { return r.SendWithin(s, "orders", rig.AttemptTimeout+time.Second) })
		for range 15 {
			rig.Pass(time.Second)
			r.Send(s, "invoices", "answered")
		}
		require.NoError(r, stuck())
	})
}

func slowDial(ns *fakebus.Namespace, takes time.Duration) rig.DialFunc {
	return func(ctx context.Context) (net.Conn, error) {
		failure.Wait(ctx, takes)
		return ns.Dial(ctx)
	}
}

func TestADialSlowerThanTheTimeoutIsGivenItsTimeOnceOneHasWorked(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"12 s": 12 * time.Second, "40 s": 40 * time.Second}, func(r *rig.Rig, takes time.Duration) {
		s := r.PairWith(dialling(r, r.Primary, slowDial(r.Primary, takes)), rig.Options{})
		require.Equal(r, rig.AttemptTimeout, rig.Took(func() { r.Send(s, "orders", "parked") }), "it cannot yet be told from silence")
		rig.Pass(rig.PingInterval + takes)
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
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

func trickling(ns *fakebus.Namespace) rig.DialFunc {
	return func(ctx context.Context) (net.Conn, error) {
		conn, err := ns.Dial(ctx)
		return tricklingConn{conn}, err
	}
}

func TestALargeMessageOnASlowConnectionIsNoOutage(t *testing.T) {
	premium := &fakebus.Options{Tier: fakebus.Premium}
	rig.BubbleWith(t, premium, premium, func(r *rig.Rig) {
		s := r.PairWith(dialling(r, r.Primary, trickling(r.Primary)), rig.Options{})
		require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{Body: make([]byte, 500_000)}))
		require.Len(r, r.Arrived("orders"), 1)
		require.Empty(r, r.Parked())
	})
}

func TestALargeMessageThatVanishesIntoASlowBufferGetsLongerEachTime(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		primary := dialling(r, r.Primary, func(ctx context.Context) (net.Conn, error) {
			conn, err := r.Primary.Dial(ctx)
			return narrowConn{conn, new(time.Now())}, err
		})
		s := r.PairWith(primary, rig.Options{FailoverInterval: time.Hour})
		require.NoError(r, s.Send(r.Within(2*time.Minute), "orders", &rig.Message{Body: make([]byte, 250_000)}))
		require.NoError(r, s.Send(r.Within(30*time.Second), "orders", &rig.Message{Body: make([]byte, 250_000)}))
		require.Len(r, r.Arrived("orders"), 2)

		r.Primary.Break("orders", rig.OnSend(rig.Silent))
		require.Error(r, r.SendWithin(s, "orders", rig.AttemptTimeout+time.Second))
		r.RequireState(s, "orders", pairedns.StateFailing)
	})
}
