package pairedns_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/names"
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
	pass(0)
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range l.events {
		kinds = append(kinds, e.Kind)
	}
	return kinds
}

// pairWithOrdersStandby starts a process for which "orders" has a standby.
func (r *rig) pairWithOrdersStandby(o options) *pairedns.Sender {
	r.secondary.CreateQueue("orders", nil)
	o.StandbyEntities = []string{"/Orders"}
	return r.pair(o)
}

func (r *rig) onOrdersStandby() []string { return bodies(r.secondary.Messages("orders")) }

func (r *rig) inBacklogQueues() (found []string) {
	for _, queue := range names.Backlog("primary", 10) {
		found = append(found, bodies(r.secondary.Messages(queue))...)
	}
	return found
}

func TestWhatWouldBeParkedGoesToTheStandby(t *testing.T) {
	cases(t, map[string]func(*rig, *pairedns.Sender){
		"unreachable": func(r *rig, _ *pairedns.Sender) { r.primary.Break("", refuse) },
		"silent":      func(r *rig, _ *pairedns.Sender) { r.primary.Break("", silent) },
		"busy":        func(r *rig, _ *pairedns.Sender) { r.primary.Break("", busy) },
		"by hand": func(r *rig, s *pairedns.Sender) {
			require.NoError(r, s.FailOver("orders"))
			require.NoError(r, s.FailOver("invoices"))
		},
	}, func(r *rig, outage func(*rig, *pairedns.Sender)) {
		r.secondary.CreateQueue("invoices", nil)
		s := r.pairWithOrdersStandby(options{ParkAfter: 300 * time.Millisecond})
		r.send(s, "orders", "healthy")
		require.Zero(r, r.secondary.Counts("orders"))

		outage(r, s)
		require.LessOrEqual(r, took(func() { r.send(s, "ORDERS", "standing by") }), 300*time.Millisecond)
		r.send(s, "invoices", "has no standby")
		require.Equal(r, []string{"standing by"}, r.onOrdersStandby())
		require.Equal(r, []string{"has no standby"}, r.inBacklogQueues())
	})
}

func TestAStandbyGetsTheBytesThatThePrimaryWould(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pairWithOrdersStandby(options{})
		e, plain, raw := r.entity(s, "orders"), fullMessage(), fullAnnotatedMessage()
		for range 2 {
			require.NoError(r, e.SendMessage(r.ctx, plain, nil))
			require.NoError(r, e.SendAMQPAnnotatedMessage(r.ctx, raw, nil))
			require.NoError(r, s.FailOver("orders"))
		}
		require.Len(r, r.secondary.Messages("orders"), 2)
		require.Equal(r, r.primary.Messages("orders"), r.secondary.Messages("orders"))
	})
}

func TestTheSyphonLeavesAStandbyAloneAndTheEntityFailsBack(t *testing.T) {
	bubble(t, func(r *rig) {
		s := r.pairWithOrdersStandby(options{EnableSyphon: true})
		r.primary.Break("", refuse)
		r.send(s, "orders", "during")
		r.primary.Mend("")
		pass(time.Hour)
		r.send(s, "orders", "after")
		require.Equal(r, []string{"during"}, r.onOrdersStandby())
		require.Equal(r, []string{"after"}, r.arrived("orders"))
	})
}

func TestAStandbyTopicAppliesItsOwnFilters(t *testing.T) {
	bubble(t, func(r *rig) {
		r.secondary.CreateTopic("events", nil)
		r.secondary.CreateSubscription("events", "eu", &fakebus.QueueOptions{Filter: "region = 'eu'"})
		s := r.pair(options{StandbyEntities: []string{"events"}})
		r.primary.Break("", refuse)
		for _, region := range []string{"eu", "us"} {
			require.NoError(r, s.Send(r.ctx, "events", &msg{Body: []byte(region), ApplicationProperties: map[string]any{"region": region}}))
		}
		require.Equal(r, []string{"eu"}, bodies(r.secondary.Messages("events/subscriptions/eu")))
	})
}

func TestABatchReachesTheStandbyWholeWhereItFits(t *testing.T) {
	for transfers, primary := range map[int]*fakebus.Options{1: nil, 5: premiumTier} {
		bubbleWith(t, primary, nil, func(r *rig) {
			e := r.entity(r.pairWithOrdersStandby(options{}), "orders")
			batch, added := r.fullBatch(e, 10_000)
			r.primary.Break("", refuse)
			require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
			require.Equal(r, added, r.onOrdersStandby())
			require.Equal(r, transfers, r.secondary.Counts("").Transfers)
		})
	}
}

func TestOnlyThePartOfABatchThatTheStandbyDidNotTakeIsParked(t *testing.T) {
	bubbleWith(t, premiumTier, nil, func(r *rig) {
		e := r.entity(r.pairWithOrdersStandby(options{}), "orders")
		batch, added := r.fullBatch(e, 10_000)
		r.primary.Break("", refuse)
		r.secondary.Break("orders", fault{Error: full.Error, Match: hasBody(added[50])})
		require.NoError(r, e.SendMessageBatch(r.ctx, batch, nil))
		require.NotEmpty(r, r.onOrdersStandby())
		require.Equal(r, added, append(r.onOrdersStandby(), r.inBacklogQueues()...))
	})
}

func TestWhatTheStandbyDoesNotTakeIsParkedAndReported(t *testing.T) {
	cases(t, map[string]func(*rig){
		"missing":       func(r *rig) { r.secondary.Delete("orders") },
		"full":          func(r *rig) { r.secondary.Break("orders", full) },
		"disabled":      func(r *rig) { r.secondary.Break("orders", disabled) },
		"failing":       func(r *rig) { r.secondary.Break("orders", internal) },
		"silent":        func(r *rig) { r.secondary.Break("orders", silent) },
		"busy":          func(r *rig) { r.secondary.Break("orders", busy) },
		"wants session": func(r *rig) { r.secondary.CreateQueue("orders", &fakebus.QueueOptions{RequiresSession: true}) },
	}, func(r *rig, spoil func(*rig)) {
		var events eventLog
		s := r.pairWithOrdersStandby(options{OnEvent: events.add, CheckInterval: -1})
		require.NoError(r, s.FailOver("orders"))
		spoil(r)
		r.send(s, "orders", "one", "two")
		require.Equal(r, []string{"one", "two"}, r.inBacklogQueues())
		require.Error(r, s.Status().Standbys[0].Cause)

		r.secondary.Mend("orders")
		r.secondary.CreateQueue("orders", nil)
		pass(30 * time.Second)
		r.send(s, "orders", "three")
		require.Equal(r, []string{"three"}, r.onOrdersStandby())
		require.Equal(r, []pairedns.StandbyStatus{{Name: "Orders", Since: time.Now()}}, s.Status().Standbys)
		require.Equal(r, []pairedns.EventKind{pairedns.EventFailedOver, pairedns.EventStandbyFailed, pairedns.EventStandbyReturned}, events.kinds())
		require.Equal(r, "Orders", events.events[1].Entity)
		require.Error(r, events.events[1].Cause)
	})
}

func TestASilentStandbyLeavesTimeToParkAndIsThenPassedBy(t *testing.T) {
	cases(t, map[string]fault{"links": silent, "sends": onSend(silent)}, func(r *rig, f fault) {
		s := r.pairWithOrdersStandby(options{})
		r.primary.Break("", refuse)
		r.secondary.Break("orders", f)
		require.NoError(r, r.sendWithin(s, "orders", 4*time.Second))
		require.NoError(r, r.sendWithin(s, "orders", 400*time.Millisecond))
		pass(attemptTimeout)
		require.Equal(r, attemptTimeout/10, took(func() { r.send(s, "orders", "tries briefly", "passes it by", "and so on") }))
		require.Len(r, r.inBacklogQueues(), 5)

		r.secondary.Mend("orders")
		pass(attemptTimeout)
		r.send(s, "orders", "one", "two")
		require.Equal(r, []string{"one", "two"}, r.onOrdersStandby())
	})
}

func TestAPassingMishapDoesNotKeepAMessageFromTheStandby(t *testing.T) {
	cases(t, map[string]func(*rig){
		"half-dead connection": func(r *rig) { r.secondary.FreezeConnections() },
		"dropped connection":   func(r *rig) { r.secondary.DropConnections() },
		"throttled": func(r *rig) {
			f := busyForTwoSeconds
			f.Times = 1
			r.secondary.Break("", f)
		},
	}, func(r *rig, mishap func(*rig)) {
		s := r.pairWithOrdersStandby(options{})
		r.primary.Break("", refuse)
		r.send(s, "orders", "warm-up")
		mishap(r)
		r.send(s, "orders", "through")
		require.Equal(r, []string{"warm-up", "through"}, r.onOrdersStandby())
	})
}

func TestAStandbyIsSparedWhatThePrimaryWouldRefuse(t *testing.T) {
	bubbleWith(t, nil, premiumTier, func(r *rig) {
		s := r.pairWithOrdersStandby(options{})
		r.send(s, "orders", "teaches the limit")
		r.primary.Break("", refuse)
		require.ErrorIs(r, s.Send(r.ctx, "orders", &msg{Body: make([]byte, 256<<10-10)}), pairedns.ErrMessageTooLarge)
		require.Empty(r, r.onOrdersStandby())
	})
}
