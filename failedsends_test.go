package pairedns_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestEachEpisodeOfFailingSendsIsLoggedOnce(t *testing.T) {
	type trouble struct {
		set   func(r *rig.Rig, on bool)
		cause string
	}
	rig.Cases(t, map[string]trouble{
		"a rotated key": {func(r *rig.Rig, on bool) { r.Primary.DenyAuth(on) }, "the key or its name is wrong"},
		"throttling": {func(r *rig.Rig, on bool) {
			if r.Primary.Mend(""); on {
				r.Primary.Break("", rig.BusyForTwoSeconds)
			}
		}, "throttling"},
	}, func(r *rig.Rig, trouble trouble) {
		var log rig.Logbook
		s := r.Pair(rig.Options{Logger: log.Logger(), BacklogQueueCount: 1})
		for episode := 1; episode <= 2; episode++ {
			trouble.set(r, true)
			for range 15 {
				require.Error(r, r.SendWithin(s, "orders", time.Second))
				rig.Pass(10 * time.Second)
			}
			trouble.set(r, false)
			for range 10 {
				r.Send(s, "orders", "x")
				rig.Pass(10 * time.Second)
			}
			require.Equal(r, episode, log.Count("sends keep failing"))
			require.Equal(r, episode, log.Count(`"sends have stopped failing" primary=primary entity=orders failures=15`))
		}
		require.Regexp(r, `level=ERROR msg="sends keep failing".* entity=orders .*`+trouble.cause, log.String())
	})
}

func TestStrayFailuresAndCancelledSendsAreNotLogged(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var log rig.Logbook
		s := r.Pair(rig.Options{Logger: log.Logger(), BacklogQueueCount: 1})
		cancelled, cancel := context.WithCancel(r.Ctx)
		cancel()
		for range 5 {
			require.Error(r, s.Send(r.Ctx, "orders", nil))
			for range 5 {
				require.Error(r, s.Send(cancelled, "orders", rig.Text("x")))
			}
			rig.Pass(time.Minute)
			r.Send(s, "orders", "x")
		}
		rig.Pass(0)
		require.NotContains(r, log.String(), "failing")
	})
}

func TestManyFailingEntitiesNeitherFloodTheLogNorHideALaterEpisode(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		var log rig.Logbook
		s := r.Pair(rig.Options{Logger: log.Logger(), BacklogQueueCount: 1})
		fail := func(entity string) {
			for range 3 {
				require.Error(r, s.Send(r.Ctx, entity, nil))
			}
			rig.Pass(0)
		}
		for i := range 100 {
			fail(fmt.Sprint("tenant", i))
		}
		require.Equal(r, 32, log.Count("sends keep failing"))
		rig.Pass(time.Minute)
		fail("orders")
		require.Regexp(r, "sends keep failing.* entity=orders", log.String())
	})
}
