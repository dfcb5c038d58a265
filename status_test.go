package pairedns_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

func TestStatusTellsEachEntitysStateSinceWhenAndWhy(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{FailoverInterval: time.Minute, BacklogQueueCount: 1})
		start := time.Now()
		r.send(s, "invoices", "x")
		r.primary.Break("orders", disabled)
		r.send(s, "orders", "x")
		pass(time.Second)

		status := s.Status()
		require.ErrorContains(r, status.Entities[1].Cause, "entity-disabled")
		status.Entities[1].Cause = nil
		require.Equal(r, pairedns.Status{
			Entities: []pairedns.EntityStatus{
				{Name: "invoices", State: pairedns.StateHealthy, Since: start},
				{Name: "orders", State: pairedns.StateFailedOver, Since: start.Add(time.Minute)},
			},
			BacklogQueues: []pairedns.BacklogQueueStatus{{Name: queue0, InRotation: true}},
		}, status)
	})
}

func TestBacklogDepthsCountWhatIsSetAsideToo(t *testing.T) {
	bubble(t, func(r *rig) {
		r.primary.Break("orders", disabled)
		r.fill("orders", 3)
		r.putEncoded(poisonWith("x-ms-path", nil))
		r.syphon(syphonOptions{})
		pass(time.Second)
		s := r.pair(options{BacklogQueueCount: 2, SkipProvisioning: true})
		depths, err := s.BacklogDepths(r.ctx)
		require.NoError(r, err)
		require.Equal(r, []pairedns.BacklogDepth{
			{Queue: queue0, Parked: 3, DeadLetters: 1}, {Queue: "primary/x-servicebus-transfer/1", Missing: true},
		}, depths)

		r.secondary.DenyManage(true)
		_, err = s.BacklogDepths(r.ctx)
		require.ErrorContains(r, err, "401")
	})
}

func TestEventsAndLogLinesMarkChangesOfStateOnly(t *testing.T) {
	bubble(t, func(r *rig) {
		var log logbook
		var kinds []pairedns.EventKind
		s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, Logger: log.logger(), OnEvent: func(e pairedns.Event) {
			kinds = append(kinds, e.Kind)
		}})
		r.primary.Break("orders", disabled)
		r.secondary.Break(queue0, fault{Error: full.Error, Match: poisonous})
		require.Error(r, s.Send(r.ctx, "orders", text("poison, and private")))
		r.send(s, "orders", numbered("private", 200)...)
		pass(time.Second)
		for range 50 {
			r.putEncoded(poisonWith("x-ms-path", nil))
		}
		pass(time.Second)
		r.primary.Mend("orders")
		r.drained()
		require.NoError(r, s.Close(r.ctx))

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
	cases(t, map[string]bool{"stuck": true, "panics": false}, func(r *rig, stuck bool) {
		release, calls := make(chan struct{}), 0
		s := r.pair(options{OnEvent: func(pairedns.Event) {
			if calls++; !stuck {
				panic("a bug in the application")
			}
			<-release
		}})
		require.Zero(r, took(func() {
			for range 2500 {
				require.NoError(r, s.FailOver("orders"))
				require.NoError(r, s.FailBack("orders"))
				pass(0)
			}
			r.send(s, "orders", "x")
		}))
		dropped := int(s.Status().DroppedEvents)
		require.Equal(r, stuck, dropped > 0)
		close(release)
		pass(0)
		require.Equal(r, 5000, calls+dropped)
	})
}

func TestACallbackMayCloseThePair(t *testing.T) {
	bubble(t, func(r *rig) {
		var s *pairedns.Sender
		closed := make(chan error)
		s = r.pair(options{OnEvent: func(pairedns.Event) { closed <- s.Close(context.Background()) }})
		require.NoError(r, s.FailOver("orders"))
		require.NoError(r, <-closed)
	})
}
