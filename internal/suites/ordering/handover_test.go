package ordering

import (
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAPeekMayOutlastItsHandOver(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: rig.HasBody("a 000001")})
		p, other := start(r, rig.Options{}), r.Pair(rig.Options{BacklogQueueCount: 1})
		require.NoError(r, other.FailOver("invoices"))
		p.parkDuringDrill("a")
		syphon(r, 1)
		for held := false; !held; rig.Pass(100 * time.Millisecond) {
			r.Send(other, "invoices", "passes through")
			var sent atomic.Bool
			go func() {
				p.send("a")
				sent.Store(true)
			}()
			rig.Pass(10 * time.Millisecond)
			held = !sent.Load()
		}
		r.Secondary.SetLatency(4 * time.Second)
		rig.Pass(2500 * time.Millisecond)
		p.send("a")
		r.Secondary.SetLatency(0)
		r.Primary.Mend("orders")
		p.requireOrder()
	})
}

func TestReplicasReturnWhileADeadEntityKeepsParkingInTheirQueue(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(10 * time.Millisecond)
		r.Primary.CreateQueue("dead", nil)
		r.Primary.Break("dead", rig.Disabled)
		var replicas []*process
		for i := range 4 {
			p := start(r, rig.Options{})
			require.NoError(r, p.FailOver("orders"))
			replicas = append(replicas, p)
			defer p.keepSending(4, fmt.Sprint("s", i))()
			if i == 3 {
				defer r.SendLive(p.Sender, "dead", 100)()
			}
		}
		rig.Pass(10 * time.Second)
		syphon(r, 1)
		begun := time.Now()
		for _, p := range replicas {
			require.NoError(r, p.FailBack("orders"))
		}
		for _, p := range replicas {
			p.awaitReturn(3*time.Minute - time.Since(begun))
			require.Empty(r, p.lost())
		}
		_, overtaken := audit(r)
		require.Zero(r, overtaken)
	})
}
