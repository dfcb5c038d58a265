package pairedns_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

const (
	noToken      = "the credential gave no token"
	tokenTimeout = 2 * time.Minute
)

type credentialFunc func(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error)

func (f credentialFunc) GetToken(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	return f(ctx, o)
}

var (
	errOffline = &net.OpError{Op: "dial", Err: errors.New("no route to the identity service")}

	barren = map[string]credentialFunc{
		"error": func(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error) {
			return azcore.AccessToken{}, errOffline
		},
		"empty": func(context.Context, policy.TokenRequestOptions) (azcore.AccessToken, error) {
			return azcore.AccessToken{}, nil
		},
		"hangs": hang,
	}
)

// hang waits out its context and, as some credentials do, leaves that out of its error.
func hang(ctx context.Context, _ policy.TokenRequestOptions) (azcore.AccessToken, error) {
	<-ctx.Done()
	return azcore.AccessToken{}, errors.New("sign-in was interrupted")
}

func (r *rig) signedIn(ns *fakebus.Namespace, credential credentialFunc) *pairedns.Factory {
	return r.own(pairedns.NewFactory(ns.Host(), credential, factoryOptions(ns)))
}

func (r *rig) requireNoToken(err error) {
	r.Helper()
	require.ErrorContains(r, err, noToken)
	require.Equal(r, path.Base(r.Name()) == "error", errors.Is(err, errOffline))
}

func TestACredentialThatGivesNoTokenIsReturnedAndNeverFailsOver(t *testing.T) {
	for _, timeout := range []time.Duration{attemptTimeout, tokenTimeout, 2 * tokenTimeout} {
		t.Run(fmt.Sprint(timeout), func(t *testing.T) {
			cases(t, barren, func(r *rig, credential credentialFunc) {
				s := r.pairWith(r.signedIn(r.primary, credential), options{AttemptTimeout: timeout})
				var err error
				require.LessOrEqual(r, took(func() { err = s.Send(r.ctx, "orders", text("x")) }), tokenTimeout)
				r.requireNoToken(err)
				r.requireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestASecondCallToACredentialThatIsStuckServesThoseWhoWaitForTheFirst(t *testing.T) {
	bubble(t, func(r *rig) {
		var calls atomic.Int32
		s := r.pairWith(r.signedIn(r.primary, func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			if calls.Add(1) == 1 {
				return hang(ctx, o)
			}
			return r.primary.Credential().GetToken(ctx, o)
		}), options{})
		first := later(func() error { return s.Send(r.ctx, "orders", text("first")) })
		pass(30 * time.Second)
		require.Less(r, took(func() {
			r.send(s, "invoices", "second")
			require.NoError(r, first())
		}), attemptTimeout)
		require.Equal(r, []string{"first"}, r.arrived("orders"))
	})
}

func TestACredentialThatAnswersWithNoTokenFailsThePairing(t *testing.T) {
	cases(t, map[string]credentialFunc{"error": barren["error"], "empty": barren["empty"]}, func(r *rig, credential credentialFunc) {
		_, err := r.tryPair(r.factory(r.primary), options{Secondary: r.signedIn(r.secondary, credential)})
		r.requireNoToken(err)
	})
}

func TestACredentialThatHangsHoldsUpThePairingNoLongerThanASilentSecondary(t *testing.T) {
	bubble(t, func(r *rig) {
		var s *pairedns.Sender
		require.LessOrEqual(r, took(func() { s = r.pair(options{Secondary: r.signedIn(r.secondary, hang)}) }), attemptTimeout)
		r.send(s, "orders", "direct")
	})
}

func TestACredentialThatGivesNoTokenIsNamedByParkingAndByTheSyphon(t *testing.T) {
	cases(t, barren, func(r *rig, credential credentialFunc) {
		s := r.pair(options{Secondary: r.signedIn(r.secondary, credential), SkipProvisioning: true, EnableSyphon: true})
		require.NoError(r, s.FailOver("orders"))
		err := s.Send(r.ctx, "orders", text("x"))
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		r.requireNoToken(err)
		pass(tokenTimeout)
		r.requireNoToken(s.Status().Syphon.Blocked)
	})
}

func TestAManagementCallEndsWithItsContextWhileTheCredentialHangs(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{Secondary: r.signedIn(r.secondary, hang), SkipProvisioning: true})
		var err error
		require.Equal(r, time.Second, took(func() { _, err = s.BacklogDepths(r.within(time.Second)) }))
		require.ErrorIs(r, err, context.DeadlineExceeded)
		r.requireNoToken(err)
	})
}

func TestACredentialThatHangsWhileAQueueIsCreatedAgainHoldsUpNoSend(t *testing.T) {
	bubble(t, func(r *rig) {
		var hanging atomic.Bool
		s := r.pair(options{BacklogQueueCount: 1, Secondary: r.signedIn(r.secondary,
			func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
				if hanging.Load() {
					return hang(ctx, o)
				}
				return r.secondary.Credential().GetToken(ctx, o)
			})})
		require.NoError(r, s.FailOver("orders"))
		r.send(s, "orders", "x")
		r.secondary.Break(queue0, fault{Error: amqp.ErrCondNotFound, OnSend: true})
		hanging.Store(true)
		var err error
		require.Equal(r, time.Second, took(func() { err = r.sendWithin(s, "orders", time.Second) }))
		require.ErrorIs(r, err, context.DeadlineExceeded)
	})
}

func TestTheSDKsTokenRefresherNeitherSpinsNorStrandsALink(t *testing.T) {
	cases(t, map[string]bool{"the credential fails": true, "the connection is lost": false}, func(r *rig, credentialFails bool) {
		var calls atomic.Int32
		var failing atomic.Bool
		credential := credentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			if calls.Add(1); failing.Load() {
				return azcore.AccessToken{}, errors.New("not now")
			}
			return r.primary.Credential().GetToken(ctx, o)
		})
		s := r.pairWith(r.signedIn(r.primary, credential), options{})
		r.send(s, "orders", "x")
		if failing.Store(credentialFails); !credentialFails {
			r.primary.Break("", refuse)
		}
		pass(2 * time.Hour)
		require.Less(r, calls.Load(), int32(10))
		require.Equal(r, 1, r.primary.Counts("").Dials)

		failing.Store(false)
		r.primary.Mend("")
		r.send(s, "orders", "y")
		require.Len(r, r.arrived("orders"), 2)
	})
}
