package pairedns_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAnEntityThatNeverExistedIsNotSaidToHaveRecovered(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"failed over": 0, "failing": time.Hour}, func(r *rig.Rig, interval time.Duration) {
		var log rig.Logbook
		s := r.Pair(rig.Options{Logger: log.Logger(), FailoverInterval: interval, ParkAfter: time.Second})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "odrers", "parked")
		r.Primary.Mend("")
		rig.Pass(rig.PingInterval)
		require.ErrorContains(r, s.Send(r.Ctx, "odrers", rig.Text("x")), "could not be found")
		rig.Pass(time.Second)
		require.NotContains(r, log.String(), "failed back")
		require.NotContains(r, log.String(), "recovered")
		require.Regexp(r, "level=WARN .*does not exist.* entity=odrers", log.String())
	})
}
