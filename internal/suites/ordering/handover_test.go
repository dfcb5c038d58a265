package ordering

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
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

func TestTwentyReplicasReturnWhileADeadEntityKeepsParkingInTheirQueue(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(10 * time.Millisecond)
		r.Primary.CreateQueue("dead", nil)
		r.Primary.Break("dead", rig.Disabled)
		var replicas []*process
		for i := range 20 {
			p := start(r, rig.Options{})
			require.NoError(r, p.FailOver("orders"))
			replicas = append(replicas, p)
			defer p.keepSending(4, fmt.Sprint("s", i))()
		}
		defer r.SendLive(replicas[0].Sender, "dead", 100)()
		rig.Pass(10 * time.Second)
		syphon(r, 1)
		begun := time.Now()
		for _, p := range replicas {
			require.NoError(r, p.FailBack("orders"))
		}
		for _, p := range replicas {
			p.awaitReturn(2*time.Minute - time.Since(begun))
			require.Empty(r, p.lost())
		}
		_, overtaken := audit(r)
		require.Zero(r, overtaken)
	})
}

func TestAnEntityReturnsThoughEachMessageHasANewKeyAndTheyAreTooManyToFollow(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Latency(2 * time.Millisecond)
		p := start(r, rig.Options{})
		require.NoError(r, p.FailOver("orders"))
		orders, keys := r.Entity(p.Sender, "orders"), sessions(10_500)
		for some := range slices.Chunk(keys, 500) {
			batch, err := orders.NewMessageBatch(r.Ctx, nil)
			require.NoError(r, err)
			for _, key := range some {
				require.NoError(r, batch.AddMessage(p.next(key), nil))
			}
			require.NoError(r, orders.SendMessageBatch(r.Ctx, batch, nil))
		}
		require.NoError(r, p.FailBack("orders"))
		require.Equal(r, 10_000, p.status().Keys)
		p.send(keys[0], keys[len(keys)-1])
		require.Empty(r, r.Arrived("orders"))

		syphon(r, 1)
		for begun := time.Now(); p.status().Following; time.Sleep(50 * time.Millisecond) {
			require.Less(r, time.Since(begun), time.Minute)
			p.send(fmt.Sprint("new", p.sent))
		}
		p.requireOrder()
	})
}

func TestThirtyEntitiesReturnFromTenQueues(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Latency(20 * time.Millisecond)
		entities := rig.NumberedEntities(r.Primary, "ordered", 30)
		syphon(r, 10)
		s := r.Pair(rig.Options{OrderedEntities: entities, PingPrimaryInterval: time.Second})
		r.Primary.Break("", rig.Refuse)
		time.AfterFunc(10*time.Second, func() { r.Primary.Mend("") })
		var sending sync.WaitGroup
		for _, entity := range entities {
			sending.Go(func() {
				for _, body := range rig.Numbered(entity, 200) {
					assert.NoError(r, s.Send(r.Ctx, entity, rig.Text(body)))
					time.Sleep(300 * time.Millisecond)
				}
				assert.Equal(r, rig.Numbered(entity, 200), r.Arrived(entity), "the last went straight to the primary")
			})
		}
		sending.Wait()
	})
}
