package pairedns_test

import (
	"errors"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/message"
)

type (
	annotated     = azservicebus.AMQPAnnotatedMessage
	annotatedBody = azservicebus.AMQPAnnotatedMessageBody
)

// asSent returns what an entity on the primary holds, without the broker's stamps.
func (r *rig) asSent(entity string) (messages []*amqp.Message) {
	for _, encoded := range r.primary.RawMessages(entity) {
		m := &amqp.Message{}
		require.NoError(r, m.UnmarshalBinary(encoded))
		messages = append(messages, m)
	}
	return messages
}

// requireSameEveryWay sends with the plain SDK, directly, and through the backlog, and compares
// what reached the primary, type for type.
func (r *rig) requireSameEveryWay(bySDK func(*azservicebus.Sender) error, byPair func(*pairedns.EntitySender) error) {
	primary := r.factory(r.primary)
	s := r.pairWith(primary, options{EnableSyphon: true, BacklogQueueCount: 1})
	sdk, err := primary.Client().NewSender("orders", nil)
	require.NoError(r, err)
	require.NoError(r, bySDK(sdk))
	require.NoError(r, byPair(r.entity(s, "orders")))
	require.NoError(r, s.FailOver("orders"))
	require.NoError(r, byPair(r.entity(s, "orders")))
	pass(time.Second)
	require.NoError(r, s.FailBack("orders"))
	r.drained()

	var got []*annotated
	for _, encoded := range r.primary.RawMessages("orders") {
		m, err := message.Decode(encoded)
		require.NoError(r, err)
		if m.Header == nil { // the two mean the same
			m.Header = &azservicebus.AMQPAnnotatedMessageHeader{Priority: 4}
		}
		got = append(got, m)
	}
	require.Len(r, got, 3)
	require.Equal(r, got[0], got[1], "direct")
	require.Equal(r, got[0], got[2], "through the backlog")
}

func everyPropertyType() map[string]any {
	return map[string]any{
		"nil": nil, "bool": true, "int": -1, "int8": int8(-8), "int16": int16(-16), "int32": int32(-32), "int64": int64(math.MinInt64),
		"uint": uint(1), "uint8": uint8(8), "uint16": uint16(16), "uint32": uint32(32), "uint64": uint64(math.MaxUint64),
		"float32": float32(0.5), "float64": math.Inf(1), "string": "żółw", "empty": "", "bytes": []byte{0, 255},
		"time": time.UnixMilli(1234567890123), "uuid": amqp.UUID{1, 2}, "symbol": amqp.Symbol("symbol"), "pointer": new("pointed at"),
		"array": []int32{1, 2}, "strings": []string{"a"}, "list": []any{"a", amqp.Symbol("b"), nil}, "map": map[amqp.Symbol]any{"k": 1},
	}
}

func fullMessage() *msg {
	return &msg{
		ApplicationProperties: everyPropertyType(), Body: []byte("body"), ContentType: new("text/plain"),
		CorrelationID: new("correlation"), MessageID: new("id"), PartitionKey: new("session"), ReplyTo: new("replies"),
		ReplyToSessionID: new("reply session"), ScheduledEnqueueTime: new(time.UnixMilli(4102444800123)),
		SessionID: new("session"), Subject: new("subject"), TimeToLive: new(36 * time.Hour), To: new("to"),
	}
}

func fullAnnotatedMessage() *annotated {
	return &annotated{
		ApplicationProperties: everyPropertyType(),
		Body:                  annotatedBody{Data: [][]byte{[]byte("one"), {}, []byte("three")}},
		DeliveryAnnotations:   map[any]any{"hop": "one", "x-opt-lock-token": amqp.UUID{9}},
		DeliveryTag:           []byte("tag"),
		Footer:                map[any]any{"checksum": uint32(7), int64(3): "numbered"},
		Header:                &azservicebus.AMQPAnnotatedMessageHeader{Durable: true, Priority: 7, TTL: time.Hour},
		MessageAnnotations: map[any]any{
			"custom": amqp.Symbol("value"), "x-opt-partition-key": "group", "x-opt-deadletter-source": "elsewhere",
			amqp.Symbol("x-opt-scheduled-enqueue-time"): new(time.UnixMilli(4102444800000)),
		},
		Properties: &azservicebus.AMQPAnnotatedMessageProperties{
			AbsoluteExpiryTime: new(time.UnixMilli(4102448400000)), ContentEncoding: new("gzip"), ContentType: new("text/plain"),
			CorrelationID: amqp.UUID{3}, CreationTime: new(time.UnixMilli(1700000000000)), GroupID: new("group"),
			GroupSequence: new(uint32(5)), MessageID: uint64(42), ReplyTo: new("replies"), ReplyToGroupID: new("reply group"),
			Subject: new("subject"), To: new("to"), UserID: []byte("user"),
		},
	}
}

// A field that the SDK gains fails here, and then in the tests that send these two messages,
// until it is carried.
func TestTheFullMessagesSetEveryFieldOfTheSDKs(t *testing.T) {
	m := fullAnnotatedMessage()
	m.Header.DeliveryCount, m.Header.FirstAcquirer = 1, true // the broker sets these
	m.Body.Value, m.Body.Sequence = 1, [][]any{}             // these need messages of their own
	for _, value := range []any{*fullMessage(), *m, *m.Header, *m.Properties, m.Body} {
		for field, v := range reflect.ValueOf(value).Fields() {
			require.False(t, field.IsExported() && v.IsZero(), "%T.%s", value, field.Name)
		}
	}
}

func TestOptionsThatWeIgnoreHaveNoFields(t *testing.T) {
	for _, ignored := range []any{
		azservicebus.SendMessageOptions{}, azservicebus.SendAMQPAnnotatedMessageOptions{}, azservicebus.SendMessageBatchOptions{},
		azservicebus.ScheduleMessagesOptions{}, azservicebus.ScheduleAMQPAnnotatedMessagesOptions{},
		azservicebus.CancelScheduledMessagesOptions{}, azservicebus.AddMessageOptions{}, azservicebus.AddAMQPAnnotatedMessageOptions{},
	} {
		require.Zero(t, reflect.TypeOf(ignored).NumField(), "%T", ignored)
	}
	require.Equal(t, 1, reflect.TypeFor[azservicebus.MessageBatchOptions]().NumField())
}

func TestWeHaveEveryMethodOfTheSDKsSenderAndBatch(t *testing.T) {
	for theirs, ours := range map[any]any{
		(*azservicebus.Sender)(nil): (*pairedns.EntitySender)(nil), (*azservicebus.MessageBatch)(nil): (*pairedns.MessageBatch)(nil),
	} {
		for method, want := range reflect.ValueOf(theirs).Methods() {
			got := reflect.ValueOf(ours).MethodByName(method.Name)
			require.True(t, got.IsValid(), method.Name)
			signature := strings.NewReplacer("*azservicebus.MessageBatch,", "*pairedns.MessageBatch,").Replace(want.Type().String())
			require.Equal(t, signature, got.Type().String(), method.Name)
		}
	}
}

func TestAMessageArrivesTheSameEveryWay(t *testing.T) {
	id := new("id")
	cases(t, map[string]*msg{
		"every field":   fullMessage(),
		"nothing":       {MessageID: id},
		"empty session": {MessageID: id, SessionID: new(""), TimeToLive: new(time.Duration(0))},
		"many frames":   {MessageID: id, Body: []byte(strings.Repeat("0123456789", 25_000))},
		"names that the backlog uses": {MessageID: id, ApplicationProperties: map[string]any{
			"x-ms-path": "invoices", "X-MS-PATH": 1, "x-ms-sessionid": 2, "x-ms-timetolive": "3", "x-ms-scheduledenqueuetimeutc": 4.0,
			"DeadLetterReason": 5, "DeadLetterErrorDescription": "6", "x-pairedns-app-x-ms-path": 7, "x-pairedns-creation-time": 8,
		}},
	}, func(r *rig, m *msg) {
		before := *m
		r.requireSameEveryWay(
			func(s *azservicebus.Sender) error { return s.SendMessage(r.ctx, m, nil) },
			func(s *pairedns.EntitySender) error { return s.SendMessage(r.ctx, m, nil) })
		require.Equal(r, before, *m)
	})
}

func TestAnAnnotatedMessageArrivesTheSameEveryWay(t *testing.T) {
	with := func(id any, body annotatedBody) *annotated {
		return &annotated{Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: id}, Body: body}
	}
	cases(t, map[string]*annotated{
		"every field": fullAnnotatedMessage(),
		"value":       with(amqp.UUID{1}, annotatedBody{Value: everyPropertyType()}),
		"null value":  with([]byte{1}, annotatedBody{Value: amqp.Null{}}),
		"symbol":      with("id", annotatedBody{Value: amqp.Symbol("s")}),
		"sequence":    with(uint64(0), annotatedBody{Sequence: [][]any{{1, "two"}, {}, {map[any]any{int64(1): nil}}}}),
		"no body":     with("id", annotatedBody{}),
	}, func(r *rig, m *annotated) {
		r.requireSameEveryWay(
			func(s *azservicebus.Sender) error { return s.SendAMQPAnnotatedMessage(r.ctx, m, nil) },
			func(s *pairedns.EntitySender) error { return s.SendAMQPAnnotatedMessage(r.ctx, m, nil) })
	})
}

func TestAParkedMessageCarriesAliasesInPlaceOfThreeFields(t *testing.T) {
	bubble(t, func(r *rig) {
		m := fullMessage()
		m.ApplicationProperties, m.MessageID = nil, nil
		before := *m
		require.NoError(r, r.failedOver(options{BacklogQueueCount: 1}).Send(r.ctx, "Orders", m))
		require.Equal(r, before, *m)

		var parked amqp.Message
		require.NoError(r, parked.UnmarshalBinary(r.secondary.RawMessages(queue0)[0]))
		require.Equal(r, map[string]any{
			"x-ms-path": "Orders", "x-ms-sessionid": "session", "x-ms-timetolive": int64(36 * 3600 * 10_000_000),
			"x-ms-scheduledenqueuetimeutc": *m.ScheduledEnqueueTime,
		}, parked.ApplicationProperties)
		require.Nil(r, parked.Properties.GroupID)
		require.Zero(r, parked.Header.TTL)
		require.Equal(r, amqp.Annotations{"x-opt-partition-key": "session"}, parked.Annotations)
		require.NotEmpty(r, parked.Properties.MessageID)
	})
}

func TestALongTimeToLiveIsCappedNotWrapped(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pair(options{EnableSyphon: true, BacklogQueueCount: 1})
		for _, ttl := range []time.Duration{60 * 24 * time.Hour, math.MaxInt64} {
			require.NoError(r, s.Send(r.ctx, "orders", &msg{TimeToLive: &ttl}))
			require.NoError(r, s.FailOver("orders"))
			require.NoError(r, s.Send(r.ctx, "orders", &msg{TimeToLive: &ttl}))
			require.NoError(r, s.FailBack("orders"))
		}
		r.putEncoded(poisonWith("x-ms-timetolive", int64(math.MaxInt64)))
		r.drained()
		require.Len(r, r.asSent("orders"), 5)
		for _, m := range r.asSent("orders") {
			require.Equal(r, math.MaxUint32*time.Millisecond, m.Header.TTL)
		}
	})
}

// healthyAndFailedOver checks that bad input harms nothing, whichever way it would have gone.
func healthyAndFailedOver(t *testing.T, test func(r *rig, s *pairedns.Sender)) {
	cases(t, map[string]bool{"healthy": false, "failed over": true}, func(r *rig, failedOver bool) {
		s := r.pair(options{BacklogQueueCount: 2})
		r.send(s, "orders", "warm-up")
		want := pairedns.StateHealthy
		if failedOver {
			require.NoError(r, s.FailOver("orders"))
			want = pairedns.StateFailedOver
		}
		test(r, s)
		r.requireState(s, "orders", want)
		require.Empty(r, outOfRotation(s))
		require.Empty(r, r.parked())
		require.Equal(r, []string{"warm-up"}, r.arrived("orders"))
		require.Equal(r, 1, r.primary.Counts("").Attaches)
	})
}

func TestABadMessageGetsAClearErrorAndHarmsNothing(t *testing.T) {
	const secret = "the body is nobody's business"
	long, cycle := new(strings.Repeat("x", 129)), map[string]any{}
	cycle["self"] = cycle
	property := func(v any) *msg {
		return &msg{Body: []byte(secret), ApplicationProperties: map[string]any{"culprit": v}}
	}
	bad := map[string]*msg{
		"message is nil":                     nil,
		`"culprit".*time.Duration`:           property(time.Second),
		`"culprit".*struct`:                  property(struct{ A int }{}),
		`"culprit".*nil pointer`:             property((*string)(nil)),
		`"culprit".*UTF-8`:                   property("\xff"),
		`"culprit".*nested`:                  property(cycle),
		`"culprit".*chan int`:                property([]any{make(chan int)}),
		`"culprit" takes 40014 bytes.*32768`: property(make([]byte, 40_000)),
		"set of properties takes.*65536": {ApplicationProperties: map[string]any{
			"a": make([]byte, 30_000), "b": make([]byte, 30_000), "c": make([]byte, 30_000),
		}},
		"Subject.*UTF-8":                       {Subject: new("\xff")},
		"MessageID has 129 characters.*128":    {MessageID: long},
		"SessionID has 129 characters.*128":    {SessionID: long},
		"PartitionKey has 129 characters.*128": {PartitionKey: long},
		"TimeToLive is negative":               {TimeToLive: new(-time.Second)},
		`takes 300\d{3} bytes.*262144`:         {Body: make([]byte, 300_000)},
	}
	badAnnotated := map[string]*annotated{
		"message is nil":           nil,
		"only one of":              {Body: annotatedBody{Value: 1, Data: [][]byte{{}}}},
		"body.*time.Duration":      {Body: annotatedBody{Sequence: [][]any{{time.Second}}}},
		"key is a float64":         {Footer: map[any]any{1.5: 1}},
		"partition-key is a int":   {MessageAnnotations: map[any]any{"x-opt-partition-key": 1}},
		"enqueue-time is a string": {MessageAnnotations: map[any]any{"x-opt-scheduled-enqueue-time": "noon"}},
		"MessageID.*time.Duration": {Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: time.Second}},
	}
	healthyAndFailedOver(t, func(r *rig, s *pairedns.Sender) {
		e := r.entity(s, "orders")
		for want, m := range bad {
			err := e.SendMessage(r.ctx, m, nil)
			require.Error(r, err, want)
			require.Regexp(r, want, err.Error())
			require.NotContains(r, err.Error(), secret)
			require.Equal(r, strings.Contains(want, "takes"), errors.Is(err, pairedns.ErrMessageTooLarge), want)
			_, err = e.ScheduleMessages(r.ctx, []*msg{text("fine"), m}, time.Now(), nil)
			require.Error(r, err, want)
		}
		for want, m := range badAnnotated {
			err := e.SendAMQPAnnotatedMessage(r.ctx, m, nil)
			require.Error(r, err, want)
			require.Regexp(r, want, err.Error())
		}
		empty, err := e.NewMessageBatch(r.ctx, nil)
		require.NoError(r, err)
		require.ErrorContains(r, empty.AddMessage(nil, nil), "nil")
		require.ErrorContains(r, e.SendMessageBatch(r.ctx, empty, nil), "empty")
		require.ErrorContains(r, e.SendMessageBatch(r.ctx, nil, nil), "nil")
		_, err = e.ScheduleMessages(r.ctx, nil, time.Now(), nil)
		require.ErrorContains(r, err, "0 messages")
	})
}

func TestIDsAreMeasuredInCharacters(t *testing.T) {
	bubble(t, func(r *rig) {
		require.NoError(r, r.pair(options{}).Send(r.ctx, "orders", &msg{MessageID: new(strings.Repeat("ż", 128))}))
	})
}

func TestABadEntityNameGetsAClearError(t *testing.T) {
	healthyAndFailedOver(t, func(r *rig, s *pairedns.Sender) {
		for name, want := range map[string]string{
			"": "empty", "orders/$management": `'$'`, "orders/$DeadLetterQueue": `'$'`, "sb://host/orders": "URL",
			"events/subscriptions/audit": "subscription", "orders/": "start and end", "orders ": `' '`, "a//b": "segment",
			"a/../orders": "segment", strings.Repeat("x", 261): "260", "zamówienia": "'ó'",
		} {
			require.ErrorContains(r, s.Send(r.ctx, name, text("x")), want)
			_, err := s.Entity(name)
			require.ErrorContains(r, err, want)
		}
	})
}

func TestAMessageThatFitsThePrimaryButNotTheBacklog(t *testing.T) {
	for name, c := range map[string]struct {
		primary fakebus.Tier
		message *msg
		want    string
	}{
		"no room for the aliases": {fakebus.Standard, &msg{Body: make([]byte, 256<<10-80)}, `takes 2621\d\d bytes, and the limit is 262144`},
		"a smaller tier":          {fakebus.Premium, &msg{Body: make([]byte, 500_000)}, `takes 500\d{3} bytes, and the limit is 262144`},
		"no room among the properties": {fakebus.Standard, &msg{ApplicationProperties: map[string]any{
			"a": make([]byte, 32_730), "b": make([]byte, 32_730),
		}}, `takes 655\d\d bytes, and the limit is 65536`},
	} {
		t.Run(name, func(t *testing.T) {
			bubbleWith(t, &fakebus.Options{Tier: c.primary}, nil, func(r *rig) {
				s := r.pair(options{})
				require.NoError(r, s.Send(r.ctx, "orders", c.message))
				r.primary.Break("", refuse)
				err := s.Send(r.ctx, "orders", c.message)
				require.ErrorIs(r, err, azservicebus.ErrMessageTooLarge)
				require.Regexp(r, c.want, err.Error())
				require.Empty(r, outOfRotation(s))
			})
		})
	}
}

func TestTheDocumentedHeadroomIsEnough(t *testing.T) {
	m := fullMessage()
	m.ApplicationProperties, m.SessionID = nil, new(strings.Repeat("界", 128))
	m.PartitionKey = m.SessionID
	copied, err := message.FromPlain(m)
	require.NoError(t, err)
	size, err := message.Size(copied)
	require.NoError(t, err)
	m.Body = make([]byte, 256<<10-512-int(size))
	bubble(t, func(r *rig) {
		s, entity := r.pair(options{}), strings.Repeat("x", 260)
		require.NoError(r, s.FailOver(entity))
		require.NoError(r, s.Send(r.ctx, entity, m))
	})
}

func TestAMessageTooLargeForThePrimaryIsNotParkedOnALargerSecondary(t *testing.T) {
	bubbleWith(t, nil, &fakebus.Options{Tier: fakebus.Premium}, func(r *rig) {
		s := r.pair(options{})
		r.send(s, "invoices", "shows the primary's tier")
		r.primary.Break("", refuse)
		require.ErrorIs(r, s.Send(r.ctx, "orders", &msg{Body: make([]byte, 300_000)}), pairedns.ErrMessageTooLarge)
		require.Empty(r, r.parked())
	})
}

func TestALargePremiumMessageGoesHomeAlone(t *testing.T) {
	premium := &fakebus.Options{Tier: fakebus.Premium, MaxMessageSize: 4 << 20}
	bubbleWith(t, premium, premium, func(r *rig) {
		s := r.pair(options{EnableSyphon: true})
		r.send(s, "orders", "shows the limits")
		r.primary.Break("", refuse)
		r.send(s, "orders", "small", strings.Repeat("x", 3<<20), "small")
		r.primary.Mend("")
		r.drained()
		require.Len(r, r.arrived("orders")[2], 3<<20)
	})
}
