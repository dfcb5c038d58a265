//go:build unix && !darwin

package main_test

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// holdPuts keeps the changes of an entity waiting until release. begun is closed at the first.
func (w *world) holdPuts(entity string) (begun <-chan struct{}, release func()) {
	first, released := make(chan struct{}), make(chan struct{})
	begin, release := sync.OnceFunc(func() { close(first) }), sync.OnceFunc(func() { close(released) })
	w.Cleanup(release)
	w.refusePuts(entity, 0, func() bool {
		begin()
		<-released
		return false
	})
	return first, release
}

// asking starts a failover, and leaves it at its question.
func (w *world) asking(arguments ...string) (p *process, sayYes func()) {
	stdin, keyboard, err := os.Pipe()
	require.NoError(w, err)
	defer stdin.Close()
	w.stdin = stdin
	p = w.start("failover", arguments...)
	p.awaitLog("[y/N]")
	return p, func() {
		_, err := keyboard.WriteString("y\n")
		require.NoError(w, err)
		require.NoError(w, keyboard.Close())
	}
}

func TestFailbackEnablesTheRestPastAnEntityThatIsGoneOrPaused(t *testing.T) {
	w := newWorld(t)
	w.run(0, "failover", "orders", "--yes")
	w.primary.CreateQueue("paused", &fakebus.QueueOptions{Status: admin.EntityStatusReceiveDisabled})
	said := w.run(1, "failback", "deleted", "orders", "paused").stderr.String()
	assert.Regexp(t, `deleted on .* does not exist.*paused on .* its status is ReceiveDisabled`, said)
	assert.Equal(t, []string{"Active", "ReceiveDisabled"}, []string{w.statusOf("orders"), w.statusOf("paused")})
}

func TestAnEntityThatHangsDoesNotKeepTheOthersDisabled(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	w.run(0, "failover", "invoices", "orders", "--yes")
	_, release := w.holdPuts("invoices")
	p := w.start("failback", "invoices", "orders")
	w.await("the other entity", func() bool { return w.statusOf("orders") == "Active" })
	release()
	assert.NotContains(t, p.exits(0).stderr.String(), "tried again")
}

func TestAChangeThatIsTriedAgainKeepsWhatSomeoneSetMeanwhile(t *testing.T) {
	for _, status := range []int{http.StatusConflict, http.StatusServiceUnavailable} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			w := newWorld(t)
			var puts atomic.Int32
			w.refusePuts("orders", status, func() bool {
				first := puts.Add(1) == 1
				if first {
					w.primary.CreateQueue("orders", &fakebus.QueueOptions{LockDuration: 45 * time.Second})
				}
				return first
			})
			w.run(0, "failover", "orders", "--yes")
			assert.Regexp(t, `<LockDuration>PT45S<.*<Status>SendDisabled<`, w.description("orders"))
		})
	}
}

func TestADrillDoesNotEndAMaintenanceThatBeganWhileItAsked(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	drill, sayYes := w.asking("invoices", "orders", "--for=1ms")
	w.run(0, "failover", "orders", "--yes")
	sayYes()
	assert.Contains(t, drill.exits(1).stderr.String(), "orders is disabled already")
	assert.Equal(t, []string{"Active", "SendDisabled"}, []string{w.statusOf("invoices"), w.statusOf("orders")})
}

func TestAFailoverThatLosesARaceUndoesOnlyItsOwnChanges(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	w.primary.CreateQueue("paused", nil)
	p, sayYes := w.asking("invoices", "orders", "paused")
	w.refusePuts("orders", http.StatusConflict, func() bool {
		w.primary.CreateQueue("orders", &fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled})
		return w.primary.Counts("orders").AdminPuts == 1
	})
	w.primary.CreateQueue("paused", &fakebus.QueueOptions{Status: admin.EntityStatusReceiveDisabled})
	sayYes()
	assert.NotContains(t, p.exits(1).stderr.String(), "may still refuse sends")
	assert.Equal(t, []string{"Active", "SendDisabled", "ReceiveDisabled"}, []string{w.statusOf("invoices"), w.statusOf("orders"), w.statusOf("paused")})
}

func TestAChangeWhoseAnswerWasAnErrorIsStillUndone(t *testing.T) {
	w := newWorld(t)
	w.refusePuts("orders", http.StatusInternalServerError, func() bool {
		first := w.primary.Counts("orders").AdminPuts == 1
		if first {
			w.primary.CreateQueue("orders", &fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled})
		}
		return first
	})
	w.run(0, "failover", "orders", "--for=1ms", "--yes")
	assert.Equal(t, "Active", w.statusOf("orders"))
}

func TestAFailoverDuringADrillWarnsThatItMayNotLast(t *testing.T) {
	w := newWorld(t)
	w.start("failover", "orders", "--for=1h", "--yes").awaitLog("the drill has begun")
	assert.Regexp(t, `WARN.*disabled already.*drill.*orders`, w.run(0, "failover", "orders").stderr.String())
}

// duringDrill runs a short drill, whose first change waits for meanwhile.
func (w *world) duringDrill(meanwhile func(), arguments ...string) *process {
	done := make(chan struct{})
	defer close(done)
	w.primary.InterceptAdmin(func(string, string) int {
		if w.primary.Counts("").AdminPuts > 0 {
			select {
			case <-done:
			case <-w.Context().Done():
			}
		}
		return 0
	})
	p := w.start("failover", append(arguments, "orders", "--for=1ms", "--yes", "--json")...)
	w.await("the failover", func() bool { return w.primary.Counts("").AdminPuts > 0 })
	meanwhile()
	return p
}

func TestADrillTellsOfMessagesThatItsSendersParkedElsewhere(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--primary-name=shpo")
	p := w.duringDrill(func() { w.park(queue0, "orders", 2) }, "--primary-name=shpo")
	assert.Equal(t, []elsewhere{{Side: "secondary", Name: "shop", Parked: 2}}, p.exits(0).ending().Elsewhere)
}

func TestADrillThatSomeoneEndedEarlySaysSo(t *testing.T) {
	w := newWorld(t)
	w.primary.InterceptAdmin(func(method, entity string) int {
		if method == http.MethodGet && entity == "orders" && w.primary.Counts("").AdminPuts > 0 {
			w.primary.CreateQueue("orders", nil)
		}
		return 0
	})
	assert.Contains(t, w.run(3, "failover", "orders", "--for=1ms", "--yes").stderr.String(), "someone else enabled orders")
}

func TestADrillRestoresItsEntityThroughASecondSignal(t *testing.T) {
	w := newWorld(t)
	p := w.start("failover", "orders", "--for=1h", "--yes", "--attempt-timeout=1m")
	p.awaitLog("the drill has begun")
	w.secondary.Break("", fakebus.Fault{Silent: true})
	release := make(chan struct{})
	w.primary.InterceptAdmin(func(string, string) int {
		<-release
		return 0
	})
	p.signal(syscall.SIGINT).signal(syscall.SIGTERM)
	assert.Eventually(t, func() bool { return strings.Contains(p.stderr.String(), "third signal") }, patience, time.Millisecond)
	close(release)
	p.exits(4)
	assert.Equal(t, "Active", w.statusOf("orders"))
}

func TestAFailoverThatIsKilledBySignalsSaysWhatItLeft(t *testing.T) {
	w := newWorld(t)
	w.primary.CreateQueue("invoices", nil)
	begun, _ := w.holdPuts("orders")
	p := w.start("failover", "invoices", "orders", "--yes", "--json", "--attempt-timeout=1m")
	<-begun
	p.signal(syscall.SIGINT).signal(syscall.SIGTERM).awaitLog("third signal")
	assert.Contains(t, p.signal(syscall.SIGTERM).exits(killed).ending().Error, "signal")
	assert.Contains(t, p.stdout.String(),
		`[{"entity":"invoices","was":"Active","status":"SendDisabled"},{"entity":"orders","was":"Active","status":"unknown"}]`)
}

func TestTheUndoThatIsPrintedWorksAsItStands(t *testing.T) {
	w := newWorld(t)
	said := w.run(0, "failover", "orders", "--yes").stderr.String()
	line := regexp.MustCompile(`"pairedns (.*?)"`).FindStringSubmatch(said)[1]
	assert.Contains(t, line, "--primary-name=shop")
	assert.NotContains(t, said, "same flags", "failback takes neither --yes nor --for")
	w.flags = nil
	w.runLine(0, line)
	assert.Equal(t, "Active", w.statusOf("orders"))
}

func TestABacklogThatWasNeverCountedIsNotReportedAsHoldingNothing(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 3)
	w.grant(secondaryVariable, fakebus.Send)
	assert.NotContains(t, w.run(1, "failback", "orders", "--wait", "--json").stdout.String(), `"parked"`)
	assert.NotContains(t, w.run(1, "failback", "orders", "--wait").stdout.String(), "Parked")
}

func (w *world) createDisabled(n int) (entities []string) {
	for i := range n {
		entities = append(entities, fmt.Sprintf("entity-%02d", i))
		w.primary.CreateQueue(entities[i], &fakebus.QueueOptions{Status: admin.EntityStatusSendDisabled})
	}
	return entities
}

func TestOneCauseForManyEntitiesIsSaidOnce(t *testing.T) {
	w := newWorld(t)
	w.grant(primaryVariable, fakebus.Send)
	said := lastLine(w.run(1, "failback", w.createDisabled(12)...).stderr.String())
	assert.Contains(t, said, "entity-00, entity-01 and 10 more on ")
	assert.Equal(t, 1, strings.Count(said, "needs the Manage right"), said)
}

func TestAPrimaryThatIsDownIsNotWaitedForOnceForEachEntity(t *testing.T) {
	w := newWorld(t)
	var reachedLast atomic.Bool
	w.primary.InterceptAdmin(func(_, entity string) int {
		reachedLast.CompareAndSwap(false, entity == "entity-19")
		return http.StatusInternalServerError
	})
	assert.Contains(t, w.run(1, "failback", w.createDisabled(20)...).stderr.String(), "and 18 more")
	assert.False(t, reachedLast.Load())
}

func TestAFailbackThatFindsNothingDisabledNamesTheNamespace(t *testing.T) {
	w := newWorld(t)
	w.run(0, "provision", "--standby=orders")
	w.run(0, "failover", "orders", "--yes")
	const remark = "no entity was disabled"
	w.swap()
	assert.Regexp(t, `WARN.*`+remark+`.*primary=127`, w.run(0, "failback", "orders").stderr.String())
	w.swap()
	assert.NotContains(t, w.run(0, "failback", "orders").stderr.String(), remark)
}

func TestAnEmptyBacklogAfterAFailbackIsNotTakenForTheEnd(t *testing.T) {
	w := newWorld(t)
	send := w.service()
	w.run(0, "failover", "orders", "--yes")
	send(1)
	p := w.start("failback", "orders", "--wait")
	w.run(0, "syphon", "--until-empty")
	assert.Contains(t, p.exits(0).stderr.String(), "parks until its own next ping")
	send(1)
	assert.Equal(t, 1, w.secondary.Depth(queue0)+w.secondary.Depth(queue1), "which is so")
}
