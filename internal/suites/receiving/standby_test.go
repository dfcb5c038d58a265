package receiving

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A timeline keeps when something first happened to each message.
type timeline struct {
	mu sync.Mutex
	at map[string]time.Time
}

func (l *timeline) mark(body string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, marked := l.at[body]; !marked {
		l.at[body] = time.Now()
	}
}

func TestEveryMessageIsReceivedWithinASecondThroughAnOutage(t *testing.T) {
	for name, outage := range map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent} {
		// The outage begins at each point of the consumer's round: waiting, gathering and settling.
		// It never falls between a send's acknowledgement and its delivery, which come on the same
		// millisecond: such a message is on the primary, and waits there.
		for offset := time.Millisecond / 2; offset < 40*time.Millisecond; offset += 5 * time.Millisecond {
			t.Run(fmt.Sprint(name, "/", offset), func(t *testing.T) {
				rig.Bubble(t, func(r *rig.Rig) { flowThroughOutage(r.WithStandby(), outage, time.Second+offset) })
			})
		}
	}
}

// flowThroughOutage sends 100 messages a second to the plainest consumer, which settles each in line.
func flowThroughOutage(r *rig.ReceiverRig, outage rig.Fault, begins time.Duration) {
	const count, gap = 300, 10 * time.Millisecond
	r.Latency(4 * time.Millisecond)
	s := r.Pair(rig.Options{StandbyEntities: []string{"orders"}, ParkAfter: 300 * time.Millisecond, BacklogQueueCount: 1})
	sent, received := &timeline{at: map[string]time.Time{}}, &timeline{at: map[string]time.Time{}}
	sides := map[pairedns.Side]int{}

	var actors sync.WaitGroup
	consuming := r.Within(count*gap + 2*time.Second)
	actors.Go(func() {
		for consuming.Err() == nil {
			messages, err := r.ReceiveMessages(consuming, 10, nil)
			if err != nil {
				assert.ErrorIs(r, err, context.DeadlineExceeded)
			}
			for _, m := range messages {
				received.mark(string(m.Body))
				sides[r.SideOf(m)]++
				if err := r.CompleteMessage(r.Ctx, m, nil); err != nil {
					assert.Equal(r, pairedns.SidePrimary, r.SideOf(m), "%v", err)
				}
			}
		}
	})
	time.AfterFunc(begins, func() { r.Primary.Break("", outage) })
	for _, body := range rig.Numbered("order", count) {
		actors.Go(func() {
			assert.NoError(r, s.Send(r.Ctx, "orders", rig.Text(body)))
			sent.mark(body)
		})
		time.Sleep(gap)
	}
	actors.Wait()

	var slowest time.Duration
	for body, returned := range sent.at {
		require.NotZero(r, received.at[body], "%s was not received", body)
		slowest = max(slowest, received.at[body].Sub(returned))
	}
	r.Log("the slowest took", slowest)
	require.Less(r, slowest, time.Second)
	require.Greater(r, min(sides[pairedns.SidePrimary], sides[pairedns.SideSecondary]), count/4)
	require.Zero(r, r.Secondary.Depth(rig.FirstQueue), "nothing was parked")
}
