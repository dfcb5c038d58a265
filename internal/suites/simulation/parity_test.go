package simulation

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

var parityRuns = flag.Int("parity", 24, "how many random stories to run on both the SDK and a pair")

// A story is a seeded run of calls and faults, told once to the plain SDK and once to a pair with
// default options. Each call has a slot of its own, so that both meet the same faults at the same times.
type story struct {
	latency, dialTime time.Duration
	secondaryAtStart  *spell
	slots             []slot
}

type slot struct {
	primary, secondary *spell
	gap                time.Duration // from the faults' start to the call
	deadline           time.Duration
	size               int
	schedule           bool
}

// A spell is a fault that lasts a while.
type spell struct {
	name    string
	entity  string
	fault   fakebus.Fault
	lasting time.Duration
}

const (
	parityQueue = "orders"
	// slotTime holds a fault and a call. It is no multiple of the ping interval, so calls meet
	// entities that are still failed over as well as those that are back.
	slotTime = 50 * time.Second
)

func (s *spell) String() string {
	if s == nil {
		return "nothing"
	}
	return fmt.Sprintf("%s at %q for %s", s.name, s.entity, s.lasting)
}

func newSpell(r *rand.Rand, entity string) *spell {
	s := pick(r,
		spell{name: "refusal", fault: fakebus.Fault{Refuse: true}},
		spell{name: "silence", fault: fakebus.Fault{Silent: true}},
		spell{name: "internal error", entity: entity, fault: fakebus.Fault{Error: amqp.ErrCondInternalError, OnSend: r.IntN(2) == 0}},
		spell{name: "timeout", entity: entity, fault: fakebus.Fault{Error: "com.microsoft:timeout", OnSend: true}},
		spell{name: "disabled", entity: entity, fault: fakebus.Fault{Error: "com.microsoft:entity-disabled"}},
		spell{name: "throttling", entity: entity, fault: fakebus.Fault{Error: "com.microsoft:server-busy", Description: "Please wait 2 seconds and try again."}},
		spell{name: "forced close", entity: entity, fault: fakebus.Fault{Error: amqp.ErrCondConnectionForced, Closes: fakebus.Connection}},
		spell{name: "closing", entity: entity, fault: fakebus.Fault{Error: amqp.ErrCondNotAllowed, Closes: pick(r, fakebus.Link, fakebus.Session, fakebus.Connection)}},
	)
	// The SDK's first retry comes 3.2 to 5.2 s after a failure, at random. No fault ends within
	// that, or later and before a deadline, as luck alone would then decide who gets through.
	s.lasting = pick(r, upTo(r, time.Second), upTo(r, time.Second), slotTime-time.Second)
	return &s
}

func newStory(seed uint64) story {
	r := rand.New(rand.NewPCG(seed, 0))
	sometimes := func(entity string) *spell { return pick(r, nil, newSpell(r, entity)) }
	s := story{latency: pick(r, 0, 2*time.Millisecond, 20*time.Millisecond), dialTime: pick(r, 0, 0, 300*time.Millisecond), secondaryAtStart: sometimes("")}
	for range 8 {
		s.slots = append(s.slots, slot{
			primary: sometimes(parityQueue), secondary: sometimes(""), gap: pick(r, 0, 0, 2*time.Second),
			deadline: pick(r, 8*time.Second, 15*time.Second, 40*time.Second), size: pick(r, 1, 1000, 200_000), schedule: r.IntN(5) == 0,
		})
	}
	return s
}

func TestWhereverTheSDKGetsAMessageThroughThePairDoes(t *testing.T) {
	var bySDK, byPair, calls int
	for seed := *firstSeed; seed < *firstSeed+uint64(*parityRuns); seed++ {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			s := newStory(seed)
			var sdk, pair []error
			synctest.Test(t, func(t *testing.T) { sdk = s.tell(t, false) })
			synctest.Test(t, func(t *testing.T) { pair = s.tell(t, true) })
			for i, slot := range s.slots {
				if calls++; pair[i] == nil {
					byPair++
				}
				if sdk[i] == nil {
					bySDK++
					require.NoError(t, pair[i], "call %d (schedule: %t, deadline %s, %s after the faults began); primary: %s; secondary: %s",
						i, slot.schedule, slot.deadline, slot.gap, slot.primary, slot.secondary)
				}
			}
		})
	}
	t.Logf("of %d calls the SDK got %d through, and the pair %d", calls, bySDK, byPair)
	if calls >= 80 && !t.Failed() {
		require.Less(t, calls/4, bySDK, "the stories must leave something to compare")
		require.Less(t, bySDK, byPair, "the stories must bite")
	}
}

// A stage is where a story is told.
type stage struct {
	story
	t                  *testing.T
	primary, secondary *fakebus.Namespace
	spells             sync.WaitGroup
}

type paritySender interface {
	SendMessage(context.Context, *azservicebus.Message, *azservicebus.SendMessageOptions) error
	ScheduleMessages(context.Context, []*azservicebus.Message, time.Time, *azservicebus.ScheduleMessagesOptions) ([]int64, error)
}

// tell returns each call's result, having checked that every message acknowledged has arrived.
func (s story) tell(t *testing.T, paired bool) (results []error) {
	g := &stage{story: s, t: t, primary: fakebus.New("primary", nil), secondary: fakebus.New("secondary", nil)}
	defer g.primary.Close()
	defer g.secondary.Close()
	defer g.spells.Wait()
	g.primary.CreateQueue(parityQueue, nil)
	g.primary.SetLatency(s.latency)
	g.secondary.SetLatency(s.latency)
	g.cast(g.secondary, s.secondaryAtStart)
	sender, stop := g.start(paired)
	defer stop()
	g.spells.Wait()

	for i, slot := range s.slots {
		over := time.After(slotTime)
		g.cast(g.primary, slot.primary)
		g.cast(g.secondary, slot.secondary)
		time.Sleep(slot.gap)
		results = append(results, slot.call(t.Context(), sender, fmt.Sprint(i)))
		<-over
	}

	if paired {
		syphon := g.pair(true)
		defer func() { require.NoError(t, syphon.Close(t.Context())) }()
		time.Sleep(5 * time.Minute)
	}
	arrived := g.primary.Messages(parityQueue)
	for i, err := range results {
		found := slices.ContainsFunc(arrived, func(m *amqp.Message) bool { return m.Properties.MessageID == fmt.Sprint(i) })
		require.True(t, found || err != nil, "message %d was acknowledged and never arrived", i)
	}
	return results
}

func (s slot) call(ctx context.Context, sender paritySender, id string) error {
	ctx, cancel := context.WithTimeout(ctx, s.deadline)
	defer cancel()
	m := &azservicebus.Message{MessageID: &id, Body: make([]byte, s.size)}
	if !s.schedule {
		return sender.SendMessage(ctx, m, nil)
	}
	_, err := sender.ScheduleMessages(ctx, []*azservicebus.Message{m}, time.Now(), nil)
	return err
}

func (g *stage) cast(ns *fakebus.Namespace, s *spell) {
	if s != nil {
		ns.Break(s.entity, s.fault)
		g.spells.Go(func() {
			time.Sleep(s.lasting)
			ns.Mend(s.entity)
		})
	}
}

func (g *stage) clientOptions(ns *fakebus.Namespace) *azservicebus.ClientOptions {
	return &azservicebus.ClientOptions{NewWebSocketConn: func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
		select {
		case <-time.After(g.dialTime):
		case <-ctx.Done():
		}
		return ns.Dial(ctx)
	}}
}

func (g *stage) pair(syphon bool) *pairedns.Sender {
	factory := func(ns *fakebus.Namespace) *pairedns.Factory {
		f, err := pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), &pairedns.FactoryOptions{Client: g.clientOptions(ns), Admin: ns.AdminOptions()})
		require.NoError(g.t, err)
		return f
	}
	s, err := pairedns.PairNamespace(g.t.Context(), factory(g.primary), pairedns.SendAvailabilityOptions{
		Secondary: factory(g.secondary), EnableSyphon: syphon, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(g.t, err, "the secondary had %s", g.secondaryAtStart)
	return s
}

func (g *stage) start(paired bool) (sender paritySender, stop func()) {
	if paired {
		s := g.pair(false)
		sender, err := s.Entity(parityQueue)
		require.NoError(g.t, err)
		return sender, func() { require.NoError(g.t, s.Close(g.t.Context())) }
	}
	client, err := azservicebus.NewClientFromConnectionString(g.primary.ConnectionString(), g.clientOptions(g.primary))
	require.NoError(g.t, err)
	sender, err = client.NewSender(parityQueue, nil)
	require.NoError(g.t, err)
	return sender, func() {
		g.primary.Close() // the SDK's Close would wait on a silent peer
		_ = client.Close(g.t.Context())
	}
}
