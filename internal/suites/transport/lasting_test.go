package transport

import (
	"context"
	"errors"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
	"weak"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// These tests are about what a process gathers as it lives through one fault after another.

func TestEntitiesThatFailBackInTurnShareAFewConnections(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		entities, s := rig.NumberedEntities(r.Primary, "queue", 30), r.Pair(rig.Options{})
		r.Primary.Break("", rig.Refuse)
		for _, entity := range entities { // each meets the outage at its own time, and is pinged at its own
			r.Send(s, entity, "parked")
			rig.Pass(2 * time.Second)
		}
		r.Primary.Mend("")
		for range 40 {
			rig.Pass(2 * time.Second)
			sendToEach(r, s, entities, time.Second)
		}
		connections, _ := r.Primary.Open()
		require.LessOrEqual(r, connections, fewConnections)
		counts := r.Primary.Counts("")
		require.Less(r, counts.Attaches-counts.Pings, 5*len(entities), "links were moved again and again")
	})
}

func TestABrokenEntityLeavesNoConnectionsBehind(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		entities, s := rig.NumberedEntities(r.Primary, "queue", 20), r.Pair(rig.Options{FailoverInterval: time.Hour, ParkAfter: time.Second})
		r.Primary.Break("orders", rig.InternalError)
		for _, entity := range entities {
			r.Send(s, entity, "now and then")
			rig.Pass(rig.AttemptTimeout)
			r.Send(s, "orders", "parked")
		}
		connections, _ := r.Primary.Open()
		require.LessOrEqual(r, connections, fewConnections)
	})
}

func TestAnIdleSenderLetsGoOfItsLinksAndTokens(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var fetches atomic.Int32
		credential := rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			fetches.Add(1)
			return r.Primary.Credential().GetToken(ctx, o)
		})
		s := r.PairWith(r.Own(pairedns.NewFactory(r.Primary.Host(), credential, rig.FactoryOptions(r.Primary))), rig.Options{})
		sendToEach(r, s, rig.NumberedEntities(r.Primary, "idle", 20), time.Second)
		before := fetches.Load()
		for range 20 {
			r.Send(s, "orders", "keeps the connection open")
			rig.Pass(5 * time.Minute)
		}
		require.Less(r, fetches.Load()-before, int32(10))
	})
}

// A socket tells when it has been collected, and with it all that its connection held.
type socket struct{ net.Conn }

func TestAnIdleLinkKeepsNoLostConnectionInMemory(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var sockets []weak.Pointer[socket]
		s := r.PairWith(r.Own(withSignature(r.Primary, rig.OptionsDialling(r.Primary, func(ctx context.Context) (net.Conn, error) {
			conn, err := r.Primary.Dial(ctx)
			dialled := &socket{conn}
			sockets = append(sockets, weak.Make(dialled))
			return dialled, err
		}))), rig.Options{})
		for _, rare := range rig.NumberedEntities(r.Primary, "rare", 10) {
			r.Send(s, rare, "the only one")
			r.Primary.DropConnections()
			rig.Pass(time.Minute)
		}
		runtime.GC()
		runtime.GC() // the first leaves what a sync.Pool held
		kept := slices.DeleteFunc(sockets, func(p weak.Pointer[socket]) bool { return p.Value() == nil })
		require.LessOrEqual(r, len(kept), 2)
	})
}

func TestEachHalfDeadConnectionCostsABusySenderOneTimeout(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(70 * time.Millisecond)
		s, body := r.Pair(rig.Options{}), strings.Repeat("x", 1000)
		burst := func() {
			atOnce(r, slices.Repeat([]string{"orders"}, 300), func(entity string) error { return s.Send(r.Ctx, entity, rig.Text(body)) })
		}
		for range 3 {
			burst()
			r.Primary.FreezeConnections()
			require.Less(r, rig.Took(burst), rig.AttemptTimeout+2*time.Second)
			rig.Pass(2 * rig.PingInterval)
		}
	})
}

func TestAManagementLinkGetsANewTokenAfterItsOwnRanOut(t *testing.T) {
	rig.Cases(t, map[string]bool{"the service detaches it": false, "the service answers 401": true}, func(r *rig.Rig, outlives bool) {
		r.Primary.SetManners(fakebus.Manners{ManagementOutlivesToken: outlives})
		mended := time.Now().Add(63 * time.Minute) // a token lasts an hour
		first, err := r.Primary.Credential().GetToken(r.Ctx, policy.TokenRequestOptions{})
		require.NoError(r, err)
		credential := rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			switch now := time.Now(); {
			case now.Before(first.ExpiresOn):
				return first, nil
			case now.Before(mended):
				return azcore.AccessToken{}, errors.New("the identity service is down")
			}
			return r.Primary.Credential().GetToken(ctx, o)
		})
		e := r.Entity(r.PairWith(r.Own(pairedns.NewFactory(r.Primary.Host(), credential, rig.FactoryOptions(r.Primary))), rig.Options{}), "orders")
		for time.Now().Before(first.ExpiresOn) {
			require.NoError(r, schedule(r.Ctx, e))
			rig.Pass(5 * time.Minute)
		}
		rig.Pass(time.Until(mended))
		require.NoError(r, schedule(r.Ctx, e))
	})
}
