package ordering

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A process has "orders" as an ordered entity. A message's body is its session and a rising number.
type process struct {
	*pairedns.Sender
	r *rig.Rig

	mu     sync.Mutex
	sent   int
	losses []pairedns.Event
}

func start(r *rig.Rig, o rig.Options) *process {
	p := &process{r: r}
	o.OrderedEntities = []string{"orders"}
	o.BacklogQueueCount, o.PingPrimaryInterval = cmp.Or(o.BacklogQueueCount, 1), cmp.Or(o.PingPrimaryInterval, time.Second)
	o.OnEvent = func(e pairedns.Event) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if e.Kind == pairedns.EventOrderLost {
			p.losses = append(p.losses, e)
		}
	}
	p.Sender = r.Pair(o)
	return p
}

// next returns a session's next message. The session "-" stands for none.
func (p *process) next(session string) *rig.Message {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sent++
	m := rig.Text(fmt.Sprintf("%s %06d", session, p.sent))
	if session != "-" {
		m.SessionID = &session
	}
	return m
}

// send returns how long the longest of the sends took.
func (p *process) send(sessions ...string) (longest time.Duration) {
	p.r.Helper()
	for _, session := range sessions {
		longest = max(longest, rig.Took(func() { assert.NoError(p.r, p.Send(context.Background(), "orders", p.next(session))) }))
	}
	return longest
}

// keepSending sends so many messages a second in each session, one after another, until stop is called.
func (p *process) keepSending(perSecond int, sessions ...string) (stop func()) {
	ctx, cancel := context.WithCancel(p.r.Ctx)
	var running sync.WaitGroup
	interval := time.Second / time.Duration(perSecond)
	for i, session := range sessions {
		running.Go(func() {
			time.Sleep(interval * time.Duration(i) / time.Duration(len(sessions))) // so that the traffic has no gaps
			for tick := time.Tick(interval); ctx.Err() == nil; <-tick {
				p.send(session)
			}
		})
	}
	stop = func() {
		cancel()
		running.Wait()
	}
	p.r.Cleanup(stop)
	return stop
}

// parkDuringDrill leaves a message of each session parked, and the entity healthy.
func (p *process) parkDuringDrill(sessions ...string) {
	require.NoError(p.r, p.FailOver("orders"))
	p.send(sessions...)
	require.NoError(p.r, p.FailBack("orders"))
}

func (p *process) status() pairedns.OrderStatus { return p.Status().Ordered[0] }

func (p *process) lost() []pairedns.Event {
	rig.Pass(0)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.losses
}

// requireOneLoss checks that there has been one episode, whose cause has the text.
func (p *process) requireOneLoss(text string) {
	p.r.Helper()
	require.Len(p.r, p.lost(), 1)
	require.Equal(p.r, "orders", p.lost()[0].Entity)
	require.ErrorContains(p.r, p.lost()[0].Cause, text)
	require.EqualValues(p.r, 1, p.status().Losses)
}

// requireOrder waits for the backlog to drain, and checks that all of the process's messages came in order.
func (p *process) requireOrder() {
	p.r.Helper()
	p.r.Drained()
	p.requireOrderSoFar()
}

func (p *process) requireOrderSoFar() {
	p.r.Helper()
	arrived, overtaken := audit(p.r)
	require.Zero(p.r, overtaken, "messages were overtaken")
	require.Equal(p.r, p.sent, arrived)
	require.Empty(p.r, p.lost())
}

// audit counts the first copies on the primary, and those among them that a later message has passed.
func audit(r *rig.Rig) (arrived, overtaken int) {
	seen, latest := map[string]bool{}, map[string]string{}
	for _, body := range r.Arrived("orders") {
		session, _, _ := strings.Cut(body, " ")
		if !seen[body] && body < latest[session] {
			overtaken++
		}
		seen[body], latest[session] = true, max(latest[session], body)
	}
	return len(seen), overtaken
}

func sessions(count int) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprint("s", i))
	}
	return names
}

// syphon starts a process that only runs the syphon, and knows of no ordered entity.
func syphon(r *rig.Rig, queues int) *pairedns.Sender {
	return r.Pair(rig.Options{BacklogQueueCount: queues, EnableSyphon: true, PingPrimaryInterval: time.Second})
}

// awaitDrain waits until a syphon is well under way.
func awaitDrain(s *pairedns.Sender) {
	for s.Status().Syphon.Delivered < 10 || s.Status().Syphon.Held == 0 {
		rig.Pass(time.Millisecond)
	}
}

func crash(s *pairedns.Sender) {
	ctx, cut := context.WithCancel(context.Background())
	cut()
	_ = s.Close(ctx) // which reports that it ran out of time
}

// awaitReturn waits until the process follows the backlog no more.
func (p *process) awaitReturn(limit time.Duration) {
	p.r.Helper()
	begun := time.Now()
	for p.status().Following {
		require.Less(p.r, time.Since(begun), limit, "it still follows: %+v", p.status())
		rig.Pass(100 * time.Millisecond)
	}
	p.r.Logf("it returned after %s", time.Since(begun))
}

// restart crashes a process, and starts one that goes on with its messages.
func restart(earlier *process) *process {
	crash(earlier.Sender)
	p := start(earlier.r, rig.Options{})
	p.sent = earlier.sent
	return p
}
