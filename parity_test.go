package pairedns_test

import (
	"cmp"
	"context"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
)

// Wherever the plain SDK gets a message through, a pair with default options must. Each case here
// runs on both. A message is through once its call has returned nil and it is on the primary,
// where a syphon may have carried it.

// A contender is what the SDK's sender and the pair's have in common.
type contender interface {
	SendMessage(context.Context, *msg, *azservicebus.SendMessageOptions) error
	ScheduleMessages(context.Context, []*msg, time.Time, *azservicebus.ScheduleMessagesOptions) ([]int64, error)
	CancelScheduledMessages(context.Context, []int64, *azservicebus.CancelScheduledMessagesOptions) error
}

type parityCase struct {
	namespaces *fakebus.Options
	// How both namespaces are reached. By default, in memory with a connection string.
	dial       func(*fakebus.Namespace) dialFunc
	credential func(*fakebus.Namespace) azcore.TokenCredential
	paste      func(string) string
	entity     string // as the application spells "orders"

	setUp    func(r *rig)              // before the application starts
	story    func(r *rig, c contender) // before the call
	deadline time.Duration             // of the call; defaults to an hour
	message  msg
	schedule bool
	pairOnly bool // the SDK does not get this one through
}

// breakFor gives a fault that mends by itself.
func (r *rig) breakFor(ns *fakebus.Namespace, entity string, f fault, lasting time.Duration) {
	ns.Break(entity, f)
	timer := time.AfterFunc(lasting, func() { ns.Mend(entity) })
	r.Cleanup(func() { timer.Stop() })
}

// meanwhile sends a message whose fate does not matter.
func (r *rig) meanwhile(c contender) {
	_ = c.SendMessage(r.within(time.Second/2), text("meanwhile"), nil)
}

func primaryBlip(entity string, f fault) func(*rig, contender) {
	return func(r *rig, c contender) {
		r.meanwhile(c)
		r.breakFor(r.primary, entity, f, time.Second)
	}
}

func afterACut(r *rig, c contender) {
	r.breakFor(r.primary, "", refuse, time.Second)
	r.meanwhile(c)
}

func secondaryHas(f fault) func(*rig) { return func(r *rig) { r.secondary.Break("", f) } }

func slowCredentialOf(takes time.Duration, caches bool) func(*fakebus.Namespace) azcore.TokenCredential {
	return func(ns *fakebus.Namespace) azcore.TokenCredential {
		return &slowCredential{TokenCredential: ns.Credential(), takes: takes, caches: caches}
	}
}

func parityCases() map[string]parityCase {
	premium := &fakebus.Options{Tier: fakebus.Premium}
	closing := fault{Error: amqp.ErrCondNotAllowed, Closes: fakebus.Connection, Times: 1}
	twoSeconds := fault{Error: busy.Error, Description: "Error code : 50009. Please wait 2 seconds and try again.", OnSend: true}
	return map[string]parityCase{
		"nothing is wrong": {},

		"start-up/the secondary refuses":   {setUp: secondaryHas(refuse)},
		"start-up/the secondary is silent": {setUp: secondaryHas(silent)},
		"start-up/the secondary answers 503": {setUp: func(r *rig) {
			r.secondary.InterceptAdmin(func(string, string) int { return http.StatusServiceUnavailable })
		}},

		"slow/a credential that caches":   {credential: slowCredentialOf(12*time.Second, true)},
		"slow/a credential that does not": {credential: slowCredentialOf(12*time.Second, false)},
		"slow/a credential of 45 s":       {credential: slowCredentialOf(45*time.Second, true)},
		"slow/dials of 12 s":              {dial: func(ns *fakebus.Namespace) dialFunc { return slowDial(ns, 12*time.Second) }},
		"slow/dials of 25 s":              {dial: func(ns *fakebus.Namespace) dialFunc { return slowDial(ns, 25*time.Second) }},
		"slow/round trips of 2 s":         {setUp: func(r *rig) { r.latency(2 * time.Second) }},
		"slow/a large message":            {namespaces: premium, dial: trickling, message: msg{Body: make([]byte, 400_000)}},
		"slow/a large message, buffered": {message: msg{Body: make([]byte, 200_000)}, dial: func(ns *fakebus.Namespace) dialFunc {
			return func(ctx context.Context) (net.Conn, error) {
				conn, err := ns.Dial(ctx)
				return narrowConn{conn, new(time.Now())}, err
			}
		}},

		"option/a connection that ends with its dial's context": {dial: func(ns *fakebus.Namespace) dialFunc {
			return func(ctx context.Context) (net.Conn, error) {
				conn, err := ns.Dial(ctx)
				if err == nil {
					context.AfterFunc(ctx, func() { _ = conn.Close() })
				}
				return conn, err
			}
		}},

		"probe/pings fail and the secondary goes down": {story: func(r *rig, c contender) {
			afterACut(r, c)
			pass(time.Second)
			r.primary.Break("orders", fault{Error: internal.Error, Match: func(m *amqp.Message) bool { return len(m.GetData()) == 0 }})
			r.secondary.Break("", refuse)
			pass(time.Hour)
		}},

		"passing/a closing connection":  {pairOnly: true, story: func(r *rig, _ contender) { r.primary.Break("orders", closing) }},
		"passing/a dropped connection":  {story: func(r *rig, c contender) { r.meanwhile(c); r.primary.DropConnections() }},
		"passing/a frozen connection":   {story: func(r *rig, c contender) { r.meanwhile(c); r.primary.FreezeConnections() }},
		"passing/a detached link":       {story: func(r *rig, c contender) { r.meanwhile(c); r.primary.DetachLinks("") }},
		"passing/an idle day":           {story: func(r *rig, c contender) { r.meanwhile(c); pass(24 * time.Hour) }},
		"passing/internal errors":       {story: primaryBlip("orders", internal)},
		"passing/the service's timeout": {story: primaryBlip("orders", fault{Error: "com.microsoft:timeout"})},

		"no secondary/a cut":             {setUp: secondaryHas(refuse), story: primaryBlip("", refuse)},
		"no secondary/internal errors":   {setUp: secondaryHas(silent), story: primaryBlip("orders", internal)},
		"no secondary/an earlier outage": {setUp: secondaryHas(refuse), story: afterACut, deadline: 10 * time.Second},
		"no secondary/it falls silent": {deadline: 8 * time.Second, story: func(r *rig, c contender) {
			afterACut(r, c)
			pass(time.Second)
			r.secondary.Break("", silent)
		}},

		"no secondary/the entity was disabled": {deadline: 8 * time.Second, story: func(r *rig, c contender) {
			r.breakFor(r.primary, "orders", disabled, time.Second)
			r.meanwhile(c)
			pass(2 * time.Second)
			r.secondary.Break("", silent)
		}},

		"scheduling/while disabled": {schedule: true, story: primaryBlip("orders", onSend(disabled)), deadline: 10 * time.Second},
		"scheduling/during a cut":   {schedule: true, story: primaryBlip("", refuse), deadline: 10 * time.Second},
		"scheduling/after a cut":    {schedule: true, story: afterACut, deadline: 10 * time.Second},

		"throttling/two seconds":             {story: primaryBlip("orders", twoSeconds), deadline: 6 * time.Second},
		"throttling/two seconds, scheduling": {story: primaryBlip("orders", twoSeconds), deadline: 6 * time.Second, schedule: true},

		"backlog/a queue that drops what expires": {story: primaryBlip("", refuse), setUp: func(r *rig) {
			for _, queue := range names.Backlog("primary", names.DefaultBacklogCount-1) {
				r.secondary.CreateQueue(queue, &fakebus.QueueOptions{DefaultTTL: time.Minute})
			}
		}},
		"backlog/2 MB between Premium namespaces": {
			namespaces: premium, message: msg{Body: make([]byte, 2<<20)}, story: primaryBlip("", refuse),
			setUp: func(r *rig) { r.primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20}) },
		},
		"backlog/no room for the aliases": {story: primaryBlip("", refuse), message: msg{Body: make([]byte, 256<<10-80)}},

		"limits/properties near 64 KB": {message: msg{
			Subject: new(strings.Repeat("s", 5000)), ApplicationProperties: map[string]any{"a": make([]byte, 30_000), "b": make([]byte, 30_000)},
		}},
		"limits/a limit that has been raised": {namespaces: premium, message: msg{Body: make([]byte, 2<<20)}, story: func(r *rig, c contender) {
			r.meanwhile(c)
			r.primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
			pass(time.Hour)
		}},

		"pasted/an EntityPath":   {paste: func(s string) string { return s + ";EntityPath=orders" }},
		"pasted/a TransportType": {paste: func(s string) string { return s + ";TransportType=Amqp" }},
		"pasted/a leading slash": {entity: "/orders"},
		"pasted/JSON":            {pairOnly: true, paste: func(s string) string { return `"` + s + `",` }},
		"pasted/a URL":           {pairOnly: true, entity: "sb://primary.servicebus.invalid/orders"},
		"pasted/another case":    {entity: "ORDERS"},
	}
}

func TestWhereverTheSDKGetsAMessageThroughThePairDoes(t *testing.T) {
	for name, c := range parityCases() {
		if !c.pairOnly {
			t.Run(name+"/SDK", func(t *testing.T) { bubbleWith(t, c.namespaces, c.namespaces, func(r *rig) { c.run(r, c.sdk) }) })
		}
		t.Run(name+"/pair", func(t *testing.T) { bubbleWith(t, c.namespaces, c.namespaces, func(r *rig) { c.run(r, c.pair) }) })
	}
}

func (c parityCase) run(r *rig, start func(*rig) contender) {
	if c.setUp != nil {
		c.setUp(r)
	}
	var sender contender
	require.LessOrEqual(r, took(func() { sender = start(r) }), attemptTimeout, "starting")
	if c.story != nil {
		c.story(r, sender)
	}
	m, ctx := c.message, r.within(cmp.Or(c.deadline, time.Hour))
	if m.MessageID = new("the one"); m.Body == nil {
		m.Body = []byte("x")
	}
	if c.schedule {
		numbers, err := sender.ScheduleMessages(ctx, []*msg{text("cancelled"), &m}, time.Now().Add(time.Minute), nil)
		require.NoError(r, err)
		require.NoError(r, sender.CancelScheduledMessages(ctx, numbers[:1], nil))
	} else {
		require.NoError(r, sender.SendMessage(ctx, &m, nil))
	}

	pass(5 * time.Minute)
	if len(r.parked()) > 0 {
		r.secondary.Mend("")
		r.pairWith(c.factory(r, r.primary), options{Secondary: c.factory(r, r.secondary), EnableSyphon: true})
		r.drained()
	}
	var arrived []any
	for _, got := range r.primary.Messages("orders") {
		if got.Properties != nil {
			arrived = append(arrived, got.Properties.MessageID)
		}
	}
	require.Contains(r, arrived, *m.MessageID)
}

func (c parityCase) options(ns *fakebus.Namespace) *pairedns.FactoryOptions {
	if c.dial == nil {
		return factoryOptions(ns)
	}
	return optionsDialling(ns, c.dial(ns))
}

func (c parityCase) connectionString(ns *fakebus.Namespace) string {
	if c.paste == nil {
		return ns.ConnectionString()
	}
	return c.paste(ns.ConnectionString())
}

func (c parityCase) factory(r *rig, ns *fakebus.Namespace) *pairedns.Factory {
	if c.credential != nil {
		return r.own(pairedns.NewFactory(ns.Host(), c.credential(ns), c.options(ns)))
	}
	return r.own(pairedns.NewFactoryFromConnectionString(c.connectionString(ns), c.options(ns)))
}

func (c parityCase) pair(r *rig) contender {
	return r.entity(r.pairWith(c.factory(r, r.primary), options{Secondary: c.factory(r, r.secondary)}), cmp.Or(c.entity, "orders"))
}

func (c parityCase) sdk(r *rig) contender {
	client, err := azservicebus.NewClientFromConnectionString(c.connectionString(r.primary), c.options(r.primary).Client)
	if c.credential != nil {
		client, err = azservicebus.NewClient(r.primary.Host(), c.credential(r.primary), c.options(r.primary).Client)
	}
	require.NoError(r, err)
	r.Cleanup(func() {
		r.primary.Close() // the SDK's Close would wait on a slow or silent peer
		_ = client.Close(context.Background())
		pass(time.Minute) // and leaves writes behind in a slow connection
	})
	sender, err := client.NewSender(cmp.Or(c.entity, "orders"), nil)
	require.NoError(r, err)
	return sender
}
