package pairedns_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

func TestAPanicInAnyHookIsLoggedAndLosesNothing(t *testing.T) {
	const secret = "a confidential body"
	type done = func(pairedns.Route, error)
	type sendHook = func(context.Context, string, []*rig.Annotated) (context.Context, done)
	rig.Cases(t, map[string]sendHook{
		"as a send begins": func(context.Context, string, []*rig.Annotated) (context.Context, done) { panic(secret) },
		"as a send ends, with no context": func(context.Context, string, []*rig.Annotated) (context.Context, done) {
			return nil, func(pairedns.Route, error) { panic(secret) }
		},
	}, func(r *rig.Rig, send sendHook) {
		spool, err := pairspool.Open(r.TempDir(), nil)
		require.NoError(r, err)
		var log rig.Logbook
		s := r.Pair(rig.Options{
			Logger: log.Logger(), BacklogQueueCount: 1, Spool: spool,
			EnableSyphon: true, Syphon: rig.SyphonOptions{AllowedEntities: []string{"orders"}},
			Hooks: pairedns.Hooks{
				Send: send, Schedule: send,
				Properties:   func(context.Context, *rig.Annotated) map[string]string { panic(secret) },
				Syphoned:     func(string, *rig.Annotated, time.Time, time.Time, time.Time) { panic(secret) },
				Forwarded:    func(string, *rig.Annotated, pairedns.Route, time.Time, time.Time, time.Time) { panic(secret) },
				DeadLettered: func(string, string) { panic(secret) },
			},
		})
		r.Send(s, "orders", "direct 1", "direct 2")
		rig.Pass(0)
		require.Equal(r, 1, log.Count("Hooks.Send panicked"))
		_, err = r.Entity(s, "orders").ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("scheduled")}, time.Now(), nil)
		require.NoError(r, err)
		r.Put(rig.ParkedFor("invoices", "not allowed"))
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "parked")
		r.Secondary.Break("", rig.Refuse)
		r.Send(s, "orders", "spooled")
		r.Primary.Mend("")
		r.Secondary.Mend("")
		rig.Pass(5 * time.Minute)

		require.ElementsMatch(r, []string{"direct 1", "direct 2", "scheduled", "parked", "spooled"}, r.Arrived("orders"))
		require.Empty(r, r.Parked())
		require.Contains(r, r.Reasons(), "not allowed")
		require.Zero(r, s.Status().Spool.Messages)
		for _, hook := range []string{"Schedule", "Properties", "Syphoned", "Forwarded", "DeadLettered"} {
			require.Contains(r, log.String(), "Hooks."+hook+" panicked")
		}
		require.Contains(r, log.String(), "hookguard_test.go")
		require.NotContains(r, log.String(), secret)
	})
}
