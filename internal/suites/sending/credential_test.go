package sending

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
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const (
	noToken      = "the credential gave no token"
	tokenTimeout = 2 * time.Minute
)

var (
	errOffline = &net.OpError{Op: "dial", Err: errors.New("no route to the identity service")}

	barren = map[string]rig.CredentialFunc{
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

func signedIn(r *rig.Rig, ns *fakebus.Namespace, credential rig.CredentialFunc) *pairedns.Factory {
	return r.Own(pairedns.NewFactory(ns.Host(), credential, rig.FactoryOptions(ns)))
}

func requireNoToken(r *rig.Rig, err error) {
	r.Helper()
	require.ErrorContains(r, err, noToken)
	require.Equal(r, path.Base(r.Name()) == "error", errors.Is(err, errOffline))
}

func TestACredentialThatGivesNoTokenIsReturnedAndNeverFailsOver(t *testing.T) {
	for _, timeout := range []time.Duration{rig.AttemptTimeout, tokenTimeout, 2 * tokenTimeout} {
		t.Run(fmt.Sprint(timeout), func(t *testing.T) {
			rig.Cases(t, barren, func(r *rig.Rig, credential rig.CredentialFunc) {
				s := r.PairWith(signedIn(r, r.Primary, credential), rig.Options{AttemptTimeout: timeout})
				var err error
				require.LessOrEqual(r, rig.Took(func() { err = s.Send(r.Ctx, "orders", rig.Text("x")) }), tokenTimeout)
				requireNoToken(r, err)
				r.RequireState(s, "orders", pairedns.StateHealthy)
			})
		})
	}
}

func TestASecondCallToACredentialThatIsStuckServesThoseWhoWaitForTheFirst(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var calls atomic.Int32
		s := r.PairWith(signedIn(r, r.Primary, func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			if calls.Add(1) == 1 {
				return hang(ctx, o)
			}
			return r.Primary.Credential().GetToken(ctx, o)
		}), rig.Options{})
		first := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("first")) })
		rig.Pass(30 * time.Second)
		require.Less(r, rig.Took(func() {
			r.Send(s, "invoices", "second")
			require.NoError(r, first())
		}), rig.AttemptTimeout)
		require.Equal(r, []string{"first"}, r.Arrived("orders"))
	})
}

func TestACredentialThatAnswersWithNoTokenFailsThePairing(t *testing.T) {
	rig.Cases(t, map[string]rig.CredentialFunc{"error": barren["error"], "empty": barren["empty"]}, func(r *rig.Rig, credential rig.CredentialFunc) {
		_, err := r.TryPair(r.Factory(r.Primary), rig.Options{Secondary: signedIn(r, r.Secondary, credential)})
		requireNoToken(r, err)
	})
}

func TestACredentialThatHangsHoldsUpThePairingNoLongerThanASilentSecondary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var s *pairedns.Sender
		require.LessOrEqual(r, rig.Took(func() { s = r.Pair(rig.Options{Secondary: signedIn(r, r.Secondary, hang)}) }), rig.AttemptTimeout)
		r.Send(s, "orders", "direct")
	})
}

func TestACredentialThatGivesNoTokenIsNamedByParkingAndByTheSyphon(t *testing.T) {
	rig.Cases(t, barren, func(r *rig.Rig, credential rig.CredentialFunc) {
		s := r.Pair(rig.Options{Secondary: signedIn(r, r.Secondary, credential), SkipProvisioning: true, EnableSyphon: true})
		require.NoError(r, s.FailOver("orders"))
		err := s.Send(r.Ctx, "orders", rig.Text("x"))
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		requireNoToken(r, err)
		rig.Pass(tokenTimeout)
		requireNoToken(r, s.Status().Syphon.Blocked)
	})
}

func TestAManagementCallEndsWithItsContextWhileTheCredentialHangs(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{Secondary: signedIn(r, r.Secondary, hang), SkipProvisioning: true})
		var err error
		require.Equal(r, time.Second, rig.Took(func() { _, err = s.BacklogDepths(r.Within(time.Second)) }))
		require.ErrorIs(r, err, context.DeadlineExceeded)
		requireNoToken(r, err)
	})
}

func TestACredentialThatHangsWhileAQueueIsCreatedAgainHoldsUpNoSend(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var hanging atomic.Bool
		s := r.Pair(rig.Options{BacklogQueueCount: 1, Secondary: signedIn(r, r.Secondary,
			func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
				if hanging.Load() {
					return hang(ctx, o)
				}
				return r.Secondary.Credential().GetToken(ctx, o)
			})})
		require.NoError(r, s.FailOver("orders"))
		r.Send(s, "orders", "x")
		r.Secondary.Break(rig.FirstQueue, rig.Fault{Error: amqp.ErrCondNotFound, OnSend: true})
		hanging.Store(true)
		var err error
		require.Equal(r, time.Second, rig.Took(func() { err = r.SendWithin(s, "orders", time.Second) }))
		require.ErrorIs(r, err, context.DeadlineExceeded)
	})
}

func TestTheSDKsTokenRefresherNeitherSpinsNorStrandsALink(t *testing.T) {
	rig.Cases(t, map[string]bool{"the credential fails": true, "the connection is lost": false}, func(r *rig.Rig, credentialFails bool) {
		var calls atomic.Int32
		var failing atomic.Bool
		credential := rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			if calls.Add(1); failing.Load() {
				return azcore.AccessToken{}, errors.New("not now")
			}
			return r.Primary.Credential().GetToken(ctx, o)
		})
		s := r.PairWith(signedIn(r, r.Primary, credential), rig.Options{})
		r.Send(s, "orders", "x")
		if failing.Store(credentialFails); !credentialFails {
			r.Primary.Break("", rig.Refuse)
		}
		rig.Pass(2 * time.Hour)
		require.Less(r, calls.Load(), int32(10))
		require.Equal(r, 1, r.Primary.Counts("").Dials)

		failing.Store(false)
		r.Primary.Mend("")
		r.Send(s, "orders", "y")
		require.Len(r, r.Arrived("orders"), 2)
	})
}
