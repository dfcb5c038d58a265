package pairedns_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestStatusTellsEachEntitysStateSinceWhenAndWhy(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{FailoverInterval: time.Minute, BacklogQueueCount: 1})
		start := time.Now()
		r.Send(s, "invoices", "x")
		r.Primary.Break("orders", rig.Disabled)
		r.Send(s, "orders", "x")
		rig.Pass(time.Second)

		status := s.Status()
		require.ErrorContains(r, status.Entities[1].Cause, "entity-disabled")
		status.Entities[1].Cause = nil
		require.Equal(r, pairedns.Status{
			Entities: []pairedns.EntityStatus{
				{Name: "invoices", State: pairedns.StateHealthy, Since: start},
				{Name: "orders", State: pairedns.StateFailedOver, Since: start.Add(time.Minute)},
			},
			BacklogQueues: []pairedns.BacklogQueueStatus{{Name: rig.FirstQueue, InRotation: true}},
		}, status)
	})
}

func TestBacklogDepthsCountWhatIsSetAsideToo(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("orders", rig.Disabled)
		r.Fill("orders", 3)
		r.PutEncoded(rig.PoisonWith("x-ms-path", nil))
		r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		s := r.Pair(rig.Options{BacklogQueueCount: 2, SkipProvisioning: true})
		depths, err := s.BacklogDepths(r.Ctx)
		require.NoError(r, err)
		require.Equal(r, []pairedns.BacklogDepth{
			{Queue: rig.FirstQueue, Parked: 3, DeadLetters: 1}, {Queue: "primary/x-servicebus-transfer/1", Missing: true},
		}, depths)

		r.Secondary.DenyManage(true)
		_, err = s.BacklogDepths(r.Ctx)
		require.ErrorContains(r, err, "401")
	})
}

func TestEventsAndLogLinesMarkChangesOfStateOnly(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var log rig.Logbook
		var kinds []pairedns.EventKind
		s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, Logger: log.Logger(), OnEvent: func(e pairedns.Event) {
			kinds = append(kinds, e.Kind)
		}})
		r.Primary.Break("orders", rig.Disabled)
		r.Secondary.Break(rig.FirstQueue, rig.Fault{Error: rig.Full.Error, Match: rig.Poisonous})
		require.Error(r, s.Send(r.Ctx, "orders", rig.Text("poison, and private")))
		r.Send(s, "orders", rig.Numbered("private", 200)...)
		rig.Pass(time.Second)
		for range 50 {
			r.PutEncoded(rig.PoisonWith("x-ms-path", nil))
		}
		rig.Pass(time.Second)
		r.Primary.Mend("orders")
		r.Drained()
		require.NoError(r, s.Close(r.Ctx))

		require.Len(r, kinds, 54)
		require.Equal(r, []pairedns.EventKind{
			pairedns.EventFailedOver, pairedns.EventQueueRemoved, pairedns.EventQueueReturned, pairedns.EventDeadLettered,
		}, kinds[:4])
		require.Equal(r, pairedns.EventFailedBack, kinds[53])
		require.Equal(r, 7, strings.Count(log.String(), "\n"), log.String())
		require.Contains(r, log.String(), `level=WARN msg="failed over" primary=primary entity=orders cause=`)
		require.NotContains(r, log.String(), "private")
		require.NotContains(r, log.String(), "sig=")
	})
}

func TestABadCallbackDoesNotHurtSending(t *testing.T) {
	rig.Cases(t, map[string]bool{"stuck": true, "panics": false}, func(r *rig.Rig, stuck bool) {
		release, calls := make(chan struct{}), 0
		s := r.Pair(rig.Options{OnEvent: func(pairedns.Event) {
			if calls++; !stuck {
				panic("a bug in the application")
			}
			<-release
		}})
		require.Zero(r, rig.Took(func() {
			for range 2500 {
				require.NoError(r, s.FailOver("orders"))
				require.NoError(r, s.FailBack("orders"))
				rig.Pass(0)
			}
			r.Send(s, "orders", "x")
		}))
		dropped := int(s.Status().DroppedEvents)
		require.Equal(r, stuck, dropped > 0)
		close(release)
		rig.Pass(0)
		require.Equal(r, 5000, calls+dropped)
	})
}

func TestACallbackMayCloseThePair(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var s *pairedns.Sender
		closed := make(chan error)
		s = r.Pair(rig.Options{OnEvent: func(pairedns.Event) { closed <- s.Close(context.Background()) }})
		require.NoError(r, s.FailOver("orders"))
		require.NoError(r, <-closed)
	})
}
