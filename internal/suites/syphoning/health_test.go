package syphoning

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAFailbackIsNotMissedWhileAFailedSendsAnswerIsQueued(t *testing.T) {
	for range 20 { // the syphon hears of the two in either order
		rig.Bubble(t, func(r *rig.Rig) {
			s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, Hooks: pairedns.Hooks{
				DeadLettered: func(string, string) { time.Sleep(5 * time.Second) },
			}})
			sent := r.Fill("orders", 1)
			r.Drained()
			r.Primary.SetLatency(time.Second)
			r.Primary.Break("orders", rig.Full)
			sent = append(sent, r.Fill("Orders", 1)...)
			rig.Pass(200 * time.Millisecond)
			r.PutEncoded(rig.PoisonWith("x-ms-path", nil))
			require.NoError(r, s.FailOver("orders"))
			rig.Pass(2 * time.Second)
			r.Primary.Mend("orders")
			require.NoError(r, s.FailBack("orders"))
			rig.Pass(15 * time.Second)
			require.Equal(r, sent, r.Arrived("orders"))
		})
	}
}
