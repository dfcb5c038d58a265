package pairedns_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// An eventLog collects a pair's events.
type eventLog struct {
	mu     sync.Mutex
	events []pairedns.Event
}

func (l *eventLog) add(e pairedns.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.events = append(l.events, e)
}

// kinds waits for the events so far, and returns their kinds.
func (l *eventLog) kinds() (kinds []pairedns.EventKind) {
	rig.Pass(0)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.events {
		kinds = append(kinds, e.Kind)
	}
	return kinds
}

// pairWithOrdersStandby starts a process for which "orders" has a standby.
func pairWithOrdersStandby(r *rig.Rig, o rig.Options) *pairedns.Sender {
	r.Secondary.CreateQueue("orders", nil)
	o.StandbyEntities = append(o.StandbyEntities, "/Orders")
	return r.Pair(o)
}

func onOrdersStandby(r *rig.Rig) []string { return rig.Bodies(r.Secondary.Messages("orders")) }

func inBacklogQueues(r *rig.Rig) (found []string) {
	for _, queue := range names.Backlog("primary", 10) {
		found = append(found, rig.Bodies(r.Secondary.Messages(queue))...)
	}
	return found
}

func TestWhatWouldBeParkedGoesToTheStandby(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig, *pairedns.Sender){
		"unreachable": func(r *rig.Rig, _ *pairedns.Sender) { r.Primary.Break("", rig.Refuse) },
		"silent":      func(r *rig.Rig, _ *pairedns.Sender) { r.Primary.Break("", rig.Silent) },
		"busy":        func(r *rig.Rig, _ *pairedns.Sender) { r.Primary.Break("", rig.Busy) },
		"by hand": func(r *rig.Rig, s *pairedns.Sender) {
			require.NoError(r, s.FailOver("orders"))
			require.NoError(r, s.FailOver("invoices"))
		},
	}, func(r *rig.Rig, outage func(*rig.Rig, *pairedns.Sender)) {
		r.Secondary.CreateQueue("invoices", nil)
		s := pairWithOrdersStandby(r, rig.Options{ParkAfter: 300 * time.Millisecond})
		r.Send(s, "orders", "healthy")
		rig.Pass(0)
		require.Equal(r, fakebus.Counts{AdminGets: 1}, r.Secondary.Counts("orders"), "it is compared, and no more")

		outage(r, s)
		require.LessOrEqual(r, rig.Took(func() { r.Send(s, "ORDERS", "standing by") }), 300*time.Millisecond)
		r.Send(s, "invoices", "has no standby")
		require.Equal(r, []string{"standing by"}, onOrdersStandby(r))
		require.Equal(r, []string{"has no standby"}, inBacklogQueues(r))
	})
}

func TestAStandbyGetsTheBytesThatThePrimaryWould(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := pairWithOrdersStandby(r, rig.Options{})
		e, plain, raw := r.Entity(s, "orders"), rig.FullMessage(), rig.FullAnnotatedMessage()
		for range 2 {
			require.NoError(r, e.SendMessage(r.Ctx, plain, nil))
			require.NoError(r, e.SendAMQPAnnotatedMessage(r.Ctx, raw, nil))
			require.NoError(r, s.FailOver("orders"))
		}
		require.Len(r, r.Secondary.Messages("orders"), 2)
		require.Equal(r, r.Primary.Messages("orders"), r.Secondary.Messages("orders"))
	})
}

func TestTheSyphonLeavesAStandbyAloneAndTheEntityFailsBack(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := pairWithOrdersStandby(r, rig.Options{EnableSyphon: true})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "during")
		r.Primary.Mend("")
		rig.Pass(time.Hour)
		r.Send(s, "orders", "after")
		require.Equal(r, []string{"during"}, onOrdersStandby(r))
		require.Equal(r, []string{"after"}, r.Arrived("orders"))
	})
}

func TestAStandbyTopicAppliesItsOwnFilters(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Secondary.CreateTopic("events", nil)
		r.Secondary.CreateSubscription("events", "eu", &fakebus.QueueOptions{Filter: "region = 'eu'"})
		s := r.Pair(rig.Options{StandbyEntities: []string{"events"}})
		r.Primary.Break("", rig.Refuse)
		for _, region := range []string{"eu", "us"} {
			require.NoError(r, s.Send(r.Ctx, "events", &rig.Message{Body: []byte(region), ApplicationProperties: map[string]any{"region": region}}))
		}
		require.Equal(r, []string{"eu"}, rig.Bodies(r.Secondary.Messages("events/subscriptions/eu")))
	})
}

func TestABatchReachesTheStandbyWholeWhereItFits(t *testing.T) {
	for transfers, primary := range map[int]*fakebus.Options{1: nil, 5: rig.PremiumTier} {
		rig.BubbleWith(t, primary, nil, func(r *rig.Rig) {
			e := r.Entity(pairWithOrdersStandby(r, rig.Options{}), "orders")
			batch, added := r.FullBatch(e, 10_000)
			r.Primary.Break("", rig.Refuse)
			require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
			require.Equal(r, added, onOrdersStandby(r))
			require.Equal(r, transfers, r.Secondary.Counts("").Transfers)
		})
	}
}

func TestOnlyThePartOfABatchThatTheStandbyDidNotTakeIsParked(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		e := r.Entity(pairWithOrdersStandby(r, rig.Options{}), "orders")
		batch, added := r.FullBatch(e, 10_000)
		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break("orders", rig.Fault{Error: rig.Full.Error, Match: rig.HasBody(added[50])})
		require.NoError(r, e.SendMessageBatch(r.Ctx, batch, nil))
		require.NotEmpty(r, onOrdersStandby(r))
		require.Equal(r, added, append(onOrdersStandby(r), inBacklogQueues(r)...))
	})
}

func TestWhatTheStandbyDoesNotTakeIsParkedAndReported(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"missing":       func(r *rig.Rig) { r.Secondary.Delete("orders") },
		"full":          func(r *rig.Rig) { r.Secondary.Break("orders", rig.Full) },
		"disabled":      func(r *rig.Rig) { r.Secondary.Break("orders", rig.Disabled) },
		"failing":       func(r *rig.Rig) { r.Secondary.Break("orders", rig.InternalError) },
		"silent":        func(r *rig.Rig) { r.Secondary.Break("orders", rig.Silent) },
		"busy":          func(r *rig.Rig) { r.Secondary.Break("orders", rig.Busy) },
		"wants session": func(r *rig.Rig) { r.Secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true}) },
	}, func(r *rig.Rig, spoil func(*rig.Rig)) {
		var events eventLog
		s := pairWithOrdersStandby(r, rig.Options{OnEvent: events.add, CheckInterval: -1})
		rig.Pass(0) // the first comparison finds it sound
		require.NoError(r, s.FailOver("orders"))
		spoil(r)
		r.Send(s, "orders", "one", "two")
		require.Equal(r, []string{"one", "two"}, inBacklogQueues(r))
		require.Error(r, s.Status().Standbys[0].Cause)

		r.Secondary.Mend("orders")
		r.Secondary.CreateQueue("orders", nil)
		rig.Pass(30 * time.Second)
		r.Send(s, "orders", "three")
		require.Equal(r, []string{"three"}, onOrdersStandby(r))
		require.Equal(r, []pairedns.StandbyStatus{{Name: "Orders", Since: time.Now()}}, s.Status().Standbys)
		require.Equal(r, []pairedns.EventKind{pairedns.EventFailedOver, pairedns.EventStandbyFailed, pairedns.EventStandbyReturned}, events.kinds())
		require.Equal(r, "Orders", events.events[1].Entity)
		require.Error(r, events.events[1].Cause)
	})
}

func TestASilentStandbyLeavesTimeToParkAndIsThenPassedBy(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"links": rig.Silent, "sends": rig.OnSend(rig.Silent)}, func(r *rig.Rig, f rig.Fault) {
		s := pairWithOrdersStandby(r, rig.Options{})
		r.Primary.Break("", rig.Refuse)
		r.Secondary.Break("orders", f)
		require.NoError(r, r.SendWithin(s, "orders", 4*time.Second))
		require.NoError(r, r.SendWithin(s, "orders", 400*time.Millisecond))
		rig.Pass(rig.AttemptTimeout)
		require.Equal(r, rig.AttemptTimeout/10, rig.Took(func() { r.Send(s, "orders", "tries briefly", "passes it by", "and so on") }))
		require.Len(r, inBacklogQueues(r), 5)

		r.Secondary.Mend("orders")
		rig.Pass(rig.AttemptTimeout)
		r.Send(s, "orders", "one", "two")
		require.Equal(r, []string{"one", "two"}, onOrdersStandby(r))
	})
}

func TestAPassingMishapDoesNotKeepAMessageFromTheStandby(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"half-dead connection": func(r *rig.Rig) { r.Secondary.FreezeConnections() },
		"dropped connection":   func(r *rig.Rig) { r.Secondary.DropConnections() },
		"throttled": func(r *rig.Rig) {
			f := rig.BusyForTwoSeconds
			f.Times = 1
			r.Secondary.Break("", f)
		},
	}, func(r *rig.Rig, mishap func(*rig.Rig)) {
		s := pairWithOrdersStandby(r, rig.Options{})
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "warm-up")
		mishap(r)
		r.Send(s, "orders", "through")
		require.Equal(r, []string{"warm-up", "through"}, onOrdersStandby(r))
	})
}

func TestAStandbyIsSparedWhatThePrimaryWouldRefuse(t *testing.T) {
	rig.BubbleWith(t, nil, rig.PremiumTier, func(r *rig.Rig) {
		s := pairWithOrdersStandby(r, rig.Options{})
		r.Send(s, "orders", "teaches the limit")
		r.Primary.Break("", rig.Refuse)
		require.ErrorIs(r, s.Send(r.Ctx, "orders", &rig.Message{Body: make([]byte, 256<<10-10)}), pairedns.ErrMessageTooLarge)
		require.Empty(r, onOrdersStandby(r))
	})
}
