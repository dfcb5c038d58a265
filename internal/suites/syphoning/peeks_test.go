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

func TestEmptyPeeksAmidDeferredMessagesStrandNone(t *testing.T) {
	// So many in a row can be no chance. The messages must be found again all the same.
	const tooManyToDoubt = 14 // of which measuring the backlog meets four
	type spell struct {
		peeks  int
		within time.Duration
	}
	rig.Cases(t, map[string]spell{
		"one": {1, 10 * time.Second}, "several": {5, 15 * time.Second}, "a long spell": {tooManyToDoubt, time.Minute},
	}, func(r *rig.Rig, c spell) {
		r.Primary.Break("invoices", rig.Disabled)
		r.Fill("invoices", 1) // which keeps the syphon from ever starting over
		sent := leaveDeferred(r, 400)
		r.Syphon(rig.SyphonOptions{MaxRate: 50})
		rig.Pass(time.Second)
		require.Less(r, r.Primary.Depth("orders"), 100)
		r.Secondary.SetManners(manners{EmptyPeeks: c.peeks})
		require.Less(r, rig.Took(func() { r.AwaitArrivals("orders", len(sent)) }), c.within)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestAnEmptyFirstPeekDoesNotHideWhatAnotherSyphonDeferred(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		sent := leaveDeferred(r, 20)
		r.Secondary.SetManners(manners{EmptyPeeks: 1})
		r.Syphon(rig.SyphonOptions{})
		require.Less(r, rig.Took(r.Drained), 5*time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestMessagesThatAreDeferredBeforeAPeekShowsThemAreNotForgotten(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Syphon(rig.SyphonOptions{})
		sent := r.Fill("orders", 1)
		r.Drained()
		r.Secondary.SetManners(manners{PeekLag: 5 * time.Second})
		require.NoError(r, s.FailOver("orders"))
		sent = append(sent, r.Fill("Orders", 20)...)
		rig.Pass(time.Second)
		require.Equal(r, 20, r.Secondary.Counts(rig.FirstQueue).Deferred)
		require.NoError(r, s.FailBack("orders"))
		sent = append(sent, r.Fill("ORDERS", 5)...)
		require.Less(r, rig.Took(r.Drained), 15*time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}
