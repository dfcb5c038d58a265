package transport

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// At the lower rate one large message takes longer than the timeout.
var slowRates = map[string]int{"80 KB a second": 80_000, "15 KB a second": 15_000}

var largeBody = strings.Repeat("x", 200_000)

func parkLarge(r *rig.Rig, count int) {
	for range count {
		r.Put(rig.ParkedFor("orders", largeBody))
	}
}

func TestTheSyphonDrainsOverASlowDownload(t *testing.T) {
	rig.Cases(t, slowRates, func(r *rig.Rig, rate int) {
		parkLarge(r, 8)
		r.Secondary.SetNetwork(fakebus.Network{Download: rate})
		r.Syphon(rig.SyphonOptions{})
		drainedWithin(r, 15*time.Minute)
		require.GreaterOrEqual(r, r.Primary.Depth("orders"), 8)
		require.Empty(r, r.Reasons())
		if 8*len(largeBody)/rate < 60 { // no lock runs out on the way
			require.Equal(r, 8, r.Primary.Depth("orders"))
		}
	})
}

func TestTheSyphonDrainsOverASlowUpload(t *testing.T) {
	rig.Cases(t, slowRates, func(r *rig.Rig, rate int) {
		parkLarge(r, 8)
		r.Primary.SetNetwork(fakebus.Network{Upload: rate, Buffer: 64 << 10})
		r.Syphon(rig.SyphonOptions{})
		drainedWithin(r, 15*time.Minute)
		require.Equal(r, 8, r.Primary.Depth("orders"))
		require.Equal(r, 1, r.Primary.Counts("").Dials)
	})
}

func TestAReceiverWorksOverASlowDownload(t *testing.T) {
	rig.OnEachSideWith(t, slowRates, func(r *rig.ReceiverRig, rate int) {
		r.This.SetNetwork(fakebus.Network{Download: rate})
		count := 40 * rate / len(largeBody) // which all cross within one lock
		r.Stock(r.This, slices.Repeat([]string{largeBody}, count)...)
		for taken := 0; taken < count; {
			for _, m := range r.Take(count - taken) {
				taken++
				require.EqualValues(r, 1, m.DeliveryCount)
				require.NoError(r, r.RenewMessageLock(r.Ctx, m, nil), "the answer is behind the other messages")
				require.NoError(r, r.CompleteMessage(r.Ctx, m, nil))
			}
			require.NoError(r, r.Err(r.This.Side))
		}
		require.Equal(r, 1, r.This.Counts("").Dials)
	})
}

func TestSendsQueueingOnASlowUploadAreNoOutage(t *testing.T) {
	rig.Cases(t, slowRates, func(r *rig.Rig, rate int) {
		r.Primary.SetNetwork(fakebus.Network{Upload: rate, Buffer: 64 << 10})
		s := r.Pair(rig.Options{})
		atOnce(r, rig.NumberedEntities(r.Primary, "queue", 8), func(entity string) error {
			return s.Send(r.Ctx, entity, rig.Text(largeBody))
		})
		requireNoneParked(r)
		require.Equal(r, 8, r.Primary.Counts("").Sent)
	})
}

func TestADownloadDoesNotHoldUpASend(t *testing.T) {
	rig.Cases(t, map[string]func(r *rig.Rig, primary, secondary *pairedns.Factory){
		"the syphon's": func(r *rig.Rig, _, _ *pairedns.Factory) { parkLarge(r, 8) },
		"a Receiver's": func(r *rig.Rig, primary, secondary *pairedns.Factory) {
			rr := r.WithStandby()
			rr.Adopt(pairedns.NewReceiverForQueue(primary, secondary, "orders", nil))
			for range 8 {
				rr.Stock(rr.This, largeBody)
				rr.Stock(rr.Other, largeBody)
			}
			rr.Take(16)
		},
	}, func(r *rig.Rig, download func(*rig.Rig, *pairedns.Factory, *pairedns.Factory)) {
		primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
		s := r.PairWith(primary, rig.Options{Secondary: secondary, BacklogQueueCount: 1, EnableSyphon: true})
		require.NoError(r, s.FailOver("parked"))
		r.Primary.SetNetwork(fakebus.Network{Download: 80_000})
		r.Secondary.SetNetwork(fakebus.Network{Download: 80_000})
		rig.Pass(time.Second)
		download(r, primary, secondary)
		rig.Pass(time.Second)
		sendToEach(r, s, []string{"invoices", "parked"}, time.Second)
	})
}

func TestAConnectionThatDiesInMidDownloadIsReplaced(t *testing.T) {
	rig.OnEachSide(t, func(r *rig.ReceiverRig) {
		r.This.SetNetwork(fakebus.Network{Download: 15_000})
		r.Stock(r.This, largeBody)
		r.FindNothing(1, 5*time.Second)
		r.This.FreezeConnections()
		r.Stock(r.This, "next")
		require.Less(r, rig.Took(func() { require.Equal(r, "next", string(r.Take(1)[0].Body)) }), 2*rig.AttemptTimeout)
	})
}

func TestEachOfSixSilentEntitiesIsParkedAfterOneTimeout(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{
		"together": 0, "overlapping": 3 * time.Second, "one after another": rig.AttemptTimeout + 2*time.Second,
	}, func(r *rig.Rig, apart time.Duration) {
		r.Latency(roundTrip)
		entities, s := rig.NumberedEntities(r.Primary, "queue", 6), r.Pair(rig.Options{})
		sendToEach(r, s, entities, time.Minute)
		took := make([]time.Duration, len(entities))
		atOnce(r, entities, func(entity string) (err error) {
			i := slices.Index(entities, entity)
			r.Primary.Break(entity, rig.OnSend(rig.Silent))
			time.Sleep(time.Duration(i) * apart)
			took[i] = rig.Took(func() { err = s.Send(r.Ctx, entity, rig.Text(largeBody)) })
			return err
		})
		require.Equal(r, 6, len(r.Parked()))
		require.GreaterOrEqual(r, slices.Min(took), rig.AttemptTimeout, "%v", took)
		require.Less(r, slices.Max(took), rig.AttemptTimeout+3*time.Second, "%v", took)
	})
}

func TestASilentTokenNodeCostsOneTimeout(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "invoices", "warm-up")
		r.Primary.Break(fakebus.TokenNode, rig.Silent)
		require.NoError(r, r.SendWithin(s, "orders", rig.AttemptTimeout+time.Second))
		require.Len(r, r.Parked(), 1)

		r.Primary.Mend(fakebus.TokenNode)
		rig.Pass(rig.PingInterval + rig.AttemptTimeout)
		r.Send(s, "orders", "direct")
		require.Equal(r, []string{"direct"}, r.Arrived("orders"))
	})
}
