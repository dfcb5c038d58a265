package pairedns_test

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
)

const leaseQueue = "primary/x-pairedns-lease"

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
func (w *warningCounter) WithGroup(string) slog.Handler      { return w }

func (w *warningCounter) Handle(_ context.Context, record slog.Record) error {
	if strings.Contains(record.Message, w.text) {
		w.count.Add(1)
	}
	return nil
}

func TestOneSyphonWorksAndTheRestWaitInGoodHealth(t *testing.T) {
	bubble(t, func(r *rig) {
		r.pair(options{BacklogQueueCount: 1})
		require.NotContains(r, r.secondary.Queues(), leaseQueue, "a plain sender does not create it")

		all := r.replicas(5, options{BacklogQueueCount: 1})
		pass(time.Hour)
		require.Len(r, working(all...), 1)
		require.Equal(r, 4, r.secondary.Counts("").ReceiveCalls, "the rest do not read")
		sent := r.fill("orders", 100)
		r.drained()
		pass(time.Second)
		require.Equal(r, sent, r.arrived("orders"))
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
	cases(t, map[string]end{"a clean close": {false, 30 * time.Second}, "a crash": {true, 2 * time.Minute}}, func(r *rig, c end) {
		r.latency(20 * time.Millisecond)
		all := r.replicas(3, options{BacklogQueueCount: 1})
		pass(time.Minute)
		sent := r.fill("orders", 1500)
		pass(time.Second)
		if holder := working(all...)[0]; c.crash {
			r.secondary.FreezeConnections() // its machine is gone, and says no word
			kill(holder)
		} else {
			require.NoError(r, holder.Close(r.ctx))
		}
		require.Less(r, took(r.drained), c.within)
		require.Subset(r, r.arrived("orders"), sent)
	})
}

func TestAHolderThatCannotDeliverGivesTheOthersATurn(t *testing.T) {
	bubble(t, func(r *rig) {
		cutOff := func() {
			o := factoryOptions(r.primary)
			o.Client.NewWebSocketConn = func(context.Context, azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
				return nil, errors.New("the firewall says no")
			}
			r.pairWith(r.own(pairedns.NewFactoryFromConnectionString(r.primary.ConnectionString(), o)),
				options{BacklogQueueCount: 1, EnableSyphon: true})
			pass(time.Second)
		}
		cutOff()
		cutOff()
		r.syphon(syphonOptions{})
		sent := r.fill("orders", 100)
		require.Less(r, took(r.drained), 3*time.Minute)
		require.Equal(r, sent, r.arrived("orders"))
	})
}

func TestALoneSyphonKeepsItsLeaseAndStartsAsItsEntityFailsBack(t *testing.T) {
	cases(t, map[string]fault{"unreachable": refuse, "disabled": disabled}, func(r *rig, outage fault) {
		r.fill("orders", 1)
		r.primary.Break("", outage)
		s := r.syphon(syphonOptions{})
		for range 600 {
			pass(time.Second + time.Millisecond)
			require.False(r, s.Status().Syphon.Waiting)
		}
		r.primary.Mend("")
		require.NoError(r, s.FailBack("orders"))
		require.Less(r, took(r.drained), time.Second)
	})
}

func TestALoneSyphonWorksOnThoughItsLostConnectionStillHoldsTheLease(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.syphon(syphonOptions{})
		pass(time.Second)
		r.secondary.DropConnections()
		for range 200 {
			pass(time.Second)
			require.False(r, s.Status().Syphon.Waiting)
		}
		other := r.syphon(syphonOptions{})
		pass(time.Second)
		require.True(r, other.Status().Syphon.Waiting, "the first has the lease again")
	})
}

func TestSyphonsWithDifferentQueueCountsDoNotShutEachOtherOut(t *testing.T) {
	bubble(t, func(r *rig) {
		r.pair(options{BacklogQueueCount: 2, EnableSyphon: true})
		pass(time.Second)
		r.pair(options{BacklogQueueCount: 4, EnableSyphon: true})
		encoded, err := parkedFor("orders", "far").MarshalBinary()
		require.NoError(r, err)
		require.NoError(r, r.secondary.Put("primary/x-servicebus-transfer/3", encoded))
		require.Less(r, took(r.drained), time.Second)
	})
}

func TestWithoutALeaseTheSyphonWorksAnywayAndWarnsOnce(t *testing.T) {
	for name, c := range map[string]struct {
		tier  fakebus.Tier
		skip  bool
		spoil func(*rig)
	}{
		"Basic":       {tier: fakebus.Basic, spoil: func(*rig) {}},
		"no queue":    {skip: true, spoil: func(*rig) {}},
		"no rights":   {spoil: func(r *rig) { r.secondary.Break(leaseQueue, fault{Error: "amqp:unauthorized-access"}) }},
		"no sessions": {spoil: func(r *rig) { r.secondary.CreateQueue(leaseQueue, nil) }},
		"no answer":   {spoil: func(r *rig) { r.secondary.Break(leaseQueue, silent) }},
	} {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, nil, &fakebus.Options{Tier: c.tier}, func(r *rig) {
				sent := r.fill("orders", 10)
				c.spoil(r)
				warnings := &warningCounter{text: "lease"}
				s := r.pair(options{BacklogQueueCount: 1, EnableSyphon: true, SkipProvisioning: c.skip, Logger: slog.New(warnings)})
				require.Less(r, took(r.drained), 4*attemptTimeout)
				require.Equal(r, sent, r.arrived("orders"))
				pass(time.Hour)
				require.EqualValues(r, 1, warnings.count.Load())
				require.NoError(r, s.Status().Syphon.Blocked)
			})
		})
	}
}

func TestALeaseThatAppearsLaterIsUsed(t *testing.T) {
	bubble(t, func(r *rig) {
		r.fill("orders", 1)
		all := r.replicas(3, options{BacklogQueueCount: 1, SkipProvisioning: true})
		pass(time.Minute)
		require.Len(r, working(all...), 3)
		r.secondary.CreateQueue(leaseQueue, &fakebus.QueueOptions{RequiresSession: true})
		pass(5 * time.Minute)
		require.Len(r, working(all...), 1)
	})
}

func TestAnOutageOfTheSecondaryLeavesOneSyphonAtWork(t *testing.T) {
	bubble(t, func(r *rig) {
		all := r.replicas(5, options{BacklogQueueCount: 1})
		pass(time.Second)
		r.secondary.Break("", refuse)
		pass(10 * time.Minute)
		r.fill("orders", 4000)
		r.secondary.Mend("")
		for before := 0; r.secondary.Depth(queue0) > 0; before = r.primary.Depth("orders") {
			pass(time.Second)
			require.Less(r, r.primary.Depth("orders")-before, 400)
		}
		pass(30 * time.Second)
		require.Len(r, working(all...), 1)
	})
}
