package transport

import (
	"context"
	"errors"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// Only the SDK's bytes have been proven on Azure. These tests make the same call through the SDK and
// through pairedns, and compare what each puts on the wire.

// A difference is a way in which pairedns means to differ from the SDK. Its parts are regular
// expressions, each of which must match the whole of a field's place or value.
type difference struct{ field, sdk, ours, why string }

// What stands for the value of a field that is not there.
const (
	absent   = ""
	unneeded = "no request was made" // absent, and the call made no management request
)

// differences is all of them. One that is not listed fails the test, as does one that never occurs.
var differences = []difference{
	{`open\.properties\[symbol product\]`, `string MSGolangClient`, `string pairedns`, "a connection names the library that made it"},
	{`open\.properties\[symbol version\]`, `string v.*`, absent, "the SDK's version is not that of pairedns"},
	{
		`open\.properties\[symbol user-agent\]`, `string billing azsdk-go-azservicebus/.*`, `string billing pairedns .*`,
		"the library's name follows the ApplicationID",
	},
	{
		`(put-token for|begin for|attach to|attach from) orders/\$management\..*`, `.+`, unneeded,
		"a management link opens only when it is needed",
	},
	{
		`transfer to orders\.properties\.message-id`, absent, `string [0-9a-f-]{36}`,
		"every message has an ID, so that duplicate detection can drop one that is sent again",
	},
	{
		`transfer to orders/\$management\.application-properties\[string com\.microsoft:server-timeout\]`, `ulong (4000|60000)`, `ulong 9000`,
		"the service is given a second less than one try waits, which is AttemptTimeout and not the call's deadline",
	},
}

// arbitrary matches the fields whose values each client makes up. Only their types are compared.
var arbitrary = regexp.MustCompile(`^open\.container-id$|^attach [^.]*\.(name|handle)$|^attach from [^.]*\.target\.address$` +
	`|^(transfer|put-token) [^.]*\.(handle|delivery-id|delivery-tag)$` +
	`|^(put-token [^.]*|transfer to [^.]*\$management)\.properties\.(message-id|reply-to)$|\[string associated-link-name\]$`)

func (d difference) covers(field, sdk, ours string) bool {
	whole := func(pattern, s string) bool { return regexp.MustCompile(`^(?s:` + pattern + `)$`).MatchString(s) }
	return whole(d.field, field) && whole(d.sdk, sdk) && whole(d.ours, ours)
}

// A client makes calls through one factory, with the SDK or with pairedns.
type client struct {
	*rig.Rig
	sender interface {
		sdkSender
		SendAMQPAnnotatedMessage(context.Context, *rig.Annotated, *azservicebus.SendAMQPAnnotatedMessageOptions) error
		ScheduleAMQPAnnotatedMessages(context.Context, []*rig.Annotated, time.Time, *azservicebus.ScheduleAMQPAnnotatedMessagesOptions) ([]int64, error)
	}
	sendBatch func(...*rig.Message) error
	receiver  rig.Consumer
}

// batcher returns a function that sends a batch, of the SDK's type or of pairedns's.
func batcher[B interface {
	AddMessage(*rig.Message, *azservicebus.AddMessageOptions) error
}](r *rig.Rig, sender interface {
	NewMessageBatch(context.Context, *azservicebus.MessageBatchOptions) (B, error)
	SendMessageBatch(context.Context, B, *azservicebus.SendMessageBatchOptions) error
},
) func(...*rig.Message) error {
	return func(messages ...*rig.Message) error {
		batch, err := sender.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		for _, m := range messages {
			require.NoError(r, batch.AddMessage(m, nil))
		}
		return sender.SendMessageBatch(r.Ctx, batch, nil)
	}
}

func sdkClient(r *rig.Rig, f *pairedns.Factory) client {
	sender, err := f.Client().NewSender("orders", nil)
	require.NoError(r, err)
	receiver, err := f.Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	return client{r, sender, batcher[*azservicebus.MessageBatch](r, sender), receiver}
}

func pairedClient(r *rig.Rig, f *pairedns.Factory) client {
	sender, rr := r.Entity(r.PairWith(f, rig.Options{}), "orders"), r.WithStandby()
	rr.Adopt(pairedns.NewReceiverForQueue(f, rr.Other.Factory, "orders", nil))
	return client{r, sender, batcher[*pairedns.MessageBatch](r, sender), rr.Receiver}
}

func identified(id string) *rig.Message { return &rig.Message{MessageID: &id, Body: []byte("body")} }

var tomorrow = time.Date(2000, 1, 2, 0, 0, 0, 0, time.UTC) // in virtual time

func sendOne(c client) error { return c.sender.SendMessage(c.Ctx, identified("id"), nil) }

var wireCalls = map[string]func(c client) error{
	"a send":                   sendOne,
	"a send with no MessageID": func(c client) error { return c.sender.SendMessage(c.Ctx, rig.Text("body"), nil) },
	"a send with no body":      func(c client) error { return c.sender.SendMessage(c.Ctx, &rig.Message{MessageID: new("id")}, nil) },
	"a send with every field":  func(c client) error { return c.sender.SendMessage(c.Ctx, rig.FullMessage(), nil) },
	"an annotated send": func(c client) error {
		return c.sender.SendAMQPAnnotatedMessage(c.Ctx, rig.FullAnnotatedMessage(), nil)
	},
	"a batch":                  func(c client) error { return c.sendBatch(identified("one"), identified("two")) },
	"a batch of one":           func(c client) error { return c.sendBatch(identified("one")) },
	"a batch with every field": func(c client) error { return c.sendBatch(rig.FullMessage(), rig.FullMessage()) },
	"a schedule": func(c client) error {
		_, err := c.sender.ScheduleMessages(c.Ctx, []*rig.Message{identified("one"), rig.FullMessage()}, tomorrow, nil)
		return err
	},
	"a schedule with a deadline": func(c client) error {
		_, err := c.sender.ScheduleMessages(c.Within(5*time.Second), []*rig.Message{identified("one")}, tomorrow, nil)
		return err
	},
	"an annotated schedule": func(c client) error {
		m := rig.FullAnnotatedMessage()
		delete(m.MessageAnnotations, amqp.Symbol("x-opt-scheduled-enqueue-time")) // or the SDK writes it twice, in any order
		_, err := c.sender.ScheduleAMQPAnnotatedMessages(c.Ctx, []*rig.Annotated{m}, tomorrow, nil)
		return err
	},
	"a cancel": func(c client) error {
		encoded, err := (&amqp.Message{Annotations: amqp.Annotations{"x-opt-scheduled-enqueue-time": tomorrow}, Value: "x"}).MarshalBinary()
		require.NoError(c, err)
		require.NoError(c, errors.Join(c.Primary.Put("orders", encoded), c.Primary.Put("orders", encoded)))
		return c.sender.CancelScheduledMessages(c.Ctx, []int64{1, 2}, nil)
	},
	"a receive": func(c client) error {
		put(c.Rig, c.Primary, "orders", "body")
		_, err := c.receiver.ReceiveMessages(c.Ctx, 1, nil)
		return err
	},
}

// A signIn makes a factory with one kind of credential.
type signIn func(*fakebus.Namespace, *pairedns.FactoryOptions) (*pairedns.Factory, error)

func withSignature(ns *fakebus.Namespace, o *pairedns.FactoryOptions) (*pairedns.Factory, error) {
	return pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), o)
}

var signIns = map[string]signIn{
	"a signature": withSignature,
	"a key": func(ns *fakebus.Namespace, o *pairedns.FactoryOptions) (*pairedns.Factory, error) {
		return pairedns.NewFactoryFromConnectionString(ns.KeyConnectionString(), o)
	},
	"a credential": func(ns *fakebus.Namespace, o *pairedns.FactoryOptions) (*pairedns.Factory, error) {
		return pairedns.NewFactory(ns.Host(), ns.Credential(), o)
	},
}

// onTheWire returns what a call puts on its connection. It starts from an empty queue.
func onTheWire(r *rig.Rig, in signIn, open func(*rig.Rig, *pairedns.Factory) client, call func(client) error) fields {
	r.Primary.Delete("orders")
	r.Primary.CreateQueue("orders", nil)
	o := rig.FactoryOptions(r.Primary)
	o.Client.ApplicationID = "billing"
	recording := r.Primary.Record()
	require.NoError(r, call(open(r, r.Own(in(r.Primary, o)))))
	connections := recording.Connections()
	require.Len(r, connections, 1)
	all := fieldsOf(connections[0])
	for field, value := range all {
		if arbitrary.MatchString(field) {
			all[field], _, _ = strings.Cut(value, " ")
		}
	}
	return all
}

func TestWhatGoesOnTheWireIsWhatTheSDKPutsThere(t *testing.T) {
	occurred := map[difference]bool{}
	compare := func(r *rig.Rig, in signIn, call func(client) error) {
		sdk, ours := onTheWire(r, in, sdkClient, call), onTheWire(r, in, pairedClient, call)
		require.Equal(r, "string put-token", ours["put-token for orders.application-properties[string operation]"],
			"every call needs the entity's token")
		both := maps.Clone(sdk)
		maps.Copy(both, ours)
		for _, field := range slices.Sorted(maps.Keys(both)) {
			if sdk[field] == ours[field] {
				continue
			}
			if ours[field] == absent && strings.Contains(field, "$management") && ours["transfer to orders/$management.sections"] == absent {
				ours[field] = unneeded
			}
			if i := slices.IndexFunc(differences, func(d difference) bool { return d.covers(field, sdk[field], ours[field]) }); i >= 0 {
				occurred[differences[i]] = true
			} else {
				r.Errorf("%s: the SDK has %q, and pairedns %q", field, sdk[field], ours[field])
			}
		}
	}
	compared := 0
	rig.Cases(t, wireCalls, func(r *rig.Rig, call func(client) error) {
		compare(r, withSignature, call)
		compared++
	})
	rig.Cases(t, signIns, func(r *rig.Rig, in signIn) {
		compare(r, in, sendOne)
		compared++
	})
	if compared == len(wireCalls)+len(signIns) { // none was left out with -run
		for _, d := range differences {
			assert.True(t, occurred[d], "this difference is listed, but never occurs: %s", d.why)
		}
	}
}

func TestTheComparisonSeesIntoBatchesAndRequests(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		require.Subset(r, onTheWire(r, withSignature, sdkClient, wireCalls["a batch"]), fields{
			"open.hostname":                                    "string " + r.Primary.Host(),
			"attach to orders.target.address":                  "string orders",
			"transfer to orders.message-format":                "uint 2147563264",
			"transfer to orders.data[1].properties.message-id": "string two",
		})
		require.Subset(r, onTheWire(r, withSignature, sdkClient, wireCalls["a schedule"]), fields{
			"transfer to orders/$management.value[string messages][1][string message].application-properties[string int8]": "encoded -8",
		})
	})
}
