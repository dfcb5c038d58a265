package sending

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
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// A contender is what the SDK's sender and the pair's have in common.
type contender interface {
	SendMessage(context.Context, *rig.Message, *azservicebus.SendMessageOptions) error
	ScheduleMessages(context.Context, []*rig.Message, time.Time, *azservicebus.ScheduleMessagesOptions) ([]int64, error)
	CancelScheduledMessages(context.Context, []int64, *azservicebus.CancelScheduledMessagesOptions) error
}

type parityCase struct {
	namespaces *fakebus.Options
	// How both namespaces are reached. By default, in memory with a connection string.
	dial       func(*fakebus.Namespace) rig.DialFunc
	credential func(*fakebus.Namespace) azcore.TokenCredential
	paste      func(string) string
	entity     string // as the application spells "orders"

	setUp    func(r *rig.Rig)              // before the application starts
	story    func(r *rig.Rig, c contender) // before the call
	deadline time.Duration                 // of the call; defaults to an hour
	message  rig.Message
	schedule bool
	pairOnly bool // the SDK does not get this one through
}

// breakFor gives a fault that mends by itself.
func breakFor(r *rig.Rig, ns *fakebus.Namespace, entity string, f rig.Fault, lasting time.Duration) {
	ns.Break(entity, f)
	timer := time.AfterFunc(lasting, func() { ns.Mend(entity) })
	r.Cleanup(func() { timer.Stop() })
}

// meanwhile sends a message whose fate does not matter.
func meanwhile(r *rig.Rig, c contender) {
	_ = c.SendMessage(r.Within(time.Second/2), rig.Text("meanwhile"), nil)
}

func primaryBlip(entity string, f rig.Fault) func(*rig.Rig, contender) {
	return func(r *rig.Rig, c contender) {
		meanwhile(r, c)
		breakFor(r, r.Primary, entity, f, time.Second)
	}
}

func afterACut(r *rig.Rig, c contender) {
	breakFor(r, r.Primary, "", rig.Refuse, time.Second)
	meanwhile(r, c)
}

func secondaryHas(f rig.Fault) func(*rig.Rig) { return func(r *rig.Rig) { r.Secondary.Break("", f) } }

func slowCredentialOf(takes time.Duration, caches bool) func(*fakebus.Namespace) azcore.TokenCredential {
	return func(ns *fakebus.Namespace) azcore.TokenCredential {
		return &slowCredential{TokenCredential: ns.Credential(), takes: takes, caches: caches}
	}
}

func parityCases() map[string]parityCase {
	premium := &fakebus.Options{Tier: fakebus.Premium}
	closing := rig.Fault{Error: amqp.ErrCondNotAllowed, Closes: fakebus.Connection, Times: 1}
	twoSeconds := rig.Fault{Error: rig.Busy.Error, Description: "Error code : 50009. Please wait 2 seconds and try again.", OnSend: true}
	return map[string]parityCase{
		"nothing is wrong": {},

		"start-up/the secondary refuses":   {setUp: secondaryHas(rig.Refuse)},
		"start-up/the secondary is silent": {setUp: secondaryHas(rig.Silent)},
		"start-up/the secondary answers 503": {setUp: func(r *rig.Rig) {
			r.Secondary.InterceptAdmin(func(string, string) int { return http.StatusServiceUnavailable })
		}},

		"slow/a credential that caches":   {credential: slowCredentialOf(12*time.Second, true)},
		"slow/a credential that does not": {credential: slowCredentialOf(12*time.Second, false)},
		"slow/a credential of 45 s":       {credential: slowCredentialOf(45*time.Second, true)},
		"slow/dials of 12 s":              {dial: func(ns *fakebus.Namespace) rig.DialFunc { return slowDial(ns, 12*time.Second) }},
		"slow/dials of 25 s":              {dial: func(ns *fakebus.Namespace) rig.DialFunc { return slowDial(ns, 25*time.Second) }},
		"slow/round trips of 2 s":         {setUp: func(r *rig.Rig) { r.Latency(2 * time.Second) }},
		"slow/a large message":            {namespaces: premium, dial: trickling, message: rig.Message{Body: make([]byte, 400_000)}},
		"slow/a large message, buffered": {message: rig.Message{Body: make([]byte, 200_000)}, dial: func(ns *fakebus.Namespace) rig.DialFunc {
			return func(ctx context.Context) (net.Conn, error) {
				conn, err := ns.Dial(ctx)
				return narrowConn{conn, new(time.Now())}, err
			}
		}},

		"option/a connection that ends with its dial's context": {dial: func(ns *fakebus.Namespace) rig.DialFunc {
			return func(ctx context.Context) (net.Conn, error) {
				conn, err := ns.Dial(ctx)
				if err == nil {
					context.AfterFunc(ctx, func() { _ = conn.Close() })
				}
				return conn, err
			}
		}},

		"probe/pings fail and the secondary goes down": {story: func(r *rig.Rig, c contender) {
			afterACut(r, c)
			rig.Pass(time.Second)
			r.Primary.Break("orders", rig.Fault{Error: rig.InternalError.Error, Match: func(m *amqp.Message) bool { return len(m.GetData()) == 0 }})
			r.Secondary.Break("", rig.Refuse)
			rig.Pass(time.Hour)
		}},

		"passing/a closing connection":  {pairOnly: true, story: func(r *rig.Rig, _ contender) { r.Primary.Break("orders", closing) }},
		"passing/a dropped connection":  {story: func(r *rig.Rig, c contender) { meanwhile(r, c); r.Primary.DropConnections() }},
		"passing/a frozen connection":   {story: func(r *rig.Rig, c contender) { meanwhile(r, c); r.Primary.FreezeConnections() }},
		"passing/a detached link":       {story: func(r *rig.Rig, c contender) { meanwhile(r, c); r.Primary.DetachLinks("") }},
		"passing/an idle day":           {story: func(r *rig.Rig, c contender) { meanwhile(r, c); rig.Pass(24 * time.Hour) }},
		"passing/internal errors":       {story: primaryBlip("orders", rig.InternalError)},
		"passing/the service's timeout": {story: primaryBlip("orders", rig.Fault{Error: "com.microsoft:timeout"})},

		"no secondary/a cut":             {setUp: secondaryHas(rig.Refuse), story: primaryBlip("", rig.Refuse)},
		"no secondary/internal errors":   {setUp: secondaryHas(rig.Silent), story: primaryBlip("orders", rig.InternalError)},
		"no secondary/an earlier outage": {setUp: secondaryHas(rig.Refuse), story: afterACut, deadline: 10 * time.Second},
		"no secondary/it falls silent": {deadline: 8 * time.Second, story: func(r *rig.Rig, c contender) {
			afterACut(r, c)
			rig.Pass(time.Second)
			r.Secondary.Break("", rig.Silent)
		}},

		"no secondary/the entity was disabled": {deadline: 8 * time.Second, story: func(r *rig.Rig, c contender) {
			breakFor(r, r.Primary, "orders", rig.Disabled, time.Second)
			meanwhile(r, c)
			rig.Pass(2 * time.Second)
			r.Secondary.Break("", rig.Silent)
		}},

		"scheduling/while disabled": {schedule: true, story: primaryBlip("orders", rig.OnSend(rig.Disabled)), deadline: 10 * time.Second},
		"scheduling/during a cut":   {schedule: true, story: primaryBlip("", rig.Refuse), deadline: 10 * time.Second},
		"scheduling/after a cut":    {schedule: true, story: afterACut, deadline: 10 * time.Second},

		"throttling/two seconds":             {story: primaryBlip("orders", twoSeconds), deadline: 6 * time.Second},
		"throttling/two seconds, scheduling": {story: primaryBlip("orders", twoSeconds), deadline: 6 * time.Second, schedule: true},

		"backlog/a queue that drops what expires": {story: primaryBlip("", rig.Refuse), setUp: func(r *rig.Rig) {
			for _, queue := range names.Backlog("primary", names.DefaultBacklogCount-1) {
				r.Secondary.CreateQueue(queue, &fakebus.QueueOptions{DefaultTTL: time.Minute})
			}
		}},
		"backlog/2 MB between Premium namespaces": {
			namespaces: premium, message: rig.Message{Body: make([]byte, 2<<20)}, story: primaryBlip("", rig.Refuse),
			setUp: func(r *rig.Rig) { r.Primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20}) },
		},
		"backlog/no room for the aliases": {story: primaryBlip("", rig.Refuse), message: rig.Message{Body: make([]byte, 256<<10-80)}},

		"limits/properties near 64 KB": {message: rig.Message{
			Subject: new(strings.Repeat("s", 5000)), ApplicationProperties: map[string]any{"a": make([]byte, 30_000), "b": make([]byte, 30_000)},
		}},
		"limits/a limit that has been raised": {namespaces: premium, message: rig.Message{Body: make([]byte, 2<<20)}, story: func(r *rig.Rig, c contender) {
			meanwhile(r, c)
			r.Primary.CreateQueue("orders", &fakebus.QueueOptions{MaxMessageSize: 4 << 20})
			rig.Pass(time.Hour)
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
			t.Run(name+"/SDK", func(t *testing.T) {
				rig.BubbleWith(t, c.namespaces, c.namespaces, func(r *rig.Rig) { c.run(r, c.sdk) })
			})
		}
		t.Run(name+"/pair", func(t *testing.T) {
			rig.BubbleWith(t, c.namespaces, c.namespaces, func(r *rig.Rig) { c.run(r, c.pair) })
		})
	}
}

func (c parityCase) run(r *rig.Rig, start func(*rig.Rig) contender) {
	if c.setUp != nil {
		c.setUp(r)
	}
	var sender contender
	require.LessOrEqual(r, rig.Took(func() { sender = start(r) }), rig.AttemptTimeout, "starting")
	if c.story != nil {
		c.story(r, sender)
	}
	m, ctx := c.message, r.Within(cmp.Or(c.deadline, time.Hour))
	if m.MessageID = new("the one"); m.Body == nil {
		m.Body = []byte("x")
	}
	if c.schedule {
		numbers, err := sender.ScheduleMessages(ctx, []*rig.Message{rig.Text("cancelled"), &m}, time.Now().Add(time.Minute), nil)
		require.NoError(r, err)
		require.NoError(r, sender.CancelScheduledMessages(ctx, numbers[:1], nil))
	} else {
		require.NoError(r, sender.SendMessage(ctx, &m, nil))
	}

	rig.Pass(5 * time.Minute)
	if len(r.Parked()) > 0 {
		r.Secondary.Mend("")
		r.PairWith(c.factory(r, r.Primary), rig.Options{Secondary: c.factory(r, r.Secondary), EnableSyphon: true})
		r.Drained()
	}
	var arrived []any
	for _, got := range r.Primary.Messages("orders") {
		if got.Properties != nil {
			arrived = append(arrived, got.Properties.MessageID)
		}
	}
	require.Contains(r, arrived, *m.MessageID)
}

func (c parityCase) options(ns *fakebus.Namespace) *pairedns.FactoryOptions {
	if c.dial == nil {
		return rig.FactoryOptions(ns)
	}
	return rig.OptionsDialling(ns, c.dial(ns))
}

func (c parityCase) connectionString(ns *fakebus.Namespace) string {
	if c.paste == nil {
		return ns.ConnectionString()
	}
	return c.paste(ns.ConnectionString())
}

func (c parityCase) factory(r *rig.Rig, ns *fakebus.Namespace) *pairedns.Factory {
	if c.credential != nil {
		return r.Own(pairedns.NewFactory(ns.Host(), c.credential(ns), c.options(ns)))
	}
	return r.Own(pairedns.NewFactoryFromConnectionString(c.connectionString(ns), c.options(ns)))
}

func (c parityCase) pair(r *rig.Rig) contender {
	return r.Entity(r.PairWith(c.factory(r, r.Primary), rig.Options{Secondary: c.factory(r, r.Secondary)}), cmp.Or(c.entity, "orders"))
}

func (c parityCase) sdk(r *rig.Rig) contender {
	client, err := azservicebus.NewClientFromConnectionString(c.connectionString(r.Primary), c.options(r.Primary).Client)
	if c.credential != nil {
		client, err = azservicebus.NewClient(r.Primary.Host(), c.credential(r.Primary), c.options(r.Primary).Client)
	}
	require.NoError(r, err)
	r.Cleanup(func() {
		r.Primary.Close() // the SDK's Close would wait on a slow or silent peer
		_ = client.Close(context.Background())
		rig.Pass(time.Minute) // and leaves writes behind in a slow connection
	})
	sender, err := client.NewSender(cmp.Or(c.entity, "orders"), nil)
	require.NoError(r, err)
	return sender
}
