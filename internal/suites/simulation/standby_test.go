package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const standbyLock = 20 * time.Second

// standbys are the entities that both namespaces have, each with the path that is read.
var standbys = []standbyEntity{{"orders", ""}, {"events", "audit"}}

// unsoundStandby is a topic whose standby lacks the subscription. Nobody receives from it.
var unsoundStandby = standbyEntity{"news", "audit"}

type standbyEntity struct{ name, subscription string }

func (e standbyEntity) path() string {
	if e.subscription == "" {
		return e.name
	}
	return e.name + "/Subscriptions/" + e.subscription
}

func TestEveryAcknowledgedMessageIsReceivedAndNoneStranded(t *testing.T) {
	eachSchedule(t, []string{"primary", "secondary", "parked", "crashes", "given back", "redelivered", "pings", "to a topic with an unsound standby"}, simulateStandbys)
}

// A standbyWorld is one schedule's namespaces, and what was sent to them and received.
type standbyWorld struct {
	t                  *testing.T
	primary, secondary *fakebus.Namespace

	mu           sync.Mutex
	sent         map[string]standbyEntry // by Subject
	handled      map[string]bool
	acknowledged []string
	total        map[string]int
}

type standbyEntry struct {
	entity  standbyEntity
	message *azservicebus.Message
}

func (w *standbyWorld) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

func simulateStandbys(t *testing.T, seed uint64, total map[string]int) {
	stream := uint64(0)
	dice := func() *rand.Rand {
		stream++
		return rand.New(rand.NewPCG(seed, stream))
	}
	w := &standbyWorld{t: t, sent: map[string]standbyEntry{}, handled: map[string]bool{}, total: total}
	w.primary, w.secondary = standbyNamespace("primary", dice()), standbyNamespace("secondary", dice())
	defer w.primary.Close()
	defer w.secondary.Close()
	backlog := names.Backlog("primary", 1)[0]
	w.secondary.CreateQueue(backlog, &fakebus.QueueOptions{LockDuration: standbyLock, MaxDeliveryCount: 1 << 30})
	w.primary.CreateSubscription(unsoundStandby.name, unsoundStandby.subscription, nil)
	w.secondary.CreateSubscription(unsoundStandby.name, "other", nil)

	ctx, cancel := context.WithTimeout(t.Context(), storm)
	defer cancel()
	var actors sync.WaitGroup
	act := func(actor func(*rand.Rand)) {
		r := dice()
		actors.Go(func() { actor(r) })
	}
	for _, ns := range []*fakebus.Namespace{w.primary, w.secondary} {
		act(func(r *rand.Rand) {
			strike(ctx, r, ns, []string{"orders", "events", "events/Subscriptions/audit", "news"})
		})
		act(func(r *rand.Rand) { misbehave(ctx, r, ns) })
	}
	for _, entity := range standbys {
		act(func(r *rand.Rand) { w.keepSending(ctx, r, entity) })
		act(func(r *rand.Rand) { w.keepReceiving(ctx, r, entity) })
	}
	act(func(r *rand.Rand) { w.keepSending(ctx, r, unsoundStandby) })
	// These two last, so that they have to recover from whatever the storm did to their connections.
	calmed, stop := context.WithCancel(t.Context())
	var survivors sync.WaitGroup
	defer survivors.Wait()
	defer stop()
	for _, entity := range standbys {
		r := dice()
		survivors.Go(func() { w.receive(calmed, r, entity, false) })
	}
	actors.Wait()

	time.Sleep(calm)
	syphon := w.pair(dice(), newFactory(t, w.primary), true)
	defer func() { assert.NoError(t, syphon.Close(t.Context())) }()
	patience, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
	defer cancel()
	w.locked(func() { total["parked"] += w.secondary.Counts(backlog).Sent })
	require.NoError(t, w.secondary.WaitDepth(patience, backlog, 0), "the backlog never drained")
	for _, ns := range []*fakebus.Namespace{w.primary, w.secondary} {
		for _, entity := range standbys {
			require.NoError(t, ns.WaitDepth(patience, entity.path(), 0), "messages are stranded in %s on %s", entity.path(), ns.Host())
			require.Empty(t, ns.DeadLetters(entity.path()))
		}
	}
	stop()
	survivors.Wait()
	for _, m := range w.primary.Messages(unsoundStandby.path()) {
		if m.Properties.Subject != nil { // or else it is a ping
			w.handled[*m.Properties.Subject] = true
			total["to a topic with an unsound standby"]++
		}
	}
	for _, subject := range w.acknowledged {
		require.True(t, w.handled[subject], "%s for %s was acknowledged and never handled", subject, w.sent[subject].entity.name)
	}
	total["acknowledged"] += len(w.acknowledged)
	total["pings"] += w.primary.Counts("").Pings
	total["given back"] += w.primary.Counts("orders").Abandoned + w.secondary.Counts("orders").Abandoned
}

func standbyNamespace(name string, r *rand.Rand) *fakebus.Namespace {
	ns := fakebus.New(name, &fakebus.Options{DeliverPings: true, Credits: pick(r, fakebus.StrictCredits, fakebus.OverdrawnCredits)})
	options := &fakebus.QueueOptions{LockDuration: standbyLock, MaxDeliveryCount: 1 << 30} // crashes use deliveries up
	ns.CreateQueue("orders", options)
	ns.CreateSubscription("events", "audit", options)
	return ns
}

// misbehave gives a namespace, for a while at a time, the bad manners that concern a receiver.
func misbehave(ctx context.Context, r *rand.Rand, ns *fakebus.Namespace) {
	for sleep(ctx, upTo(r, time.Minute)) {
		ns.SetManners(pick(r, fakebus.Manners{IgnoreDrains: true}, fakebus.Manners{ThrottleSettlements: true}, fakebus.Manners{StallReceivers: true}))
		sleep(ctx, upTo(r, 20*time.Second))
		ns.SetManners(fakebus.Manners{})
	}
}

func (w *standbyWorld) pair(r *rand.Rand, primary *pairedns.Factory, syphon bool) *pairedns.Sender {
	s, err := pairedns.PairNamespace(w.t.Context(), primary, pairedns.SendAvailabilityOptions{
		Secondary: newFactory(w.t, w.secondary), StandbyEntities: []string{"orders", "events", unsoundStandby.name},
		BacklogQueueCount: 1, SkipProvisioning: true, EnableSyphon: syphon, AttemptTimeout: attemptTimeout,
		PingPrimaryInterval: pick(r, time.Second, 5*time.Second), ParkAfter: pick(r, 0, 300*time.Millisecond),
	})
	require.NoError(w.t, err)
	return s
}

// keepSending starts one sending process after another, whatever state the namespaces are in.
func (w *standbyWorld) keepSending(ctx context.Context, r *rand.Rand, entity standbyEntity) {
	for ctx.Err() == nil {
		life, end := context.WithTimeout(ctx, upTo(r, time.Minute))
		w.send(life, r, entity)
		end()
	}
}

// A witness is a management client's transport, and sees whether any call has been answered.
type witness struct {
	policy.Transporter
	answered atomic.Bool
}

func (w *witness) Do(request *http.Request) (*http.Response, error) {
	response, err := w.Transporter.Do(request)
	if err == nil {
		w.answered.Store(true)
	}
	return response, err
}

// send runs one process until ctx ends.
func (w *standbyWorld) send(ctx context.Context, r *rand.Rand, entity standbyEntity) {
	options := rig.FactoryOptions(w.primary)
	witness := &witness{Transporter: options.Admin.Transport}
	options.Admin.Transport = witness
	primary, err := pairedns.NewFactoryFromConnectionString(w.primary.ConnectionString(), options)
	require.NoError(w.t, err)
	s := w.pair(r, primary, false)
	defer func() { assert.NoError(w.t, s.Close(w.t.Context())) }()
	for sleep(ctx, upTo(r, 3*time.Second)) {
		for range pick(r, 1, 1, 1, 10) {
			m := invent(r, entity.name)
			w.locked(func() { w.sent[*m.Subject] = standbyEntry{entity, m} })
			deadline, cancel := context.WithTimeout(w.t.Context(), pick(r, 100*time.Millisecond, 5*time.Second, 20*time.Second))
			promised := entity != unsoundStandby || witness.answered.Load() // the exception of an unreachable primary
			if s.Send(deadline, entity.name, m) == nil && promised {
				w.locked(func() { w.acknowledged = append(w.acknowledged, *m.Subject) })
			}
			cancel()
		}
	}
}

// keepReceiving starts one receiving process after another.
func (w *standbyWorld) keepReceiving(ctx context.Context, r *rand.Rand, entity standbyEntity) {
	for sleep(ctx, upTo(r, 10*time.Second)) {
		life, cancel := context.WithTimeout(ctx, upTo(r, 40*time.Second))
		w.receive(life, r, entity, r.IntN(4) > 0)
		cancel()
	}
}

// receive runs one process until ctx ends. One that crashes cuts its connections, and drops the
// messages that it had not got to.
func (w *standbyWorld) receive(ctx context.Context, r *rand.Rand, entity standbyEntity, crashes bool) {
	primary, secondary := newFactory(w.t, w.primary), newFactory(w.t, w.secondary)
	options := &azservicebus.ReceiverOptions{}
	if !crashes && r.IntN(2) == 0 { // a crash would lose what it had been handed
		options.ReceiveMode = azservicebus.ReceiveModeReceiveAndDelete
	}
	receiver, err := pairedns.NewReceiverForQueue(primary, secondary, entity.name, options)
	if entity.subscription != "" {
		receiver, err = pairedns.NewReceiverForSubscription(primary, secondary, entity.name, entity.subscription, options)
	}
	require.NoError(w.t, err)
	if crashes {
		context.AfterFunc(ctx, func() {
			primary.Fault(errors.New("a crash"))
			secondary.Fault(errors.New("a crash"))
		})
	}
	for ctx.Err() == nil {
		call, cancel := context.WithTimeout(ctx, pick(r, 10*time.Millisecond, time.Second, time.Minute))
		messages, _ := receiver.ReceiveMessages(call, pick(r, 1, 10, 100), nil) // both sides are down at times
		deadline, _ := call.Deadline()
		assert.False(w.t, time.Now().After(deadline), "a call outlasted its deadline")
		cancel()
		for _, m := range messages {
			assert.False(w.t, m.LockedUntil != nil && m.LockedUntil.Before(time.Now()), "a message was handed over after its lock had run out")
		}
		for _, m := range messages {
			if !sleep(ctx, upTo(r, 100*time.Millisecond)) && crashes {
				w.locked(func() { w.total["crashes"]++ })
				break
			}
			w.handle(entity, receiver.SideOf(m), m)
			if options.ReceiveMode == azservicebus.ReceiveModePeekLock {
				_ = receiver.CompleteMessage(w.t.Context(), m, nil) // if that fails, the message comes again
			}
		}
		sleep(ctx, pick(r, 0, 0, 0, upTo(r, 3*time.Second)))
	}
	assert.NoError(w.t, errors.Join(receiver.Close(w.t.Context()), primary.Close(w.t.Context()), secondary.Close(w.t.Context())))
}

func (w *standbyWorld) handle(entity standbyEntity, side pairedns.Side, m *azservicebus.ReceivedMessage) {
	w.locked(func() {
		if !assert.NotNil(w.t, m.Subject, "a ping was handed over") {
			return
		}
		sent := w.sent[*m.Subject]
		if assert.Equal(w.t, entity, sent.entity) {
			assert.Equal(w.t, string(sent.message.Body), string(m.Body))
			assert.Equal(w.t, sent.message.SessionID, m.SessionID)
			assert.Equal(w.t, sent.message.ApplicationProperties, m.ApplicationProperties)
		}
		if w.total[string(side)]++; m.DeliveryCount > 1 {
			w.total["redelivered"]++
		}
		w.handled[*m.Subject] = true
	})
}
