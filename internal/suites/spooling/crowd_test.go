package spooling

import (
	"flag"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var crowdMessages = flag.Int("crowd", 150, "how many messages each of twenty replicas has spooled")

func (s *service) sendBatch(count int) {
	orders := s.r.Entity(s.Sender, "orders")
	batch, err := orders.NewMessageBatch(s.r.Ctx, nil)
	require.NoError(s.r, err)
	for range count {
		require.NoError(s.r, batch.AddMessage(rig.Text("spooled"), nil))
	}
	require.NoError(s.r, orders.SendMessageBatch(s.r.Ctx, batch, nil))
}

// The replicas send 40 a second between them. A bystander, which has neither a spool nor ParkAfter,
// sends 100 a second, and fails a second's worth of them whenever it is throttled.
func TestTwentySpoolsThatEmptyTogetherFailUnderOneInAHundredLiveSends(t *testing.T) {
	for name, rule := range rig.CreditRules {
		t.Run(name, func(t *testing.T) {
			standard := &fakebus.Options{Credits: rule}
			rig.BubbleWith(t, standard, standard, func(r *rig.Rig) {
				var replicas []*service
				for range 20 {
					replicas = append(replicas, start(r, rig.Options{BacklogQueueCount: 1, EnableSyphon: true}))
				}
				breakBoth(r, rig.Refuse)
				for _, s := range replicas {
					s.sendBatch(*crowdMessages)
				}
				rig.Pass(10 * time.Second)
				mendBoth(r)

				var sent, failed int64
				perSecond, bystanderSent, bystanderFailed := r.Recovery(20**crowdMessages, func() {
					for _, s := range replicas {
						stop := r.SendLive(s.Sender, "orders", 2)
						defer func() {
							some, bad := stop()
							sent, failed = sent+some, failed+bad
						}()
					}
					for _, s := range replicas {
						s.emptied()
					}
				})
				t.Logf("%.0f a second; failed: %d of the replicas' %d live sends, and %d of the bystander's %d",
					perSecond, failed, sent, bystanderFailed, bystanderSent)
				require.Less(r, failed*100, sent)
				require.Less(r, bystanderFailed*100, bystanderSent)
			})
		})
	}
}

// The backlog waits out a throttle by itself, and the pace must still hear of it.
func TestASpoolSlowsDownWhenTheSecondaryIsBusy(t *testing.T) {
	rig.Cases(t, map[string][]string{"backlog": nil, "standby": {"orders"}}, func(r *rig.Rig, standbys []string) {
		r.Secondary.CreateQueue("orders", nil)
		s := outage(r, rig.Options{StandbyEntities: standbys})
		for range 3 {
			s.sendBatch(1000)
		}
		r.Secondary.Mend("")
		rig.Pass(10 * time.Second)
		inTenSeconds := func() int {
			before := s.spooled()
			rig.Pass(10 * time.Second)
			return before - s.spooled()
		}
		busy := rig.BusyForTwoSeconds
		busy.Times = 1
		r.Secondary.Break("", busy)
		rig.Pass(10 * time.Second)
		require.InEpsilon(r, inTenSeconds(), inTenSeconds(), 0.1, "it has stopped rising")
		require.Positive(r, s.spooled())
	})
}
