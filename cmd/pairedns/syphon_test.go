//go:build unix && !darwin

package main_test

import (
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/fakebus"
)

var (
	disabled     = fakebus.Fault{Error: "com.microsoft:entity-disabled"}
	addressInLog = regexp.MustCompile(`address=(127\.0\.0\.1:\d+)\n`)
)

// get returns the status line and the body of one of a syphon's pages.
func (p *process) get(path string) string {
	address := addressInLog.FindStringSubmatch(p.stderr.String())
	if address == nil {
		return "not listening"
	}
	response, err := http.Get("http://" + address[1] + path)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	page, _ := io.ReadAll(response.Body) // a short page fails the caller's comparison
	return response.Status + ": " + string(page)
}

func (p *process) awaitHealth(prefix string) {
	p.Helper()
	p.await(prefix, func() bool { return strings.HasPrefix(p.get("/healthz"), prefix) })
}

func TestTheSyphonShowsWhenItIsBlockedAndStopsCleanlyOnSIGTERM(t *testing.T) {
	w := newWorld(t)
	p := w.start("syphon", "--listen=127.0.0.1:0", "--ping-interval=50ms")
	p.awaitHealth("200 OK: ok")

	w.primary.Break("orders", disabled)
	w.park(queue0, "orders", 3)
	p.awaitHealth("503 Service Unavailable: delivering to orders")
	const labels = `messaging_system="servicebus",pairedns_pair="shop"`
	assert.Contains(t, p.get("/metrics"), "\npairedns_syphon_blocked{"+labels+"} 1\n")

	w.primary.Mend("orders")
	w.put(queue1, parked("no/", "odd"))
	w.await("an empty backlog", func() bool { return w.secondary.Depth(queue0)+w.secondary.Depth(queue1) == 0 })
	p.awaitHealth("200 OK: ok")
	for _, line := range []string{
		`pairedns_syphon_delivered_messages_total{messaging_destination_name="orders",` + labels + `} 3`,
		`pairedns_backlog_duration_seconds_count{messaging_destination_name="orders",` + labels + `} 3`,
		`pairedns_syphon_dead_lettered_messages_total{` + labels + `,pairedns_reason="InvalidDestination"} 1`,
		`pairedns_syphon_held_messages{` + labels + `} 0`,
		`pairedns_entities{` + labels + `,pairedns_state="failed-over"} 0`,
		`pairedns_backlog_queues{` + labels + `,pairedns_state="in-rotation"} 2`,
	} {
		w.await(line, func() bool { return strings.Contains(p.get("/metrics"), "\n"+line+"\n") })
	}

	assert.Equal(t, "Delivered 3 messages; 1 dead-lettered.\n", p.signal(syscall.SIGTERM).exits(0).stdout.String())
}

func TestASyphonThatCannotReadTheBacklogIsNotHealthy(t *testing.T) {
	w := newWorld(t)
	w.secondary.DenyAuth(true)
	p := w.start("syphon", "--listen=127.0.0.1:0", "--skip-provisioning")
	p.awaitHealth("503 Service Unavailable: reading " + queue0)
	p.signal(syscall.SIGTERM).exits(0)
}

func TestAnAddressInUseFailsTheSyphonBeforeItTouchesAMessage(t *testing.T) {
	w := newWorld(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	assert.Contains(t, w.run(1, "syphon", "--listen", taken.Addr().String()).stderr.String(), "--listen")
	assert.Zero(t, w.secondary.Counts(""))
	assert.Zero(t, w.primary.Counts(""))
}

func TestUntilEmptyDeliversEverythingAndDrawsNoBarIntoAPipe(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 300)
	w.park(queue1, "orders", 200)
	p := w.run(0, "syphon", "--until-empty", "--json", "--buffer-mib=1")
	assert.JSONEq(t, `{"delivered": 500, "deadLettered": 0}`, p.stdout.String())
	assert.NotContains(t, p.stderr.String(), "\r")
	assert.Equal(t, 500, w.primary.Depth("orders"))
}

func TestUntilEmptyWaitsForDeferredAndLockedMessages(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	w.park(queue1, "orders", 1)
	r, locks := w.lockFirst(queue0)
	require.NoError(t, r.Settle(locks, reader.Defer))
	w.lockFirst(queue1)

	w.run(0, "syphon", "--until-empty")
	assert.Equal(t, 2, w.primary.Depth("orders"))
}

func TestUntilEmptyOutlastsAnOutageAndTellsWhenItIsInterrupted(t *testing.T) {
	w := newWorld(t)
	w.primary.Break("orders", disabled)
	w.park(queue1, "orders", 5)
	p := w.start("syphon", "--until-empty")
	w.await("deferrals", func() bool { return w.secondary.Counts(queue1).Deferred >= 5 })
	assert.Contains(t, p.signal(syscall.SIGTERM).exits(4).stderr.String(), "the backlog may not be empty")

	attaches := w.primary.Counts("orders").Attaches
	p = w.start("syphon", "--until-empty", "--ping-interval=50ms", "--no-pings")
	w.await("probes", func() bool { return w.primary.Counts("orders").Attaches > attaches+3 })
	w.primary.Mend("orders")
	p.exits(0)
	assert.Equal(t, 5, w.primary.Depth("orders"))
	assert.Zero(t, w.primary.Counts("orders").Pings)
}

func TestTheSyphonsFlagsDecideWhatIsDeadLettered(t *testing.T) {
	w := newWorld(t)
	brief := parked("orders", "brief")
	brief.ApplicationProperties["x-ms-timetolive"] = int64(time.Millisecond / 100)
	w.put(queue0, brief)
	w.put(queue0, parked("gone", "lost"))
	w.put(queue0, parked("payroll", "forbidden"))
	w.put(queue0, parked("orders", "fine"))

	p := w.run(3, "syphon", "--until-empty", "--allow-entity=orders,gone", "--deduct-backlog-time",
		"--missing-entity-grace=50ms", "--ping-interval=50ms")
	assert.Contains(t, p.stderr.String(), "3 messages dead-lettered")
	reasons := map[string]string{}
	for _, l := range w.deadLetters() {
		reasons[l.MessageID] = l.Reason
	}
	assert.Equal(t, map[string]string{"brief": "ExpiredInBacklog", "lost": "DestinationNotFound", "forbidden": "DestinationNotAllowed"}, reasons)
	assert.Equal(t, map[string]bool{"fine": true}, idSet(w.primary.Messages("orders")))
}

func TestASyphonKilledInMidDrainLosesNothing(t *testing.T) {
	w := newWorld(t)
	w.createLease()
	ids := append(w.park(queue0, "orders", 1500), w.park(queue1, "orders", 1500)...)
	// The primary stores one batch from the middle and never says so, which holds the drain there.
	w.primary.Break("orders", fakebus.Fault{LoseAck: true, Match: func(m *amqp.Message) bool { return m.Properties.MessageID == ids[700] }})
	p := w.start("syphon", "--buffer-mib=2", unpaced)
	w.await("the middle", func() bool { return idSet(w.primary.Messages("orders"))[ids[700]] })
	p.signal(syscall.SIGKILL).exits(killed)
	require.NotZero(t, w.secondary.Depth(queue0))

	w.primary.Mend("orders")
	w.run(0, "syphon", "--until-empty", unpaced)
	assert.Len(t, idSet(w.primary.Messages("orders")), len(ids))
	assert.Zero(t, w.secondary.Depth(queue0)+w.secondary.Depth(queue1))
	assert.Zero(t, w.secondary.Counts("").DeadLettered)
}

func TestADrainSaysThatItWaitsForLocks(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "orders", 1)
	r, locks := w.lockFirst(queue0)

	p := w.start("syphon", "--until-empty")
	p.awaitLog("waiting for messages that another receiver has locked")
	require.NoError(t, r.Settle(locks, reader.Abandon))
	p.exits(0)
}

func TestAPairingErrorHasOnePrefixAndNamesTheFlagThatHelps(t *testing.T) {
	w := newWorld(t)
	w.grant(secondaryVariable, fakebus.Listen)
	assert.Regexp(t, `^pairedns: cannot pair: .*--skip-provisioning`, lastLine(w.run(1, "syphon").stderr.String()))
}

func TestRefusedCredentialsOnThePrimaryBringAWarningThatSaysWhatToFix(t *testing.T) {
	for want, harm := range map[string]func(*world){
		`the key or its name is wrong`: func(w *world) { w.primary.DenyAuth(true) },
		`Send right`:                   func(w *world) { w.grant(primaryVariable, fakebus.Listen) },
	} {
		t.Run(want, func(t *testing.T) {
			w := newWorld(t)
			w.park(queue0, "orders", 1)
			harm(w)
			p := w.start("syphon", "--until-empty")
			warning := regexp.MustCompile(`level=WARN.*` + want)
			w.await(want, func() bool { return warning.MatchString(p.stderr.String()) })
			p.signal(syscall.SIGTERM).exits(4)
			assert.Equal(t, 1, w.secondary.Depth(queue0))
		})
	}
}

func TestASyphonThatWaitsForTheLeaseIsHealthyAndSaysSo(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 1)
	holder := w.start("syphon", "--listen=127.0.0.1:0")
	require.NoError(t, w.secondary.WaitDepth(t.Context(), queue0, 0))

	second := w.start("syphon", "--listen=127.0.0.1:0")
	second.awaitHealth("200 OK: ok\nwaiting: another syphon holds the lease\n")
	assert.Equal(t, "200 OK: ok\n", holder.get("/healthz"))
}

func TestUntilEmptyEndsWhenTheHolderOfTheLeaseHasDoneTheWork(t *testing.T) {
	w := newWorld(t)
	w.createBacklog(5 * time.Minute)
	w.park(queue0, "orders", 1)
	r, locks := w.lockFirst(queue0)
	w.park(queue1, "orders", 1)
	w.start("syphon")
	require.NoError(t, w.secondary.WaitDepth(t.Context(), queue1, 0))

	p := w.onTerminal("syphon", "--until-empty")
	p.awaitLog("waiting for another syphon, which holds the lease")
	assert.Regexp(t, `\rwaiting for another syphon +0% `, p.stderr.String())
	require.NoError(t, r.Settle(locks, reader.Abandon))
	assert.Equal(t, "Delivered 0 messages; 0 dead-lettered.\n", p.exits(0).stdout.String())
	assert.Equal(t, 2, w.primary.Depth("orders"))
}

func TestMaxRateHoldsTheSyphonBack(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 30)
	begun := time.Now()
	w.run(0, "syphon", "--until-empty", "--max-rate=10")
	assert.Greater(t, time.Since(begun), 2*time.Second) // load can only lengthen it
}

func TestUntilEmptyDoesNotEndOnPeeksThatMissMessages(t *testing.T) {
	w := newWorldOf(t, nil, &fakebus.Options{Tier: fakebus.Premium, Partitioned: true})
	w.park(queue0, "orders", 2)
	r, locks := w.lockFirst(queue0)
	require.NoError(t, r.Settle(locks, reader.Complete))
	w.secondary.SetManners(fakebus.Manners{PartialPeeks: true, StallReceivers: true})

	p := w.start("syphon", "--until-empty", "--attempt-timeout=1m")
	w.await("more rounds of peeks", func() bool { return w.secondary.Counts(queue1).Peeks > 3 })
	w.secondary.SetManners(fakebus.Manners{PartialPeeks: true})
	assert.Equal(t, "Delivered 1 message; 0 dead-lettered.\n", p.exits(0).stdout.String())
}

func TestGiveUpAfterDeadLettersAMessageThatKeepsFailing(t *testing.T) {
	w := newWorld(t)
	ids := w.park(queue0, "orders", 3)
	w.primary.Break("orders", fakebus.Fault{Error: amqp.ErrCondInternalError, Match: func(m *amqp.Message) bool { return m.Properties.MessageID == ids[1] }})
	w.run(3, "syphon", "--until-empty", "--give-up-after=1s", "--ping-interval=50ms")
	dead := w.deadLetters("--reason=KeepsFailing")
	require.Len(t, dead, 1)
	assert.Equal(t, ids[1], dead[0].MessageID)
}

func TestTheLogDoesNotSayThatAnEntityWhichNeverExistedHasFailedBack(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "odrers", 1)
	w.primary.Break("", fakebus.Fault{Refuse: true})
	p := w.start("syphon", "--until-empty", "--ping-interval=50ms", "--missing-entity-grace=50ms")
	p.awaitLog("failed over")
	w.primary.Mend("")
	printed := p.exits(3).stderr.String()
	assert.NotContains(t, printed, "failed back")
	assert.Regexp(t, "WARN .*does not exist.* entity=odrers", printed)
}
