package spooling

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAnAttemptThatMayHavePassedSpooledMessagesIsReportedThoughItsSendFails(t *testing.T) {
	rig.Cases(t, map[string]bool{"on the primary": true, "in the backlog": false}, func(r *rig.Rig, onPrimary bool) {
		s := startWith(r, r.Factory(r.Primary), r.TempDir(), oneMiB, ordered)
		breakBoth(r, rig.Refuse)
		passing := s.fill()[0] + " passes" // which is too large for what is left of the spool
		require.Empty(r, s.told(pairedns.EventOrderLost))

		ns := r.Secondary
		if onPrimary {
			ns = r.Primary
		}
		ns.Break("", rig.Fault{LoseAck: true})
		rig.Pass(2 * time.Second) // until it is dialled again
		require.Error(r, s.Send(r.Within(5*time.Second), "orders", rig.Text(passing)))
		require.Contains(r, append(r.Arrived("orders"), rig.Bodies(r.Parked())...), passing)
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
		require.ErrorContains(r, s.Status().Ordered[0].Lost, "ahead of spooled ones")
	})
}

func TestASecondEntityWaitsOnDiskForASharedQueueThatIsSilent(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		entities := []string{"orders", "invoices"}
		s := start(r, rig.Options{OrderedEntities: entities, BacklogQueueCount: 1})
		for _, entity := range entities {
			require.NoError(r, s.FailOver(entity))
			s.send(entity, "1")
			require.NoError(r, s.FailBack(entity))
		}
		r.Secondary.Break("", rig.Silent)
		time.AfterFunc(24*time.Second, func() { r.Secondary.Mend("") })
		for _, entity := range entities {
			s.send(entity, "2")
			require.Empty(r, r.Arrived(entity))
		}
		s.emptied()
		r.Syphon(rig.SyphonOptions{})
		r.Drained()
		for _, entity := range entities {
			require.Equal(r, []string{"1", "2"}, firstCopies(r.Arrived(entity)))
		}
		require.Empty(r, s.told(pairedns.EventOrderLost))
	})
}

func TestASpooledMessageIsAPossibleLossOfOrderAcrossProcesses(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		options := ordered
		options.OrderAcrossProcesses = true
		s := start(r, options)
		startSyphon(r)
		breakBoth(r, rig.Refuse)
		s.send("invoices", "is not ordered")
		require.Empty(r, s.told(pairedns.EventOrderLost))
		var sent []string
		s.keepSending(&sent, 5*time.Second)
		require.ErrorContains(r, s.Status().Ordered[0].Lost, "spool")

		mendBoth(r)
		s.keepSending(&sent, 20*time.Second)
		require.Equal(r, sent, firstCopies(r.Arrived("orders")))
		require.Len(r, s.told(pairedns.EventOrderLost), 1)
		require.NoError(r, s.Status().Ordered[0].Lost)
	})
}
