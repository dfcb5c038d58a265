package transport

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// These tests are about the work of a call whose caller has stopped waiting.

func TestTransfersThatWaitForCreditKeepTheirOrder(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "orders", "warm-up")
		r.Primary.WithholdCredit("orders", true)
		rig.Pass(0)
		for _, body := range []string{"left, but next to be written", "withdrawn"} {
			require.ErrorIs(r, s.Send(r.Within(time.Second), "orders", rig.Text(body)), context.DeadlineExceeded)
		}
		bodies := rig.Numbered("waiting", 5)
		var results []func() error
		for _, body := range bodies {
			results = append(results, rig.Later(func() error { return s.Send(r.Ctx, "orders", rig.Text(body)) }))
			rig.Pass(0)
		}
		r.Primary.WithholdCredit("orders", false)
		for _, result := range results {
			require.NoError(r, result())
		}
		require.Equal(r, append([]string{"warm-up", "left, but next to be written"}, bodies...), r.Arrived("orders"))
	})
}

// Its caller would never learn the sequence number, and so could not cancel the message.
func TestAScheduleThatHasNotLeftByItsDeadlineNeverDoes(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig, *pairedns.Factory) client{"the SDK": sdkClient, "pairedns": pairedClient},
		func(r *rig.Rig, open func(*rig.Rig, *pairedns.Factory) client) {
			c := open(r, r.Factory(r.Primary))
			require.NoError(r, sendOne(c))
			r.Primary.SetLatency(200 * time.Millisecond)
			_, err := c.sender.ScheduleMessages(r.Within(100*time.Millisecond), []*rig.Message{rig.Text("late")}, tomorrow, nil)
			require.ErrorIs(r, err, context.DeadlineExceeded)
			stored := r.Arrived("orders")
			rig.Pass(time.Minute)
			require.Equal(r, stored, r.Arrived("orders"))
		})
}

func TestAManagementLinkThatNeverRepliesIsReplacedThoughEveryCallerIsImpatient(t *testing.T) {
	rig.Bubble(t, func(base *rig.Rig) {
		recording, r := base.Primary.Record(), base.WithStandby()
		m := r.TakeFrom(r.This)
		require.NoError(r, r.RenewMessageLock(r.Ctx, m, nil))
		before := len(attached(recording))
		r.Primary.Break("orders", rig.Fault{LoseReply: true})
		rig.Pass(time.Second)
		for range 6 {
			require.ErrorIs(r, r.RenewMessageLock(r.Within(2*time.Second), m, nil), context.DeadlineExceeded)
		}
		r.Primary.Mend("orders")
		require.NoError(r, r.RenewMessageLock(r.Ctx, m, nil))
		require.Contains(r, attached(recording)[before:], "orders/$management")
	})
}
