package fleet

import (
	"slices"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

// takeAllCredits is a neighbour that leaves the primary no credits for so long.
func takeAllCredits(r *rig.Rig, lasting time.Duration) {
	options := rig.FactoryOptions(r.Primary)
	options.Client.RetryOptions.MaxRetries = -1
	neighbour, err := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), options)).Client().NewSender("invoices", nil)
	require.NoError(r, err)
	for end := time.Now().Add(lasting); time.Now().Before(end); {
		for _, size := range []int{400, 100, 20, 4, 1} {
			for accepted := true; accepted; {
				batch, err := neighbour.NewMessageBatch(r.Ctx, nil)
				require.NoError(r, err)
				for range size {
					require.NoError(r, batch.AddMessage(&azservicebus.Message{}, nil))
				}
				accepted = neighbour.SendMessageBatch(r.Ctx, batch, nil) == nil
			}
		}
	}
}

// Ten replicas use 80% of the credits, and a neighbour takes them all for two seconds.
func TestAFleetRecoversFromABurstAsTheSDKDoes(t *testing.T) {
	for name, start := range map[string]func(r *rig.Rig) []sender{
		"the SDK": func(r *rig.Rig) (senders []sender) {
			for range 10 {
				sdk := r.SDKSender(r.Primary, "orders")
				r.Warm(sdk) // it holds a mutex while it connects, and a wait for that would stop virtual time
				senders = append(senders, sdk)
			}
			return senders
		},
		"the README's options": func(r *rig.Rig) []sender {
			_, senders := startPairs(r, 10, readmeOptions())
			return senders
		},
		"the defaults": func(r *rig.Rig) []sender {
			_, senders := startPairs(r, 10, rig.Options{EnableSyphon: true})
			return senders
		},
	} {
		t.Run(name, func(t *testing.T) {
			onStandard(t, func(r *rig.Rig) {
				consume(r)
				live := startTraffic(r, start(r), 400, time.Minute)
				rig.Pass(2 * time.Second)
				takeAllCredits(r, 2*time.Second)
				require.Greater(r, r.Primary.Counts("orders").Throttled, 300)

				took := await(r, 2*time.Minute, func() bool { return live.latency(3*time.Second) == roundTrip && parked(r) == 0 })
				require.Equal(r, roundTrip, live.latency(sized(2*time.Second, 2*time.Minute-took)))
				live.stop()
				r.Logf("back within %s; %d of %d sends failed", took, live.failed, live.sent)
				require.Zero(r, parked(r))
				require.Zero(r, live.failed)
			})
		})
	}
}

// It is sent more than the syphon's default rate, and its new messages follow the parked ones.
func TestABusyOrderedEntityLeavesTheBacklog(t *testing.T) {
	onStandard(t, func(r *rig.Rig) {
		consume(r)
		o := readmeOptions()
		o.OrderedEntities = []string{"orders"}
		pairs, senders := startPairs(r, 5, o)
		live := startTraffic(r, senders, 400, time.Minute)
		rig.Pass(2 * time.Second)
		r.Primary.Break("", rig.Refuse)
		rig.Pass(3 * time.Second)
		r.Primary.Mend("")
		require.Positive(r, parked(r))

		following := func(pair *pairedns.Sender) bool { return pair.Status().Ordered[0].Following }
		took := await(r, 3*time.Minute, func() bool { return parked(r) == 0 && !slices.ContainsFunc(pairs, following) })
		// Sends that were held or throttled at the hand-over end a little later.
		await(r, 3*time.Minute-took, func() bool { return live.latency(5*time.Second) == roundTrip && parked(r) == 0 })
		live.stop()
		r.Logf("back on the primary after %s; throttled: %d and %d", took, r.Primary.Counts("").Throttled, r.Secondary.Counts("").Throttled)
		require.Zero(r, live.failed)
	})
}

// fillSpools starts replicas in an outage of both namespaces, has each spool so many messages, and
// ends the outage. It returns a function that reports whether the spools are empty.
func fillSpools(r *rig.Rig, replicas, each int) (emptied func() bool) {
	var pairs []*pairedns.Sender
	for range replicas {
		spool, err := pairspool.Open(r.TempDir(), nil)
		require.NoError(r, err)
		pairs = append(pairs, r.Pair(rig.Options{BacklogQueueCount: 1, EnableSyphon: true, Spool: spool}))
	}
	r.Primary.Break("", rig.Refuse)
	r.Secondary.Break("", rig.Refuse)
	for _, pair := range pairs {
		orders := r.Entity(pair, "orders")
		for bodies := range slices.Chunk(rig.Numbered("spooled", each), 1000) {
			batch, err := orders.NewMessageBatch(r.Ctx, nil)
			require.NoError(r, err)
			for _, body := range bodies {
				require.NoError(r, batch.AddMessage(rig.Text(body), nil))
			}
			require.NoError(r, orders.SendMessageBatch(r.Ctx, batch, nil))
		}
	}
	rig.Pass(10 * time.Second)
	r.Primary.Mend("")
	r.Secondary.Mend("")
	return func() bool {
		return parked(r) == 0 && !slices.ContainsFunc(pairs, func(pair *pairedns.Sender) bool { return pair.Status().Spool.Messages > 0 })
	}
}

func TestOneSpoolSoonUsesAnIdleNamespace(t *testing.T) {
	onStandard(t, func(r *rig.Rig) {
		count := sized(5000, 20_000)
		emptied := fillSpools(r, 1, count)
		consume(r)
		took := await(r, sized(50*time.Second, 90*time.Second), emptied)
		r.Logf("%d messages in %s", count, took)
		require.Equal(r, count, r.Primary.Counts("orders").Sent)
		require.Zero(r, r.Primary.Counts("").Throttled)
	})
}

func TestTwentySpoolsFailUnderOneInAHundredOfANeighboursSends(t *testing.T) {
	onStandard(t, func(r *rig.Rig) {
		_, senders := startPairs(r, 1, rig.Options{BacklogQueueCount: 1})
		each := sized(300, 2000)
		emptied := fillSpools(r, 20, each)
		consume(r)
		neighbour := startTraffic(r, senders, 100, time.Second)
		took := await(r, time.Duration(20*each)*time.Second/150, emptied)
		neighbour.stop()
		r.Logf("%d messages in %s; %d of the neighbour's %d sends failed", 20*each, took, neighbour.failed, neighbour.sent)
		require.Less(r, 100*neighbour.failed, neighbour.sent)
	})
}

// The neighbour's sends and their receipt take 700 credits a second, which leaves room for 150 messages.
// Its random arrivals vary by 19 a second, so the last of that room costs it sends. A short drain is
// mostly the search for the rate.
func TestADrainTakesMostOfWhatANeighbourLeaves(t *testing.T) {
	onStandard(t, func(r *rig.Rig) {
		count := sized(5000, 30_000)
		r.Spread(count, 10)
		consume(r)
		_, senders := startPairs(r, 1, rig.Options{})
		neighbour := startTraffic(r, senders, 350, time.Second)
		r.Pair(readmeOptions())
		took := await(r, time.Hour, func() bool { return parked(r) == 0 })
		neighbour.stop()
		ofSpare, failed := float64(count)/took.Seconds()/150, float64(neighbour.failed)/float64(neighbour.sent)
		r.Logf("%.0f%% of what is spare; %.2f%% of the neighbour's sends failed", 100*ofSpare, 100*failed)
		require.Greater(r, ofSpare, sized(0.7, 0.75))
		require.Less(r, failed, sized(0.015, 0.004))
	})
}
