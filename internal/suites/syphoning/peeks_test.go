package syphoning

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestAPeekPastTheEndThatGets404IsAnEmptyPage(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.SetManners(manners{EmptyPeekGives404: true})
		r.Primary.Break("orders", rig.Disabled)
		orders, invoices := r.Fill("orders", 1200), r.Fill("invoices", 10)
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(2 * time.Minute)
		require.Equal(r, invoices, r.Arrived("invoices"))
		require.NotContains(r, s.Status().Syphon.LastError.Error(), "404")
		r.Primary.Mend("orders")
		r.Drained()
		require.Equal(r, orders, r.Arrived("orders"))
	})
}
