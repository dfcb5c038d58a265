package sending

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
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// requireSameEveryWay sends with the plain SDK, directly, and through the backlog, and compares
// what reached the primary, type for type.
func requireSameEveryWay(r *rig.Rig, bySDK func(*azservicebus.Sender) error, byPair func(*pairedns.EntitySender) error) {
	primary := r.Factory(r.Primary)
	s := r.PairWith(primary, rig.Options{EnableSyphon: true, BacklogQueueCount: 1})
	sdk, err := primary.Client().NewSender("orders", nil)
	require.NoError(r, err)
	require.NoError(r, bySDK(sdk))
	require.NoError(r, byPair(r.Entity(s, "orders")))
	require.NoError(r, s.FailOver("orders"))
	require.NoError(r, byPair(r.Entity(s, "orders")))
	rig.Pass(time.Second)
	require.NoError(r, s.FailBack("orders"))
	r.Drained()

	var got []*rig.Annotated
	for _, encoded := range r.Primary.RawMessages("orders") {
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

// A field that the SDK gains fails here, and then in the tests that send these two messages,
// until it is carried.
func TestTheFullMessagesSetEveryFieldOfTheSDKs(t *testing.T) {
	m := rig.FullAnnotatedMessage()
	m.Header.DeliveryCount, m.Header.FirstAcquirer = 1, true // the broker sets these
	m.Body.Value, m.Body.Sequence = 1, [][]any{}             // these need messages of their own
	for _, value := range []any{*rig.FullMessage(), *m, *m.Header, *m.Properties, m.Body} {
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
	rig.Cases(t, map[string]*rig.Message{
		"every field":   rig.FullMessage(),
		"nothing":       {MessageID: id},
		"empty session": {MessageID: id, SessionID: new(""), TimeToLive: new(time.Duration(0))},
		"many frames":   {MessageID: id, Body: []byte(strings.Repeat("0123456789", 25_000))},
		"names that the backlog uses": {MessageID: id, ApplicationProperties: map[string]any{
			"x-ms-path": "invoices", "X-MS-PATH": 1, "x-ms-sessionid": 2, "x-ms-timetolive": "3", "x-ms-scheduledenqueuetimeutc": 4.0,
			"DeadLetterReason": 5, "DeadLetterErrorDescription": "6", "x-pairedns-app-x-ms-path": 7, "x-pairedns-creation-time": 8,
		}},
	}, func(r *rig.Rig, m *rig.Message) {
		before := *m
		requireSameEveryWay(r,
			func(s *azservicebus.Sender) error { return s.SendMessage(r.Ctx, m, nil) },
			func(s *pairedns.EntitySender) error { return s.SendMessage(r.Ctx, m, nil) })
		require.Equal(r, before, *m)
	})
}

func TestAnAnnotatedMessageArrivesTheSameEveryWay(t *testing.T) {
	with := func(id any, body rig.AnnotatedBody) *rig.Annotated {
		return &rig.Annotated{Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: id}, Body: body}
	}
	rig.Cases(t, map[string]*rig.Annotated{
		"every field": rig.FullAnnotatedMessage(),
		"value":       with(amqp.UUID{1}, rig.AnnotatedBody{Value: rig.EveryPropertyType()}),
		"null value":  with([]byte{1}, rig.AnnotatedBody{Value: amqp.Null{}}),
		"symbol":      with("id", rig.AnnotatedBody{Value: amqp.Symbol("s")}),
		"sequence":    with(uint64(0), rig.AnnotatedBody{Sequence: [][]any{{1, "two"}, {}, {map[any]any{int64(1): nil}}}}),
		"no body":     with("id", rig.AnnotatedBody{}),
	}, func(r *rig.Rig, m *rig.Annotated) {
		requireSameEveryWay(r,
			func(s *azservicebus.Sender) error { return s.SendAMQPAnnotatedMessage(r.Ctx, m, nil) },
			func(s *pairedns.EntitySender) error { return s.SendAMQPAnnotatedMessage(r.Ctx, m, nil) })
	})
}

func TestAParkedMessageCarriesAliasesInPlaceOfThreeFields(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		m := rig.FullMessage()
		m.ApplicationProperties, m.MessageID = nil, nil
		before := *m
		require.NoError(r, r.FailedOver(rig.Options{BacklogQueueCount: 1}).Send(r.Ctx, "Orders", m))
		require.Equal(r, before, *m)

		var parked amqp.Message
		require.NoError(r, parked.UnmarshalBinary(r.Secondary.RawMessages(rig.FirstQueue)[0]))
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
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{EnableSyphon: true, BacklogQueueCount: 1})
		for _, ttl := range []time.Duration{60 * 24 * time.Hour, math.MaxInt64} {
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{TimeToLive: &ttl}))
			require.NoError(r, s.FailOver("orders"))
			require.NoError(r, s.Send(r.Ctx, "orders", &rig.Message{TimeToLive: &ttl}))
			require.NoError(r, s.FailBack("orders"))
		}
		r.PutEncoded(rig.PoisonWith("x-ms-timetolive", int64(math.MaxInt64)))
		r.Drained()
		require.Len(r, r.AsSent("orders"), 5)
		for _, m := range r.AsSent("orders") {
			require.Equal(r, math.MaxUint32*time.Millisecond, m.Header.TTL)
		}
	})
}

func TestABadMessageGetsAClearErrorAndHarmsNothing(t *testing.T) {
	const secret = "the body is nobody's business"
	long, cycle := new(strings.Repeat("x", 129)), map[string]any{}
	cycle["self"] = cycle
	property := func(v any) *rig.Message {
		return &rig.Message{Body: []byte(secret), ApplicationProperties: map[string]any{"culprit": v}}
	}
	bad := map[string]*rig.Message{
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
	badAnnotated := map[string]*rig.Annotated{
		"message is nil":           nil,
		"only one of":              {Body: rig.AnnotatedBody{Value: 1, Data: [][]byte{{}}}},
		"body.*time.Duration":      {Body: rig.AnnotatedBody{Sequence: [][]any{{time.Second}}}},
		"key is a float64":         {Footer: map[any]any{1.5: 1}},
		"partition-key is a int":   {MessageAnnotations: map[any]any{"x-opt-partition-key": 1}},
		"enqueue-time is a string": {MessageAnnotations: map[any]any{"x-opt-scheduled-enqueue-time": "noon"}},
		"MessageID.*time.Duration": {Properties: &azservicebus.AMQPAnnotatedMessageProperties{MessageID: time.Second}},
	}
	rig.HealthyAndFailedOver(t, func(r *rig.Rig, s *pairedns.Sender) {
		e := r.Entity(s, "orders")
		for want, m := range bad {
			err := e.SendMessage(r.Ctx, m, nil)
			require.Error(r, err, want)
			require.Regexp(r, want, err.Error())
			require.NotContains(r, err.Error(), secret)
			require.Equal(r, strings.Contains(want, "takes"), errors.Is(err, pairedns.ErrMessageTooLarge), want)
			_, err = e.ScheduleMessages(r.Ctx, []*rig.Message{rig.Text("fine"), m}, time.Now(), nil)
			require.Error(r, err, want)
		}
		for want, m := range badAnnotated {
			err := e.SendAMQPAnnotatedMessage(r.Ctx, m, nil)
			require.Error(r, err, want)
			require.Regexp(r, want, err.Error())
		}
		empty, err := e.NewMessageBatch(r.Ctx, nil)
		require.NoError(r, err)
		require.ErrorContains(r, empty.AddMessage(nil, nil), "nil")
		require.ErrorContains(r, e.SendMessageBatch(r.Ctx, empty, nil), "empty")
		require.ErrorContains(r, e.SendMessageBatch(r.Ctx, nil, nil), "nil")
		_, err = e.ScheduleMessages(r.Ctx, nil, time.Now(), nil)
		require.ErrorContains(r, err, "0 messages")
	})
}

func TestIDsAreMeasuredInCharacters(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		require.NoError(r, r.Pair(rig.Options{}).Send(r.Ctx, "orders", &rig.Message{MessageID: new(strings.Repeat("ż", 128))}))
	})
}

func TestABadEntityNameGetsAClearError(t *testing.T) {
	rig.HealthyAndFailedOver(t, func(r *rig.Rig, s *pairedns.Sender) {
		for name, want := range map[string]string{
			"": "empty", "orders/$management": `'$'`, "orders/$DeadLetterQueue": `'$'`, "sb://host/orders": "URL",
			"events/subscriptions/audit": "subscription", "shop~orders": "portal", "orders ": `' '`, "a//b": "segment",
			"a/../orders": "segment", strings.Repeat("x", 261): "260", "zamówienia": "'ó'",
		} {
			require.ErrorContains(r, s.Send(r.Ctx, name, rig.Text("x")), want)
			_, err := s.Entity(name)
			require.ErrorContains(r, err, want)
		}
	})
}

func TestAMessageThatFitsThePrimaryButNotTheBacklog(t *testing.T) {
	for name, c := range map[string]struct {
		primary fakebus.Tier
		message *rig.Message
		want    string
	}{
		"no room for the aliases": {fakebus.Standard, &rig.Message{Body: make([]byte, 256<<10-80)}, `takes 2621\d\d bytes, and the limit is 262144`},
		"a smaller tier":          {fakebus.Premium, &rig.Message{Body: make([]byte, 500_000)}, `takes 500\d{3} bytes, and the limit is 262144`},
		"no room among the properties": {fakebus.Standard, &rig.Message{ApplicationProperties: map[string]any{
			"a": make([]byte, 32_730), "b": make([]byte, 32_730),
		}}, `takes 655\d\d bytes, and the limit is 65536`},
	} {
		t.Run(name, func(t *testing.T) {
			rig.BubbleWith(t, &fakebus.Options{Tier: c.primary}, nil, func(r *rig.Rig) {
				s := r.Pair(rig.Options{})
				require.NoError(r, s.Send(r.Ctx, "orders", c.message))
				r.Primary.Break("", rig.Refuse)
				err := s.Send(r.Ctx, "orders", c.message)
				require.ErrorIs(r, err, azservicebus.ErrMessageTooLarge)
				require.Regexp(r, c.want, err.Error())
				require.Empty(r, rig.OutOfRotation(s))
			})
		})
	}
}

func TestTheDocumentedHeadroomIsEnough(t *testing.T) {
	m := rig.FullMessage()
	m.ApplicationProperties, m.SessionID = nil, new(strings.Repeat("界", 128))
	m.PartitionKey = m.SessionID
	copied, err := message.FromPlain(m)
	require.NoError(t, err)
	size, err := message.Size(copied)
	require.NoError(t, err)
	m.Body = make([]byte, 256<<10-512-int(size))
	rig.Bubble(t, func(r *rig.Rig) {
		s, entity := r.Pair(rig.Options{}), strings.Repeat("x", 260)
		require.NoError(r, s.FailOver(entity))
		require.NoError(r, s.Send(r.Ctx, entity, m))
	})
}

func TestAMessageTooLargeForThePrimaryIsNotParkedOnALargerSecondary(t *testing.T) {
	rig.BubbleWith(t, nil, &fakebus.Options{Tier: fakebus.Premium}, func(r *rig.Rig) {
		s := r.Pair(rig.Options{})
		r.Send(s, "invoices", "shows the primary's tier")
		r.Primary.Break("", rig.Refuse)
		require.ErrorIs(r, s.Send(r.Ctx, "orders", &rig.Message{Body: make([]byte, 300_000)}), pairedns.ErrMessageTooLarge)
		require.Empty(r, r.Parked())
	})
}

func TestALargePremiumMessageGoesHomeAlone(t *testing.T) {
	premium := &fakebus.Options{Tier: fakebus.Premium, MaxMessageSize: 4 << 20}
	rig.BubbleWith(t, premium, premium, func(r *rig.Rig) {
		s := r.Pair(rig.Options{EnableSyphon: true})
		r.Send(s, "orders", "shows the limits")
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "small", strings.Repeat("x", 3<<20), "small")
		r.Primary.Mend("")
		r.Drained()
		require.Len(r, r.Arrived("orders")[2], 3<<20)
	})
}
