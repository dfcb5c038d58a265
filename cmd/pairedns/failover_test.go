//go:build unix && !darwin

package main_test

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/streaming"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
)

func (w *world) primaryAdmin(steps ...policy.Policy) *admin.Client {
	options := w.primary.AdminOptions()
	options.PerCallPolicies = steps
	client, err := admin.NewClientFromConnectionString(w.primary.ConnectionString(), options)
	require.NoError(w, err)
	return client
}

var volatile = regexp.MustCompile(`<(UpdatedAt|AccessedAt)>[^<]*`)

// description is an entity of the primary in the service's own words.
func (w *world) description(entity string) string {
	var answer *http.Response
	_, err := w.primaryAdmin().GetQueue(policy.WithCaptureResponse(w.Context(), &answer), entity, nil)
	require.NoError(w, err)
	text, err := runtime.Payload(answer)
	require.NoError(w, err)
	return volatile.ReplaceAllString(string(text), "")
}

func (w *world) statusOf(entity string) string {
	_, rest, _ := strings.Cut(w.description(entity), "<Status>")
	status, _, _ := strings.Cut(rest, "<")
	return status
}

// A replacedBody sends a description that the SDK could not.
type replacedBody string

func (b replacedBody) Do(request *policy.Request) (*http.Response, error) {
	entry := `<entry><content>` + string(b) + `</content></entry>`
	if err := request.SetBody(streaming.NopCloser(strings.NewReader(entry)), "application/atom+xml"); err != nil {
		return nil, err
	}
	return request.Next()
}

// service is a sender that uses pairedns.
func (w *world) service() (send func(n int)) {
	factory := func(ns *fakebus.Namespace) *pairedns.Factory {
		f, err := pairedns.NewFactoryFromConnectionString(ns.ConnectionString(), &pairedns.FactoryOptions{Client: ns.ClientOptions(), Admin: ns.AdminOptions()})
		require.NoError(w, err)
		return f
	}
	sender, err := pairedns.PairNamespace(w.Context(), factory(w.primary), pairedns.SendAvailabilityOptions{
		Secondary: factory(w.secondary), BacklogQueueCount: 2, Logger: slog.New(slog.DiscardHandler),
	})
	require.NoError(w, err)
	w.Cleanup(func() { require.NoError(w, sender.Close(context.Background())) })
	return func(n int) {
		for range n {
			require.NoError(w, sender.Send(w.Context(), "orders", &azservicebus.Message{Body: []byte(body)}))
		}
	}
}

func TestFailoverAndFailbackChangeTheStatusAndNothingElse(t *testing.T) {
	w := newWorld(t)
	_, err := w.primaryAdmin(replacedBody(`<QueueDescription><LockDuration>PT45S</LockDuration>`+
		`<UserMetadata>&lt;Status&gt;Mine&lt;/Status&gt; costs $1</UserMetadata><EnableExpress>true</EnableExpress></QueueDescription>`)).CreateQueue(t.Context(), "express", nil)
	require.NoError(t, err)
	_, err = w.primaryAdmin(replacedBody(`<TopicDescription><FilteringMessagesBeforePublishing>true</FilteringMessagesBeforePublishing></TopicDescription>`)).
		CreateTopic(t.Context(), "events", nil)
	require.NoError(t, err)
	before := w.description("express") + w.description("events")
	require.Contains(t, before, "EnableExpress")

	assert.JSONEq(t, `{"entities": [{"entity": "events", "was": "Active", "status": "SendDisabled"}, {"entity": "express", "was": "Active", "status": "SendDisabled"}]}`,
		w.run(0, "failover", "express", "/events", "EVENTS", "--yes", "--json").stdout.String())
	assert.Equal(t, strings.ReplaceAll(before, "<Status>Active", "<Status>SendDisabled"), w.description("express")+w.description("events"))
	assert.Regexp(t, `express +SendDisabled +SendDisabled`, w.run(0, "failover", "express").stdout.String(), "nothing to ask about")

	w.secondary.Break("", fakebus.Fault{Refuse: true}) // failback does not depend on it
	assert.Regexp(t, `express +SendDisabled +Active\norders +Active +Active`, w.run(0, "failback", "express", "events", "orders").stdout.String())
	assert.Equal(t, before, w.description("express")+w.description("events"))
}

func TestNeitherFailoverNorFailbackWritesMaskedKeysBack(t *testing.T) {
	for verb, c := range map[string]struct {
		status admin.EntityStatus
		flags  []string
	}{"failover": {admin.EntityStatusActive, []string{"--yes"}}, "failback": {admin.EntityStatusSendDisabled, nil}} {
		t.Run(verb, func(t *testing.T) {
			w := newWorld(t)
			_, err := w.primaryAdmin().CreateQueue(t.Context(), "keyed", &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
				Status: &c.status,
				AuthorizationRules: []admin.AuthorizationRule{{
					KeyName: new("partner"), AccessRights: []admin.AccessRight{admin.AccessRightSend}, PrimaryKey: new("one"), SecondaryKey: new("two"),
				}},
			}})
			require.NoError(t, err)
			w.primary.CreateQueue("orders", &fakebus.QueueOptions{Status: c.status})
			before, args := w.description("keyed"), append([]string{"orders", "keyed"}, c.flags...)

			w.primary.SetManners(fakebus.Manners{MaskedKeys: true})
			assert.Regexp(t, "keyed.*access keys", w.run(1, verb, args...).stderr.String())
			w.primary.SetManners(fakebus.Manners{})
			assert.Equal(t, before, w.description("keyed"))
			assert.Equal(t, "Active", w.statusOf("orders"), "failover changes nothing, and failback all that it can")

			w.run(0, verb, args...)
			assert.Contains(t, w.description("keyed"), "<PrimaryKey>one<")
		})
	}
}

func TestMaintenanceParksEverySendAndFailbackWaitsForThem(t *testing.T) {
	for name, c := range map[string]struct {
		rights fakebus.Rights
		parked string
	}{"counting": {fakebus.Manage, "5 messages"}, "peeking": {fakebus.Send | fakebus.Listen, "at least 1 message"}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.grant(secondaryVariable, c.rights)
			send := w.service()
			w.stdin = strings.NewReader("yes\n")
			assert.Regexp(t, `(?s)pairedns failback orders.*Senders without pairedns will fail`, w.run(0, "failover", "orders").stderr.String())
			send(5)
			assert.Zero(t, w.primary.Depth("orders"))

			p := w.start("failback", "orders", "--wait")
			p.awaitLog("the backlog holds " + c.parked)
			w.run(0, "syphon", "--until-empty", "--skip-provisioning")
			assert.Regexp(t, `Parked: `+c.parked+`\. The backlog was empty [\d.]+ s after the failback, with 0 dead-lettered`, p.exits(0).stdout.String())
			assert.Equal(t, 5, w.primary.Depth("orders"))
		})
	}
}

func TestFailoverChangesNothingUnlessAllIsWell(t *testing.T) {
	everyQueue := func(o fakebus.QueueOptions) func(*world) {
		return func(w *world) {
			w.secondary.CreateQueue(queue0, &o)
			w.secondary.CreateQueue(queue1, &o)
		}
	}
	for name, c := range map[string]struct {
		harm       func(*world)
		line, want string
	}{
		"no answer":             {line: "orders", want: "give --yes"},
		"a mistyped entity":     {line: "orders ordres --yes", want: "ordres on .* does not exist"},
		"a mistyped name":       {line: "orders --yes --primary-name=shpo", want: "has no backlog queue"},
		"no Manage right":       {func(w *world) { w.grant(primaryVariable, fakebus.Send) }, "orders --yes", "needs the Manage right"},
		"a secondary in outage": {func(w *world) { w.secondary.Break("", fakebus.Fault{Refuse: true}) }, "orders --yes", "cannot take messages"},
		"a disabled backlog":    {everyQueue(fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled}), "orders --yes", "cannot take messages"},
		"an unfit backlog":      {everyQueue(fakebus.QueueOptions{RequiresSession: true}), "orders --yes", "RequiresSession"},
		"a backlog that drops":  {everyQueue(fakebus.QueueOptions{DefaultTTL: time.Minute}), "orders --yes", "is dropped"},
		"a full backlog": {
			func(w *world) {
				everyQueue(fakebus.QueueOptions{MaxSizeBytes: 1 << 20})(w)
				filler := parked("orders", "filler")
				filler.Data = [][]byte{make([]byte, 1<<20)}
				w.put(queue0, filler)
				w.put(queue1, filler)
			},
			"orders --yes", "cannot take messages.*full",
		},
		"another status": {
			func(w *world) {
				w.primary.CreateQueue("paused", &fakebus.QueueOptions{Status: admin.EntityStatusReceiveDisabled})
			},
			"orders paused --yes", "its status is ReceiveDisabled",
		},
		"a drill in maintenance": {
			func(w *world) {
				w.primary.CreateQueue("paused", &fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled})
			},
			"orders paused --yes --for=1s", "disabled already",
		},
		"a drill with a backlog": {func(w *world) { w.park(queue0, "orders", 1) }, "orders --yes --for=1s", "holds 1 message"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			if c.harm != nil {
				c.harm(w)
			}
			assert.Regexp(t, "nothing was changed: .*"+c.want, lastLine(w.runLine(1, "failover "+c.line).stderr.String()))
			assert.Zero(t, w.primary.Counts("").AdminPuts)
		})
	}
}

// refusePuts answers the changes of one entity with a status, while refuse says so.
func (w *world) refusePuts(entity string, status int, refuse func() bool) {
	w.primary.InterceptAdmin(func(method, path string) int {
		if method == http.MethodPut && path == entity && refuse() {
			return status
		}
		return 0
	})
}

func TestAFailoverThatFailsHalfwayIsUndone(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	w.primary.CreateQueue("maintained", &fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled})
	w.refusePuts("orders", http.StatusBadRequest, func() bool { return true })
	assert.Contains(t, w.run(1, "failover", "invoices", "maintained", "orders", "--yes").stderr.String(), "every entity is as it was")
	assert.Equal(t, []string{"Active", "SendDisabled"}, []string{w.statusOf("invoices"), w.statusOf("maintained")})
}

func TestFailbackOutlastsAConflictAndGoesOnPastARefusal(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	w.run(0, "failover", "invoices", "orders", "--yes")
	w.refusePuts("invoices", http.StatusBadRequest, func() bool { return true })
	assert.Regexp(t, `invoices may still refuse sends.*pairedns failback invoices --primary-name=shop"`, w.run(1, "failback", "invoices", "orders").stderr.String())
	assert.Equal(t, "Active", w.statusOf("orders"))

	var puts atomic.Int32
	w.refusePuts("invoices", http.StatusConflict, func() bool { return puts.Add(1) == 1 })
	w.run(0, "failback", "invoices")
	assert.Equal(t, "Active", w.statusOf("invoices"))
}

func TestADrillReportsWhatWasParkedAndHowLongItTookToComeHome(t *testing.T) {
	w := newWorld(t)
	send := w.service()
	// The drill's first look at the backlog waits for the sends, however slow the machine.
	sent := make(chan struct{})
	w.secondary.InterceptAdmin(func(string, string) int {
		if w.primary.Counts("").AdminPuts > 0 {
			<-sent
		}
		return 0
	})
	p := w.start("failover", "orders", "--for=1s", "--yes", "--json")
	p.awaitLog("the drill has begun")
	send(5)
	close(sent)
	p.awaitLog("the backlog holds 5 messages")
	p.awaitLog("the entities take messages again")
	w.run(0, "syphon", "--until-empty")

	var report struct {
		Parked, DeadLettered int
		Empty                bool
		Seconds              float64
	}
	require.NoError(t, json.Unmarshal([]byte(p.exits(0).stdout.String()), &report))
	assert.Equal(t, 5, report.Parked)
	assert.True(t, report.Empty)
	assert.Positive(t, report.Seconds)
	assert.Equal(t, 5, w.primary.Depth("orders"))
	assert.True(t, strings.HasPrefix(p.stderr.String(), "To undo the failover by hand"), p.stderr.String())
}

func TestFailbackDoesNotEndOnAStaleCount(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	w.secondary.SetManners(fakebus.Manners{StaleCounts: true})
	p := w.start("failback", "orders", "--wait")
	p.awaitLog("the backlog holds 1 message")
	w.run(0, "syphon", "--until-empty")
	p.exits(0)
}

func TestMessagesThatAreDeadLetteredHaveNotComeHome(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	w.buryAll()
	w.park(queue0, "orders", 2)
	p := w.start("failback", "orders", "--wait")
	p.awaitLog("the backlog holds 2 messages")
	w.buryAll()
	assert.Contains(t, p.exits(3).stderr.String(), "2 messages dead-lettered")
}

func TestASignalEndsADrillAndRestoresTheEntity(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP} {
		t.Run(signal.String(), func(t *testing.T) {
			if signal == syscall.SIGHUP {
				skipUnderNohup(t)
			}
			w := newWorld(t)
			p := w.start("failover", "orders", "--for=1h", "--yes", "--json")
			p.awaitLog("the drill has begun")
			assert.Equal(t, "SendDisabled", w.statusOf("orders"))
			assert.Equal(t, 4, p.signal(signal).exits(4).ending().ExitCode)
			assert.Contains(t, p.stdout.String(), `"status":"Active"`)
			assert.Equal(t, "Active", w.statusOf("orders"))
		})
	}
}

func TestADrillOutlivesThePipeThatItWritesTo(t *testing.T) {
	w := newWorld(t)
	tee, stderr, err := os.Pipe()
	require.NoError(t, err)
	defer stderr.Close()
	p := w.startOn(stderr, "failover", "orders", "--for=1h", "--yes")
	w.await("the failover", func() bool { return w.statusOf("orders") == "SendDisabled" })
	require.NoError(t, tee.Close())
	p.signal(syscall.SIGINT).exits(4)
	assert.Equal(t, "Active", w.statusOf("orders"))
}

func TestADrillLeavesAStatusThatSomeoneSetMeanwhile(t *testing.T) {
	w := newWorld(t)
	p := w.start("failover", "orders", "--for=1h", "--yes")
	p.awaitLog("the drill has begun")
	w.primary.CreateQueue("orders", &fakebus.QueueOptions{Status: admin.EntityStatusDisabled})
	assert.Contains(t, p.signal(syscall.SIGINT).exits(1).stderr.String(), "someone else has set its status to Disabled")
	assert.Equal(t, "Disabled", w.statusOf("orders"))
}

func TestAnInterruptedFailoverIsUndone(t *testing.T) {
	w := newWorld(t)
	entities := strings.Fields("a b c d e")
	for _, entity := range entities {
		w.primary.CreateQueue(entity, nil)
	}
	started := make(chan *process, 1)
	interrupt := sync.OnceFunc(func() { (<-started).signal(syscall.SIGINT) })
	w.refusePuts("a", 0, func() bool {
		interrupt()
		return false
	})
	p := w.start("failover", append(entities, "--yes")...)
	started <- p
	assert.Contains(t, p.exits(4).stderr.String(), "every entity is as it was")
	for _, entity := range entities {
		assert.Equal(t, "Active", w.statusOf(entity), entity)
	}
}
