package simulation

import (
	"context"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

// A message that is on the wire when its connection dies stays locked, and later ones overtake it
// whichever client receives them. Its delivery count then shows that. So half of the schedules have
// no fault that loses bytes, and in those every message must come in order.
func TestOneConsumerGetsEachSidesMessagesInOrder(t *testing.T) {
	eachSchedule(t, []string{"primary", "secondary", "released", "redelivered"}, func(t *testing.T, seed uint64, total map[string]int) {
		w := newConsumerWorld(t, seed, false, total)
		losesBytes, handlers := seed%2 == 0, seed%8 >= 6
		ctx, cancel := context.WithTimeout(t.Context(), storm)
		defer cancel()
		for _, ns := range w.sides {
			w.act(func(r *rand.Rand) { misbehave(ctx, r, ns) })
			if losesBytes {
				w.act(func(r *rand.Rand) { strike(ctx, r, ns, []string{"orders"}) })
			} else {
				w.act(func(r *rand.Rand) { hinder(ctx, r, ns) })
			}
		}
		w.keepStocking(ctx, 3*time.Second)

		latest := map[pairedns.Side]int{}
		w.finishWith(func(ctx context.Context, r *rand.Rand) {
			receiver, _, closeAll := w.open()
			defer closeAll()
			see := func(m *azservicebus.ReceivedMessage) {
				j := w.jobOf(receiver, m)
				w.locked(func() {
					if m.DeliveryCount > 1 {
						total["redelivered"]++
					}
					if excused := w.done[j] || losesBytes && m.DeliveryCount > 1; !excused {
						assert.GreaterOrEqual(t, j.number, latest[j.side], "overtaken on the %s, at delivery %d, at %s", j.side, m.DeliveryCount, time.Now())
					}
					w.done[j], latest[j.side] = true, max(latest[j.side], j.number)
					total[string(j.side)]++
				})
			}
			if handlers {
				assert.NoError(t, receiver.Process(ctx, func(_ context.Context, m *azservicebus.ReceivedMessage) error {
					see(m)
					sleep(ctx, pick(r, 0, 0, 0, upTo(r, time.Second)))
					return nil
				}, nil))
			} else {
				callAndCall(ctx, r, receiver, see)
			}
		})
		require.Len(t, w.done, w.stocked[sessionOnSide{side: pairedns.SidePrimary}]+w.stocked[sessionOnSide{side: pairedns.SideSecondary}])
		total["released"] += w.sides[0].Counts("").Abandoned + w.sides[1].Counts("").Abandoned
	})
}

// callAndCall makes calls of all sizes and deadlines, with pauses in which credit is left over.
func callAndCall(ctx context.Context, r *rand.Rand, receiver *pairedns.Receiver, see func(*azservicebus.ReceivedMessage)) {
	for sleep(ctx, pick(r, 0, 0, upTo(r, 3*time.Second))) {
		call, cancel := context.WithTimeout(ctx, pick(r, 10*time.Millisecond, time.Second, time.Minute))
		messages, _ := receiver.ReceiveMessages(call, pick(r, 1, 10, 100), nil) // both sides are down at times
		cancel()
		for _, m := range messages {
			see(m)
			_ = receiver.CompleteMessage(ctx, m, nil) // if that fails, the message comes again
		}
	}
}

// hinder slows a namespace down and detaches its links, but lets every byte through.
func hinder(ctx context.Context, r *rand.Rand, ns *fakebus.Namespace) {
	defer ns.SetLatency(0)
	for sleep(ctx, upTo(r, 10*time.Second)) {
		if r.IntN(2) == 0 {
			ns.DetachLinks("orders")
		} else {
			ns.SetLatency(pick(r, 0, upTo(r, 150*time.Millisecond)))
		}
	}
}
