package main

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestOnlyTheEndOfThePairFailsAProbe(t *testing.T) {
	type ending struct {
		end  func(*rig.Rig, *pairedns.Factory)
		live int
	}
	rig.Cases(t, map[string]ending{
		"closed":  {func(r *rig.Rig, f *pairedns.Factory) { require.NoError(r, f.Close(r.Ctx)) }, http.StatusOK},
		"faulted": {func(_ *rig.Rig, f *pairedns.Factory) { f.Fault(errors.New("broken")) }, http.StatusServiceUnavailable},
	}, func(r *rig.Rig, e ending) {
		primary := r.Factory(r.Primary)
		pair := r.PairWith(primary, rig.Options{BacklogQueueCount: 1})
		get := func(path string) *httptest.ResponseRecorder {
			response := httptest.NewRecorder()
			probes(primary, pair).ServeHTTP(response, httptest.NewRequest(http.MethodGet, path, nil))
			return response
		}
		r.Primary.Break("", rig.Refuse)
		r.Send(pair, "orders", "parked")
		r.Secondary.Break("", rig.Refuse)
		require.Error(r, pair.Check(r.Ctx))
		require.Equal(r, []int{http.StatusOK, http.StatusOK}, []int{get("/livez").Code, get("/readyz").Code})
		require.Regexp(r, `"State":"failed-over".*nothing could be parked`, get("/status").Body.String())

		e.end(r, primary)
		require.Equal(r, []int{e.live, http.StatusServiceUnavailable}, []int{get("/livez").Code, get("/readyz").Code})
	})
}
