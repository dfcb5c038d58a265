package pairedns_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

// These tests hold one rule: a process that may read a standby or a backlog queue does so before it
// sends there.

var outagesOfANamespace = map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent}

func TestNoStandbyIsUsedBeforeItHasBeenCompared(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"near": 0, "far": 400 * time.Millisecond}, func(r *rig.Rig, latency time.Duration) {
		var topics []string
		for i := range 5 {
			topics = append(topics, fmt.Sprint("topic", i))
			for _, ns := range []*fakebus.Namespace{r.Primary, r.Secondary} {
				ns.CreateTopic(topics[i], nil)
				for _, subscription := range []string{"a", "b", "c", "d"} {
					ns.CreateSubscription(topics[i], subscription, nil)
				}
			}
		}
		r.Secondary.Delete("topic4/subscriptions/d")
		r.Primary.Break("topic4", rig.Full)
		r.Primary.SetLatency(latency)
		s := r.Pair(rig.Options{StandbyEntities: topics, EnableSyphon: true})
		for _, body := range rig.Numbered("event", 40) {
			r.Send(s, "topic4", body)
			rig.Pass(time.Second)
		}
		r.Primary.Mend("topic4")
		r.Drained()
		require.Equal(r, 40, r.Primary.Depth("topic4/subscriptions/d"))
	})
}

func TestANamespacesReturnWakesTheComparison(t *testing.T) {
	rig.Cases(t, outagesOfANamespace, func(r *rig.Rig, outage rig.Fault) {
		r.Secondary.Break("", outage)
		s := r.Pair(eventsLackingAudit(r, rig.Options{CheckInterval: -1}))
		rig.Pass(16 * time.Minute)
		r.Secondary.Mend("")
		rig.Pass(2 * time.Minute)
		require.Error(r, s.Status().Standbys[0].Unsound)
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "events", "for every subscriber")
		require.Equal(r, []string{"for every subscriber"}, inBacklogQueues(r))
	})
}

func TestThePrimaryIsReadAsSoonAsItTakesAConnection(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		r.Primary.Break("", rig.Refuse)
		s := r.Pair(eventsLackingAudit(r, rig.Options{}))
		rig.Pass(time.Hour)
		require.ErrorContains(r, s.Status().Standbys[0].NotCompared, "the primary has been unreachable since pairing")
		r.Primary.Mend("")
		r.Send(s, "orders", "connects")
		rig.Pass(0)
		require.Error(r, s.Status().Standbys[0].Unsound)
	})
}

func TestAComparisonThatFailsIsNoMatch(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig) *fakebus.Namespace{
		"on the primary":   func(r *rig.Rig) *fakebus.Namespace { return r.Primary },
		"on the secondary": func(r *rig.Rig) *fakebus.Namespace { return r.Secondary },
	}, func(r *rig.Rig, side func(*rig.Rig) *fakebus.Namespace) {
		side(r).InterceptAdmin(func(_, entity string) (status int) {
			if entity == "Orders" {
				status = http.StatusInternalServerError
			}
			return status
		})
		s := pairWithOrdersStandby(r, rig.Options{})
		rig.Pass(time.Hour)
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "orders", "parked")
		require.Equal(r, []string{"parked"}, inBacklogQueues(r))
		require.ErrorContains(r, s.Status().Standbys[0].Cause, "has not been compared")
	})
}

func TestAPrimaryThatTakesConnectionsIsNotUnreachable(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.PairWith(factoryWithoutManagementAPI(r, r.Primary), eventsLackingAudit(r, rig.Options{}))
		r.Primary.Break("events", rig.Full)
		rig.Pass(time.Minute)
		r.Send(s, "events", "parked")
		require.Equal(r, []string{"parked"}, inBacklogQueues(r))
	})
}

func TestAWaitingSendHurriesTheComparison(t *testing.T) {
	rig.Cases(t, outagesOfANamespace, func(r *rig.Rig, outage rig.Fault) {
		r.Secondary.Break("", outage)
		s := pairWithOrdersStandby(r, rig.Options{CheckInterval: -1})
		rig.Pass(16 * time.Minute)
		r.Secondary.Mend("")
		r.Primary.Break("", rig.Refuse)
		require.NoError(r, r.SendWithin(s, "orders", time.Second))
		require.Len(r, onOrdersStandby(r), 1)
	})
}

func TestAStandbyThatAppearsIsComparedFirst(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		createEvents(r.Primary, "billing", "audit")
		createEvents(r.Secondary, "billing", "audit")
		s := r.Pair(rig.Options{StandbyEntities: []string{"events"}})
		rig.Pass(time.Second)
		r.Secondary.Delete("events")
		rig.Pass(checkInterval)
		createEvents(r.Secondary, "billing")
		r.Primary.Break("", rig.Refuse)
		r.Send(s, "events", "parked")
		require.Equal(r, []string{"parked"}, inBacklogQueues(r))
	})
}

func detectDuplicatesInFirstQueue(r *rig.Rig) {
	r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DuplicateDetection: true})
	r.Secondary.CreateQueue(rig.SecondQueue, rig.SoundQueue(func(*fakebus.QueueOptions) {}))
}

// sendEachIDTwice sends 40 MessageIDs to each of two entities, all at once and each from a new sender.
func sendEachIDTwice(r *rig.Rig, s *pairedns.Sender) {
	var sends []func() error
	for id := range 40 {
		for _, entity := range []string{"orders", "invoices"} {
			sends = append(sends, rig.Later(func() error {
				return r.Entity(s, entity).SendMessage(r.Ctx, &rig.Message{MessageID: new(strconv.Itoa(id))}, nil)
			}))
		}
	}
	for _, wait := range sends {
		require.NoError(r, wait())
	}
}

func TestNoBacklogQueueIsUsedBeforeItHasBeenExamined(t *testing.T) {
	for name, o := range map[string]rig.Options{
		"by default": {}, "SkipProvisioning": {SkipProvisioning: true}, "ordered": {OrderedEntities: []string{"orders", "invoices"}},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, outagesOfANamespace, func(r *rig.Rig, outage rig.Fault) {
				detectDuplicatesInFirstQueue(r)
				r.Secondary.Break("", outage)
				o.BacklogQueueCount = 2
				s := r.Pair(o)
				rig.Pass(10 * time.Minute)
				r.Secondary.Mend("")
				r.Primary.Break("", rig.Refuse)
				sendEachIDTwice(r, s)
				require.Equal(r, 80, r.Secondary.Depth(rig.SecondQueue))
			})
		})
	}
}

func TestSpooledMessagesWaitUntilTheirQueueHasBeenExamined(t *testing.T) {
	rig.Cases(t, map[string][]string{"plain": nil, "ordered": {"orders", "invoices"}}, func(r *rig.Rig, ordered []string) {
		detectDuplicatesInFirstQueue(r)
		spool, err := pairspool.Open(r.TempDir(), nil)
		require.NoError(r, err)
		r.AnswerAdminWith(http.StatusInternalServerError)
		r.Primary.Break("", rig.Refuse)
		s := r.Pair(rig.Options{BacklogQueueCount: 2, Spool: spool, OrderedEntities: ordered})
		sendEachIDTwice(r, s)
		rig.Pass(time.Minute)
		require.Empty(r, r.Parked())

		r.Secondary.InterceptAdmin(nil)
		rig.Pass(2 * time.Minute)
		require.Zero(r, r.Secondary.Depth(rig.FirstQueue))
		require.EqualValues(r, 80, int64(r.Secondary.Depth(rig.SecondQueue))+s.Status().Spool.Messages)
		require.True(r, ordered != nil || s.Status().Spool.Messages == 0)
	})
}

func TestAQueueThatWouldDropMessagesIsRefusedThoughThereIsNoOther(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig){
		"DefaultMessageTimeToLive": func(r *rig.Rig) {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Minute})
		},
		"topic": func(r *rig.Rig) { r.Secondary.CreateTopic(rig.FirstQueue, nil) },
	}, func(r *rig.Rig, create func(*rig.Rig)) {
		create(r)
		for _, skip := range []bool{false, true} {
			s := r.FailedOver(rig.Options{BacklogQueueCount: 1, SkipProvisioning: skip})
			require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), pairedns.ErrBacklogUnavailable)
			require.Error(r, s.Status().BacklogQueues[0].Unsound)
			require.ErrorIs(r, s.Check(r.Ctx), pairedns.ErrBacklogUnavailable)
		}
	})
}

func TestAQueueThatSomeoneElseCreatesAgainIsExaminedFirst(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		r.Secondary.Delete(rig.FirstQueue)
		r.Secondary.InterceptAdmin(func(string, string) int {
			r.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Minute})
			return 0
		})
		require.ErrorIs(r, s.Send(r.Ctx, "orders", rig.Text("x")), pairedns.ErrBacklogUnavailable)
	})
}

func TestAProcessThatCannotReadAQueueUsesItAndSaysSo(t *testing.T) {
	rig.Cases(t, map[string]func(*rig.Rig) *pairedns.Factory{
		"Manage right":                func(r *rig.Rig) *pairedns.Factory { return r.FactoryWithRights(r.Secondary, fakebus.Send) },
		"out of this process's reach": func(r *rig.Rig) *pairedns.Factory { return factoryWithoutManagementAPI(r, r.Secondary) },
	}, func(r *rig.Rig, secondary func(*rig.Rig) *pairedns.Factory) {
		r.Pair(rig.Options{})
		s := r.FailedOver(rig.Options{Secondary: secondary(r), SkipProvisioning: true})
		r.Send(s, "orders", "at once")
		require.Equal(r, []string{"at once"}, inBacklogQueues(r))
		r.Pair(rig.Options{EnableSyphon: true})
		rig.Pass(time.Hour)
		require.NoError(r, s.Check(r.Ctx))
		_, cause, _ := strings.Cut(r.Name(), "/")
		for _, queue := range s.Status().BacklogQueues {
			require.ErrorContains(r, queue.NotExamined, strings.ReplaceAll(cause, "_", " "))
			require.NoError(r, queue.Unsound)
		}
	})
}

func TestAProxysPageIsNoAnswerFromTheManagementAPI(t *testing.T) {
	rig.Cases(t, map[string]webPage{"200": 200, "403": 403, "404": 404, "407": 407, "502": 502}, func(r *rig.Rig, page webPage) {
		r.Pair(rig.Options{})
		options := rig.FactoryOptions(r.Secondary)
		options.Admin.Transport = page
		secondary := r.Own(pairedns.NewFactoryFromConnectionString(r.Secondary.ConnectionStringWith(fakebus.Send), options))
		s := r.FailedOver(rig.Options{Secondary: secondary, SkipProvisioning: true})
		require.NoError(r, r.SendWithin(s, "orders", time.Second))
		require.ErrorContains(r, s.Status().BacklogQueues[0].NotExamined, "proxy")
	})
}

func TestARightThatIsGrantedLaterIsUsed(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		detectDuplicatesInFirstQueue(r)
		r.Secondary.DenyManage(true)
		s := r.Pair(rig.Options{SkipProvisioning: true, BacklogQueueCount: 2})
		rig.Pass(5 * time.Minute)
		r.Secondary.DenyManage(false)
		rig.Pass(20 * time.Minute)
		r.Primary.Break("", rig.Refuse)
		sendEachIDTwice(r, s)
		require.Equal(r, 80, r.Secondary.Depth(rig.SecondQueue))
	})
}

// allAtOnce runs count calls side by side, and requires that none fails.
func allAtOnce(r *rig.Rig, count int, call func(i int) error) {
	var calls errgroup.Group
	for i := range count {
		calls.Go(func() error { return call(i) })
	}
	require.NoError(r, calls.Wait())
}

func TestReplicasThatStartInAnOutageLeaveTheCreditsToTheirSends(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		r.Pair(rig.Options{})
		rig.Pass(time.Minute)
		r.Latency(20 * time.Millisecond)
		r.Primary.Break("", rig.Refuse)
		replicas := make([]*pairedns.Sender, 50)
		for i := range replicas {
			replicas[i] = r.Pair(rig.Options{SkipProvisioning: true, ParkAfter: 500 * time.Millisecond})
		}
		for range 5 {
			allAtOnce(r, len(replicas), func(i int) error { return r.SendWithin(replicas[i], "orders", 2*time.Second) })
			rig.Pass(time.Second)
		}
		require.Greater(r, len(r.QueuesInUse()), 5)
		rig.Pass(20 * time.Second)
		for _, queue := range replicas[0].Status().BacklogQueues {
			require.NoError(r, queue.NotExamined)
		}
	})
}

func TestFirstSendsShareOneReadingHoweverManyQueuesThereAre(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		const count = 300
		r.Spread(0, count)
		r.Latency(20 * time.Millisecond)
		s := r.FailedOver(rig.Options{SkipProvisioning: true, BacklogQueueCount: count})
		allAtOnce(r, count, func(int) error {
			return r.Entity(s, "orders").SendMessage(r.Within(3*time.Second), rig.Text("x"), nil)
		})
	})
}

func TestSendsThatStopWaitingDoNotHoldUpTheComparison(t *testing.T) {
	rig.BubbleWith(t, rig.StandardTier, rig.StandardTier, func(r *rig.Rig) {
		entities := rig.NumberedEntities(r.Primary, "queue", 300)
		rig.NumberedEntities(r.Secondary, "queue", len(entities))
		r.Latency(20 * time.Millisecond)
		r.Primary.Break("", rig.Refuse)
		s := r.Pair(rig.Options{StandbyEntities: entities, ParkAfter: 200 * time.Millisecond, AttemptTimeout: 2 * time.Second})
		for range 8 {
			allAtOnce(r, len(entities), func(i int) error { return r.SendWithin(s, entities[i], 10*time.Second) })
			rig.Pass(3 * time.Second)
		}
		for _, standby := range s.Status().Standbys {
			require.NoError(r, standby.Cause)
		}
	})
}

// webPage is a proxy that answers every request with its own page, under this status.
type webPage int

func (p webPage) Do(request *http.Request) (*http.Response, error) {
	page := io.NopCloser(strings.NewReader("<!DOCTYPE html><html><body>Blocked by policy</body></html>"))
	return &http.Response{StatusCode: int(p), Header: http.Header{}, Body: page, Request: request}, nil
}

// closedPort is a firewall between a process and a management API.
type closedPort struct{}

func (closedPort) Do(*http.Request) (*http.Response, error) {
	return nil, errors.New("port 443 is closed")
}

func factoryWithoutManagementAPI(r *rig.Rig, ns *fakebus.Namespace) *pairedns.Factory {
	options := rig.FactoryOptions(ns)
	options.Admin.Transport = closedPort{}
	return r.Own(pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), options))
}
