package transport

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestNoSendFailsInTheFirstSecondsOfAnOutage(t *testing.T) {
	type outage struct {
		fault    rig.Fault
		standbys bool
	}
	rig.Cases(t, map[string]outage{
		"silent": {rig.Silent, false}, "unreachable": {rig.Refuse, false}, "failing": {rig.InternalError, false},
		"silent, with standbys": {rig.Silent, true},
	}, func(r *rig.Rig, c outage) {
		entities, o := rig.NumberedEntities(r.Primary, "queue", 30), readmeOptions
		if c.standbys {
			o.StandbyEntities = rig.NumberedEntities(r.Secondary, "queue", 30)
		}
		s := r.Pair(o)
		sendToEach(r, s, entities, time.Second)
		r.Secondary.SetLatency(70 * time.Millisecond)
		r.Primary.Break("", c.fault)
		sendToEach(r, s, entities, 5*time.Second)
		require.Equal(r, 30, r.Secondary.Counts("").Sent-r.Secondary.Counts(rig.LeaseQueue).Sent)
		require.Empty(r, rig.OutOfRotation(s))
	})
}

func TestFirstSendsToAHundredHealthyEntitiesAreNotParked(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"at the start":                   nil,
		"after the connection has ended": func(r *rig.Rig) { r.Primary.DropConnections() },
		"after the links have ended":     func(r *rig.Rig) { r.Primary.DetachLinks("") },
		"after a quiet hour":             func(*rig.Rig) { rig.Pass(time.Hour) },
	}, func(r *rig.Rig, since func(*rig.Rig)) {
		entities, s := rig.NumberedEntities(r.Primary, "queue", 100), r.Pair(readmeOptions)
		if since != nil {
			sendToEach(r, s, entities, time.Second)
			since(r)
		}
		before := r.Primary.Counts("").Sent
		r.Latency(roundTrip)
		sendToEach(r, s, entities, 5*time.Second)
		require.Zero(r, r.Secondary.Counts("").Sent-r.Secondary.Counts(rig.LeaseQueue).Sent, "messages were parked")
		require.Equal(r, 100, r.Primary.Counts("").Sent-before)
	})
}

// Each case returns how long its work takes for so many entities. In virtual time that counts round trips.
func TestLinksOpenSideBySide(t *testing.T) {
	for name, work := range map[string]func(r *rig.Rig, entities []string) time.Duration{
		"sends": func(r *rig.Rig, entities []string) time.Duration {
			s := r.Pair(rig.Options{})
			return rig.Took(func() { sendToEach(r, s, entities, time.Hour) })
		},
		"schedules": func(r *rig.Rig, entities []string) time.Duration {
			s := r.Pair(rig.Options{})
			return rig.Took(func() {
				atOnce(r, entities, func(entity string) error { return schedule(r.Ctx, r.Entity(s, entity)) })
			})
		},
		"the syphon": func(r *rig.Rig, entities []string) time.Duration {
			for _, entity := range entities {
				r.Fill(entity, 1)
			}
			r.Syphon(rig.SyphonOptions{})
			return rig.Took(r.Drained)
		},
		"the check": func(r *rig.Rig, entities []string) time.Duration {
			r.Spread(0, len(entities))
			s := r.Pair(rig.Options{
				Secondary: r.FactoryWithRights(r.Secondary, fakebus.Send), BacklogQueueCount: len(entities), SkipProvisioning: true,
			})
			return rig.Took(func() { require.NoError(r, s.Check(r.Ctx)) })
		},
		"receivers": func(r *rig.Rig, entities []string) time.Duration {
			rig.NumberedEntities(r.Secondary, "queue", len(entities))
			all := openReceivers(r, entities)
			return rig.Took(func() { all.passOneThrough(r.Primary) })
		},
	} {
		t.Run(name, func(t *testing.T) {
			took := map[int]time.Duration{}
			for _, count := range []int{1, 100} {
				rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
					r.Latency(roundTrip)
					took[count] = work(r, rig.NumberedEntities(r.Primary, "queue", count))
				})
			}
			require.LessOrEqual(t, took[100], 3*took[1])
		})
	}
}

func TestEntitiesThatNeverAnswerAnAttachCostAnotherNothing(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(roundTrip)
		s := r.Pair(rig.Options{})
		r.Send(s, "invoices", "warm-up")
		var stuck errgroup.Group
		for _, entity := range rig.NumberedEntities(r.Primary, "stuck", 50) {
			r.Primary.Break(entity, rig.Silent)
			stuck.Go(func() error { return s.Send(r.Ctx, entity, rig.Text("parked")) })
		}
		rig.Pass(time.Second)
		assert.LessOrEqual(r, rig.Took(func() { r.Send(s, "orders", "direct") }), 10*roundTrip)
		require.NoError(r, stuck.Wait())
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
	})
}

func TestAManagementLinkOpensOnlyWhenItIsNeeded(t *testing.T) {
	managementLinks := func(recording *fakebus.Recording) []string {
		return slices.DeleteFunc(attached(recording), func(address string) bool { return !strings.HasSuffix(address, "/$management") })
	}
	onePair := []string{"orders/$management", "orders/$management"}

	rig.Cases(t, map[string]func(r *rig.Rig){
		"sending": func(r *rig.Rig) {
			primary, secondary := r.Primary.Record(), r.Secondary.Record()
			s := r.Pair(rig.Options{})
			e := r.Entity(s, "orders")
			require.NoError(r, s.Check(r.Ctx))
			r.Primary.Break("orders", rig.Disabled)
			r.Send(s, "orders", "parked")
			require.Empty(r, managementLinks(secondary), "until the process looks for a syphon")
			r.Primary.Mend("orders")
			rig.Pass(rig.PingInterval + time.Second)
			require.NoError(r, e.SendMessageBatch(r.Ctx, batchOf(r, e, "direct"), nil))
			require.ErrorContains(r, s.Check(r.Ctx), "no syphon")
			require.Equal(r, []string{"direct"}, r.Arrived("orders"))
			require.Empty(r, managementLinks(primary))

			require.NoError(r, schedule(r.Ctx, e))
			require.NoError(r, schedule(r.Ctx, e))
			require.Equal(r, onePair, managementLinks(primary))
		},
		"the syphon's sends": func(r *rig.Rig) {
			primary := r.Primary.Record()
			r.Fill("orders", 3)
			r.Syphon(rig.SyphonOptions{})
			r.Drained()
			require.Contains(r, attached(primary), "orders")
			require.Empty(r, managementLinks(primary))
		},
		"receiving": func(r *rig.Rig) {
			primary, rr := r.Primary.Record(), r.WithStandby()
			require.NoError(r, rr.CompleteMessage(r.Ctx, rr.TakeFrom(rr.This), nil))
			require.Empty(r, managementLinks(primary))

			m := rr.TakeFrom(rr.This)
			require.NoError(r, rr.RenewMessageLock(r.Ctx, m, nil))
			require.NoError(r, rr.RenewMessageLock(r.Ctx, m, nil))
			require.Equal(r, onePair, managementLinks(primary))
		},
	}, func(r *rig.Rig, test func(*rig.Rig)) { test(r) })
}

func TestEveryConnectionCarriesTheApplicationID(t *testing.T) {
	const id = "billing/2.1"
	pair := func(r *rig.Rig, primary, secondary *pairedns.Factory, o rig.Options) *pairedns.Sender {
		o.Secondary, o.BacklogQueueCount = secondary, 1
		return r.PairWith(primary, o)
	}
	rig.Cases(t, map[string]func(r *rig.Rig, primary, secondary *pairedns.Factory){
		"sends": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			r.Send(pair(r, primary, secondary, rig.Options{}), "orders", "direct")
		},
		"parking and pings": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			r.Primary.Break("orders", rig.OnSend(rig.Disabled))
			r.Send(pair(r, primary, secondary, rig.Options{}), "orders", "parked")
			rig.Pass(rig.PingInterval + time.Second)
			require.NotZero(r, r.Primary.Counts("orders").Pings)
		},
		"the check": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			require.NoError(r, pair(r, primary, secondary, rig.Options{}).Check(r.Ctx))
		},
		"the syphon and its lease": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			r.Fill("orders", 1)
			pair(r, primary, secondary, rig.Options{EnableSyphon: true})
			r.Drained()
			rig.Pass(time.Second)
			require.NotZero(r, r.Secondary.Counts(rig.LeaseQueue).Attaches)
		},
		"a Receiver": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			rr := r.WithStandby()
			rr.Adopt(pairedns.NewReceiverForQueue(primary, secondary, "orders", nil))
			rr.TakeFrom(rr.This)
			rr.TakeFrom(rr.Other)
		},
		"the factory's client": func(r *rig.Rig, primary, _ *pairedns.Factory) {
			sender, err := primary.Client().NewSender("orders", nil)
			require.NoError(r, err)
			r.Warm(sender)
		},
	}, func(r *rig.Rig, use func(*rig.Rig, *pairedns.Factory, *pairedns.Factory)) {
		factory := func(ns *fakebus.Namespace) *pairedns.Factory {
			o := rig.FactoryOptions(ns)
			o.Client.ApplicationID = id
			return r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), o))
		}
		primary, secondary := r.Primary.Record(), r.Secondary.Record()
		use(r, factory(r.Primary), factory(r.Secondary))
		rig.Pass(time.Second)
		connections := append(primary.Connections(), secondary.Connections()...)
		require.NotEmpty(r, connections)
		for _, transcript := range connections {
			require.Contains(r, fieldsOf(transcript)["open.properties[symbol user-agent]"], "string "+id+" ")
		}
	})
}

func TestATokenIsFetchedBeforeDialling(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig, primary *pairedns.Factory){
		"a send": func(r *rig.Rig, primary *pairedns.Factory) {
			r.Send(r.PairWith(primary, rig.Options{}), "orders", "direct")
			requireNoneParked(r)
		},
		"a Receiver": func(r *rig.Rig, primary *pairedns.Factory) {
			rr := r.WithStandby()
			rr.Adopt(pairedns.NewReceiverForQueue(primary, rr.Other.Factory, "orders", nil))
			rr.TakeFrom(rr.This)
		},
	}, func(r *rig.Rig, use func(*rig.Rig, *pairedns.Factory)) {
		slow := rig.CredentialFunc(func(ctx context.Context, o policy.TokenRequestOptions) (azcore.AccessToken, error) {
			time.Sleep(25 * time.Second) // the service waits 20 for a connection's first token
			return r.Primary.Credential().GetToken(ctx, o)
		})
		use(r, r.Own(pairedns.NewFactory(r.Primary.Host(), slow, rig.FactoryOptions(r.Primary))))
		require.Equal(r, 1, r.Primary.Counts("").Dials)
	})
}
