package syphoning

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func working(syphons ...*pairedns.Sender) []*pairedns.Sender {
	return slices.DeleteFunc(slices.Clone(syphons), func(s *pairedns.Sender) bool { return s.Status().Syphon.Waiting })
}

// A warningCounter counts the warnings whose message holds a text.
type warningCounter struct {
	text  string
	count atomic.Int32
}

func (w *warningCounter) Enabled(_ context.Context, level slog.Level) bool {
	return level >= slog.LevelWarn
}

func (w *warningCounter) WithAttrs([]slog.Attr) slog.Handler { return w }

func (w *warningCounter) WithGroup(string) slog.Handler { return w }

func (w *warningCounter) Handle(_ context.Context, record slog.Record) error {
	if strings.Contains(record.Message, w.text) {
		w.count.Add(1)
	}
	return nil
}

func TestOneSyphonWorksAndTheRestWaitInGoodHealth(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Pair(rig.Options{BacklogQueueCount: 1})
		require.NotContains(r, r.Secondary.Queues(), rig.LeaseQueue, "a plain sender does not create it")

		all := r.Replicas(5, rig.Options{BacklogQueueCount: 1})
		rig.Pass(time.Hour)
		require.Len(r, working(all...), 1)
		require.Equal(r, 4, r.Secondary.Counts("").ReceiveCalls, "the rest do not read")
		sent := r.Fill("orders", 100)
		r.Drained()
		rig.Pass(time.Second)
		require.Equal(r, sent, r.Arrived("orders"))
		require.EqualValues(r, 100, working(all...)[0].Status().Syphon.Delivered)
		for _, s := range all {
			require.NoError(r, s.Status().Syphon.Blocked)
		}
	})
}

func TestAnotherSyphonTakesOver(t *testing.T) {
	type end struct {
		crash  bool
		within time.Duration
	}
	rig.Cases(t, map[string]end{"a clean close": {false, 30 * time.Second}, "a crash": {true, 2 * time.Minute}}, func(r *rig.Rig, c end) {
		r.Latency(20 * time.Millisecond)
		all := r.Replicas(3, rig.Options{BacklogQueueCount: 1})
		rig.Pass(time.Minute)
		sent := r.Fill("orders", 1500)
		rig.Pass(time.Second)
		if holder := working(all...)[0]; c.crash {
			r.Secondary.FreezeConnections() // its machine is gone, and says no word
			kill(holder)
		} else {
			require.NoError(r, holder.Close(r.Ctx))
		}
		require.Less(r, rig.Took(r.Drained), c.within)
		require.Subset(r, r.Arrived("orders"), sent)
	})
}

func TestAHolderThatCannotDeliverGivesTheOthersATurn(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		cutOff := func() {
			o := rig.FactoryOptions(r.Primary)
			o.Client.NewWebSocketConn = func(context.Context, azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
				return nil, errors.New("the firewall says no")
			}
			r.PairWith(r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), o)),
				rig.Options{BacklogQueueCount: 1, EnableSyphon: true})
			rig.Pass(time.Second)
		}
		cutOff()
		cutOff()
		r.Syphon(rig.SyphonOptions{})
		sent := r.Fill("orders", 100)
		require.Less(r, rig.Took(r.Drained), 3*time.Minute)
		require.Equal(r, sent, r.Arrived("orders"))
	})
}

func TestALoneSyphonKeepsItsLeaseAndStartsAsItsEntityFailsBack(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"unreachable": rig.Refuse, "disabled": rig.Disabled}, func(r *rig.Rig, outage rig.Fault) {
		r.Fill("orders", 1)
		r.Primary.Break("", outage)
		s := r.Syphon(rig.SyphonOptions{})
		for range 600 {
			rig.Pass(time.Second + time.Millisecond)
			require.False(r, s.Status().Syphon.Waiting)
		}
		r.Primary.Mend("")
		require.NoError(r, s.FailBack("orders"))
		require.Less(r, rig.Took(r.Drained), time.Second)
	})
}

func TestALoneSyphonWorksOnThoughItsLostConnectionStillHoldsTheLease(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		r.Secondary.DropConnections()
		for range 200 {
			rig.Pass(time.Second)
			require.False(r, s.Status().Syphon.Waiting)
		}
		other := r.Syphon(rig.SyphonOptions{})
		rig.Pass(time.Second)
		require.True(r, other.Status().Syphon.Waiting, "the first has the lease again")
	})
}

func TestSyphonsWithDifferentQueueCountsDoNotShutEachOtherOut(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Pair(rig.Options{BacklogQueueCount: 2, EnableSyphon: true})
		rig.Pass(time.Second)
		r.Pair(rig.Options{BacklogQueueCount: 4, EnableSyphon: true})
		encoded, err := rig.ParkedFor("orders", "far").MarshalBinary()
		require.NoError(r, err)
		require.NoError(r, r.Secondary.Put("primary/x-servicebus-transfer/3", encoded))
		require.Less(r, rig.Took(r.Drained), time.Second)
	})
}

func TestWithoutALeaseTheSyphonWorksAnywayAndWarnsOnce(t *testing.T) {
	for name, c := range map[string]struct {
		tier  fakebus.Tier
		skip  bool
		spoil func(*rig.Rig)
	}{
		"Basic":       {tier: fakebus.Basic, spoil: func(*rig.Rig) {}},
		"no queue":    {skip: true, spoil: func(*rig.Rig) {}},
		"no rights":   {spoil: func(r *rig.Rig) { r.Secondary.Break(rig.LeaseQueue, rig.Fault{Error: "amqp:unauthorized-access"}) }},
		"no sessions": {spoil: func(r *rig.Rig) { r.Secondary.CreateQueue(rig.LeaseQueue, nil) }},
		"no answer":   {spoil: func(r *rig.Rig) { r.Secondary.Break(rig.LeaseQueue, rig.Silent) }},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, nil, &fakebus.Options{Tier: c.tier}, func(r *rig.Rig) {
				sent := r.Fill("orders", 10)
				c.spoil(r)
				warnings := &warningCounter{text: "lease"}
				s := r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: c.skip, Logger: slog.New(warnings)})
				require.Less(r, rig.Took(r.Drained), 4*rig.AttemptTimeout)
				require.Equal(r, sent, r.Arrived("orders"))
				rig.Pass(time.Hour)
				require.EqualValues(r, 1, warnings.count.Load())
				require.NoError(r, s.Status().Syphon.Blocked)
			})
		})
	}
}

func TestALeaseThatAppearsLaterIsUsed(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Fill("orders", 1)
		all := r.Replicas(3, rig.Options{BacklogQueueCount: 1, SkipProvisioning: true})
		rig.Pass(time.Minute)
		require.Len(r, working(all...), 3)
		r.Secondary.CreateQueue(rig.LeaseQueue, &fakebus.QueueOptions{RequiresSession: true})
		rig.Pass(5 * time.Minute)
		require.Len(r, working(all...), 1)
	})
}

func TestAnOutageOfTheSecondaryLeavesOneSyphonAtWork(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		all := r.Replicas(5, rig.Options{BacklogQueueCount: 1})
		rig.Pass(time.Second)
		r.Secondary.Break("", rig.Refuse)
		rig.Pass(10 * time.Minute)
		r.Fill("orders", 4000)
		r.Secondary.Mend("")
		for before := 0; r.Secondary.Depth(rig.FirstQueue) > 0; before = r.Primary.Depth("orders") {
			rig.Pass(time.Second)
			require.Less(r, r.Primary.Depth("orders")-before, 400)
		}
		rig.Pass(30 * time.Second)
		require.Len(r, working(all...), 1)
	})
}
