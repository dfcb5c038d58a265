package spooling

import (
	"context"
	"errors"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

func TestASendIsSpooledWithinTwiceParkAfterAndThenAtOnce(t *testing.T) {
	rig.Cases(t, outages, func(r *rig.Rig, fault rig.Fault) {
		var route pairedns.Route
		s := start(r, rig.Options{ParkAfter: parkAfter, Hooks: pairedns.Hooks{
			Send: func(ctx context.Context, _ string, _ []*rig.Annotated) (context.Context, func(pairedns.Route, error)) {
				return ctx, func(took pairedns.Route, _ error) { route = took }
			},
		}})
		s.send("orders", "before")
		require.Equal(r, pairedns.RoutePrimary, route)
		require.Empty(r, files(r, s.dir, "*.segment"))
		breakBoth(r, fault)
		begun, bodies := time.Now(), rig.Numbered("spooled", 30)
		for i, body := range bodies {
			limit := 2 * parkAfter
			if i >= 20 {
				limit = 0
			}
			require.LessOrEqual(r, rig.Took(func() { s.send("orders", body) }), limit, body)
			require.Equal(r, pairedns.RouteSpool, route)
			rig.Pass(time.Second)
		}
		status := s.Status().Spool
		require.EqualValues(r, len(bodies), status.Messages)
		require.WithinDuration(r, begun, status.Oldest, 2*parkAfter)
		require.Greater(r, status.DiskBytes, status.Bytes)
		require.Error(r, status.Blocked)
		require.Len(r, s.told(pairedns.EventSpooling), 1)
		require.ErrorContains(r, s.told(pairedns.EventSpooling)[0].Cause, "secondary")

		r.Primary.Mend("")
		s.emptied()
		require.Equal(r, append([]string{"before"}, bodies...), firstCopies(r.Arrived("orders")))
		require.Len(r, s.told(pairedns.EventSpoolEmptied), 1)
		r.RequireState(s.Sender, "orders", pairedns.StateHealthy)
		rig.Pass(time.Second)
		require.Empty(r, files(r, s.dir, "*.segment"))
		require.Equal(r, &pairedns.SpoolStatus{MaxBytes: 1 << 30, Forwarded: 30}, s.Status().Spool)
	})
}

func TestALargeMessageIsSpooledWithinTwiceParkAfterThoughItsLimitIsNotKnown(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
		s := start(r, rig.Options{ParkAfter: parkAfter})
		breakBoth(r, rig.Silent)
		require.LessOrEqual(r, rig.Took(func() { s.send("orders", strings.Repeat("x", 300<<10)) }), 2*parkAfter)
		require.Equal(r, 1, s.spooled())
	})
}

func TestOnceNeitherCanBeReachedEveryEntityGoesStraightToDisk(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{})
		breakBoth(r, rig.Silent)
		s.send("orders", "first")
		rig.Pass(time.Minute)
		require.Zero(r, rig.Took(func() { s.send("invoices", "second") }))
		require.Equal(r, 2, s.spooled())
	})
}

func TestWithoutParkAfterASendIsSpooledBeforeItsDeadline(t *testing.T) {
	faults := map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent, "busy": rig.Busy, "disabled": rig.Disabled}
	rig.Cases(t, faults, func(r *rig.Rig, fault rig.Fault) {
		for _, deadline := range []time.Duration{100 * time.Millisecond, 2 * time.Second, time.Minute} {
			mendBoth(r)
			s := start(r, rig.Options{FailoverInterval: time.Hour})
			breakBoth(r, fault)
			require.LessOrEqual(r, rig.Took(func() { require.NoError(r, r.SendWithin(s.Sender, "orders", deadline)) }), deadline*3/4)
			require.Equal(r, 1, s.spooled())
			s.stop()
		}
	})
}

func TestTheSpoolIsLeftAloneWhileTheBacklogWorks(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{ParkAfter: parkAfter})
		r.Primary.Break("", rig.Silent)
		s.send("orders", "parked")
		require.Equal(r, []string{"parked"}, rig.Bodies(r.Parked()))
		require.Empty(r, s.told(pairedns.EventSpooling))
	})
}

func TestWhatTheCallerMustFixIsStillReturnedAtOnce(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{ParkAfter: parkAfter})
		fails := func(entity string, m *rig.Message) (err error) {
			require.Zero(r, rig.Took(func() { err = s.Send(r.Ctx, entity, m) }))
			require.Error(r, err)
			return err
		}
		s.send("orders", "warm-up")
		_ = fails("typo", rig.Text("x"))
		r.Primary.DenyAuth(true)
		_ = fails("invoices", rig.Text("x"))
		require.Zero(r, s.spooled())

		breakBoth(r, rig.Refuse)
		s.send("orders", "good")
		rig.Pass(time.Minute)
		require.ErrorIs(r, fails("orders", &rig.Message{Body: make([]byte, 256<<10)}), pairedns.ErrMessageTooLarge)
		_ = fails("orders", &rig.Message{ApplicationProperties: map[string]any{"bad": struct{}{}}})
		ended, cancel := context.WithCancel(r.Ctx)
		cancel()
		require.ErrorIs(r, s.Send(ended, "orders", rig.Text("x")), context.Canceled)
		require.Equal(r, 1, s.spooled())
	})
}

func TestWhatTheBacklogRefusesIsNotSpooledUnlessThePrimaryHasRoomForIt(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		large := &rig.Message{Body: make([]byte, 300<<10)}
		informed, uninformed := start(r, rig.Options{}), start(r, rig.Options{})
		informed.send("orders", "warm-up")
		r.Primary.Break("", rig.Refuse)
		require.ErrorIs(r, uninformed.Send(r.Ctx, "orders", large), pairedns.ErrMessageTooLarge)
		require.NoError(r, informed.Send(r.Ctx, "orders", large))
		rig.Pass(time.Minute)
		r.Primary.Mend("")
		informed.emptied()
		require.Len(r, firstCopies(r.Arrived("orders")), 2)
	})
}

// A fickle credential gives tokens until it is told not to.
type fickle struct {
	azcore.TokenCredential
	down atomic.Bool
}

func (c *fickle) GetToken(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
	if c.down.Load() {
		return azcore.AccessToken{}, errors.New("the identity service is down")
	}
	return c.TokenCredential.GetToken(ctx, o)
}

func TestACredentialThatLapsesIsAnOutageOnlyIfItHasWorkedAndThereIsASpool(t *testing.T) {
	type circumstances struct{ worked, spool bool }
	cases := map[string]circumstances{"lapse": {true, true}, "never worked": {false, true}, "no spool": {true, false}}
	rig.Cases(t, cases, func(r *rig.Rig, c circumstances) {
		credential := &fickle{TokenCredential: r.Primary.Credential()}
		primary := r.Own(pairedns.NewFactory(r.Primary.Host(), credential, rig.FactoryOptions(r.Primary)))
		s := &service{r: r}
		if c.spool {
			s = startWith(r, primary, r.TempDir(), nil, rig.Options{})
		} else {
			s.Sender = r.PairWith(primary, rig.Options{})
		}
		if c.worked {
			s.send("invoices", "warm-up")
		}
		credential.down.Store(true)
		r.Primary.DropConnections()
		r.Secondary.Break("", rig.Refuse)
		err := s.Send(r.Ctx, "orders", rig.Text("lapsed"))
		if !c.worked || !c.spool {
			require.ErrorContains(r, err, "gave no token")
			return
		}
		require.NoError(r, err)
		require.Equal(r, 1, s.spooled())
		credential.down.Store(false)
		s.emptied()
		require.Equal(r, []string{"lapsed"}, r.Arrived("orders"))
	})
}

func TestACredentialThatNeverAnswersIsAnOutageFromTheStart(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		back := time.Now().Add(10 * time.Minute)
		factory := func(ns *fakebus.Namespace) *pairedns.Factory {
			return r.Own(pairedns.NewFactory(ns.Host(), rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
				if time.Now().After(back) {
					return ns.Credential().GetToken(ctx, o)
				}
				<-ctx.Done()
				return azcore.AccessToken{}, ctx.Err()
			}), rig.FactoryOptions(ns)))
		}
		s := startWith(r, factory(r.Primary), r.TempDir(), nil, rig.Options{Secondary: factory(r.Secondary), ParkAfter: parkAfter})
		bodies := rig.Numbered("m", 300)
		s.send("orders", bodies...)
		require.Zero(r, rig.Took(func() { s.send("invoices", "straight to disk") }))
		rig.Pass(time.Until(back))
		s.emptied()
		require.Equal(r, bodies, firstCopies(r.Arrived("orders")))
	})
}

func TestANewProcessWhoseCredentialFailsKeepsWhatIsSpooledUntilItWorks(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		first := outage(r, rig.Options{}, "left")
		first.stop()
		r.Primary.Mend("")
		credential := &fickle{TokenCredential: r.Primary.Credential()}
		credential.down.Store(true)
		second := startWith(r, r.Own(pairedns.NewFactory(r.Primary.Host(), credential, rig.FactoryOptions(r.Primary))), first.dir, nil, rig.Options{})
		rig.Pass(5 * time.Minute)
		require.ErrorContains(r, second.Send(r.Ctx, "orders", rig.Text("new")), "gave no token")
		require.Equal(r, 1, second.spooled())
		require.ErrorContains(r, second.Status().Spool.Blocked, "gave no token")
		credential.down.Store(false)
		second.emptied()
		require.Equal(r, []string{"left"}, r.Arrived("orders"))
	})
}

func TestATokenForTheSecondaryShowsThatTheSameCredentialWorksOnThePrimary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		credential := &fickle{TokenCredential: r.Secondary.Credential()}
		primary := r.Own(pairedns.NewFactory(r.Primary.Host(), credential, rig.FactoryOptions(r.Primary)))
		secondary := r.Own(pairedns.NewFactory(r.Secondary.Host(), credential, rig.FactoryOptions(r.Secondary)))
		s := startWith(r, primary, r.TempDir(), nil, rig.Options{Secondary: secondary})
		credential.down.Store(true)
		s.send("orders", "lapsed")
		require.Equal(r, 1, s.spooled())
	})
}

var oneMiB = &pairspool.Options{MaxBytes: 1 << 20}

// fill sends until the spool is full, and returns what was acknowledged.
func (s *service) fill() (bodies []string) {
	for _, body := range rig.Numbered(strings.Repeat("x", 50<<10), 100) {
		if err := s.Send(s.r.Ctx, "orders", rig.Text(body)); err != nil {
			require.ErrorIs(s.r, err, pairedns.ErrSpoolFull)
			require.ErrorIs(s.r, err, pairedns.ErrBacklogUnavailable)
			break
		}
		bodies = append(bodies, body)
	}
	require.Less(s.r, len(bodies), 21)
	return bodies
}

func TestAFullSpoolFailsTheSendDropsNothingAndEmpties(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := startWith(r, r.Factory(r.Primary), r.TempDir(), oneMiB, rig.Options{ParkAfter: parkAfter})
		require.NoError(r, s.Check(r.Ctx))
		breakBoth(r, rig.Refuse)
		bodies := s.fill()
		orders := r.Entity(s.Sender, "orders")
		batch, _ := r.FullBatch(orders, 1000)
		require.ErrorIs(r, orders.SendMessageBatch(r.Ctx, batch, nil), pairedns.ErrSpoolFull)
		require.Equal(r, len(bodies), s.spooled(), "no part of the batch")
		require.ErrorIs(r, s.Status().Spool.Unwritable, pairedns.ErrSpoolFull)
		require.Len(r, s.told(pairedns.EventSpoolFailed), 1)

		mendBoth(r)
		s.emptied()
		require.Equal(r, bodies, r.Arrived("orders"))
		rig.Pass(time.Second)
		require.NoError(r, s.Check(r.Ctx))
	})
}

func TestASpoolThatCannotBeWrittenIsFoundByCheckAndFailsOnlySendsWithNowhereElse(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{})
		if os.RemoveAll(s.dir) != nil {
			t.Skip("this system protects open files")
		}
		err := s.Check(r.Ctx)
		require.ErrorContains(r, err, "nothing could be spooled")
		require.NotErrorIs(r, err, pairedns.ErrBacklogUnavailable)

		breakBoth(r, rig.Refuse)
		err = s.Send(r.Ctx, "orders", rig.Text("nowhere"))
		require.ErrorIs(r, err, pairedns.ErrBacklogUnavailable)
		require.ErrorIs(r, err, os.ErrNotExist)
		r.Primary.Mend("")
		s.send("orders", "though it has failed over")
		require.Equal(r, 1, r.Primary.Depth("orders"))

		mendBoth(r)
		require.Error(r, s.Status().Spool.Unwritable)
		require.NoError(r, os.Mkdir(s.dir, 0o700))
		require.NoError(r, s.Check(r.Ctx))
		require.NoError(r, s.Status().Spool.Unwritable)
	})
}

func TestASpoolServesOnePairAndSurvivesAFailedPairing(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		_, err := r.TryPair(r.Factory(r.Primary), rig.Options{Spool: (*pairspool.Spool)(nil)})
		require.ErrorContains(r, err, "pairspool.Open")

		dir := r.TempDir()
		spool, err := pairspool.Open(dir, nil)
		require.NoError(r, err)
		r.Secondary.DenyAuth(true)
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{Spool: spool})
		require.Error(r, err)
		r.Secondary.DenyAuth(false)
		s := r.Pair(rig.Options{Spool: spool})
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{Spool: spool})
		require.ErrorContains(r, err, "another pair")

		require.NoError(r, s.Close(r.Ctx))
		_, err = r.TryPair(r.Factory(r.Primary), rig.Options{Spool: spool})
		require.ErrorContains(r, err, "closed")
		startIn(r, dir, rig.Options{})
	})
}

func TestClosingSpoolsTheSendsInFlightAndDoesNotWaitForASilentNamespace(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{ParkAfter: parkAfter})
		breakBoth(r, rig.Silent)
		s.send("orders", "first")
		inFlight := rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text("second")) })
		rig.Pass(0)
		require.Less(r, rig.Took(s.stop), 5*time.Second)
		require.NoError(r, inFlight())
		require.Equal(r, 2, s.spooled())
	})
}
