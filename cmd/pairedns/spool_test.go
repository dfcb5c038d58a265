//go:build unix && !darwin

package main_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/order/orderplan"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/disk"
)

// openSpool returns a spool of the primary "shop", with a message for each of the entities.
func (w *world) openSpool(entities ...string) (dir string, store *disk.Store) {
	dir = w.TempDir()
	store, err := disk.Open(dir, disk.DefaultMaxBytes)
	require.NoError(w, err)
	w.Cleanup(func() { require.NoError(w, store.Close()) })
	require.NoError(w, store.Claim("shop", func(error) {}))
	encoded, err := amqp.NewMessage([]byte(body)).MarshalBinary()
	require.NoError(w, err)
	for _, entity := range entities {
		require.NoError(w, store.Append(w.Context(), entity, [][]byte{encoded}))
	}
	return dir, store
}

func (w *world) spool(entities ...string) string {
	dir, store := w.openSpool(entities...)
	require.NoError(w, store.Close())
	return dir
}

type spoolReport struct {
	Messages, Delivered, Parked, Left, SetAside, ExitCode int
	Primary, Error                                        string
	InUse                                                 bool
	Entities                                              []struct {
		Entity   string
		Messages int
		Oldest   time.Time
	}
}

func (p *process) spoolReport() (report spoolReport) {
	require.NoError(p, json.Unmarshal([]byte(p.stdout.String()), &report), p.stdout.String())
	return report
}

func TestSpoolShowsAFolderByEntityWithNoNamespace(t *testing.T) {
	w := newWorld(t)
	w.flags = nil
	delete(w.env, primaryVariable)
	delete(w.env, secondaryVariable)
	dir := w.spool("orders", "invoices", "Orders")
	require.Regexp(t, `(?s)^3 messages spooled.*shop +invoices +1 .*shop +orders +2 `, w.run(0, "spool", dir).stdout.String())
	report := w.run(0, "spool", dir, "--json").spoolReport()
	require.Equal(t, 3, report.Messages)
	require.Equal(t, 2, report.Entities[1].Messages)
	require.WithinDuration(t, time.Now(), report.Entities[1].Oldest, time.Hour)
	require.Contains(t, w.run(2, "spool", dir, "--send", "--json").spoolReport().Error, "--secondary")
}

func TestSpoolSendEmptiesAFolderAndParksWhatThePrimaryWillNotTake(t *testing.T) {
	w := newWorld(t)
	w.grant(primaryVariable, fakebus.Send)
	w.grant(secondaryVariable, fakebus.Send)
	dir := w.spool("orders", "typo", "orders")
	require.Equal(t, spoolReport{Delivered: 2, Parked: 1}, w.run(0, "spool", dir, "--send", "--json").spoolReport())
	require.Equal(t, 2, w.primary.Depth("orders"))
	require.Equal(t, 1, w.secondary.Depth(queue0)+w.secondary.Depth(queue1))
	require.Contains(t, w.run(0, "spool", dir).stdout.String(), "0 messages spooled")
}

func TestSpoolSendPutsAnOrderedEntityBehindWhatIsParked(t *testing.T) {
	w := newWorld(t)
	w.parkOrdered(queue0, "orders")
	report := w.run(0, "spool", w.spool("orders"), "--send", "--ordered=orders", "--backlog-queues=1", "--json").spoolReport()
	require.Equal(t, spoolReport{Parked: 1}, report)
}

func (w *world) parkOrdered(queue, entity string) {
	earlier := parked(entity, "earlier")
	earlier.Annotations = amqp.Annotations{"x-pairedns-ordered": true}
	w.put(queue, earlier)
}

func TestSpoolSendLearnsFromTheFolderWhatIsOrderedAndWhereItParks(t *testing.T) {
	w := newWorld(t)
	require.NotZero(t, orderplan.QueueOf("orders", 7))
	w.parkOrdered(queue0, "orders")
	w.primary.CreateQueue("invoices", nil)
	dir, store := w.openSpool("orders", "invoices")
	store.SetOrdering(spool.Ordering{Entities: []string{"Orders"}, BacklogQueues: 1})
	require.NoError(t, store.Close())
	require.Equal(t, spoolReport{Delivered: 1, Parked: 1}, w.run(0, "spool", dir, "--send", "--backlog-queues=7", "--json").spoolReport())
	require.Equal(t, 2, w.secondary.Depth(queue0))
}

// olderSpool returns a folder that does not know its service's options, which had one backlog queue.
func (w *world) olderSpool() (dir, queue string) {
	dir, queue = w.TempDir(), "primary/x-servicebus-transfer/0"
	require.NoError(w, os.CopyFS(dir, os.DirFS("../../testdata/spool-1/closed")))
	w.flags = []string{"--primary-name=primary"}
	w.primary.CreateQueue("invoices", nil)
	w.secondary.CreateQueue(queue, nil)
	return dir, queue
}

func TestSpoolSendKeepsOrderInAnOlderFolderUnlessItIsToldWhatIsOrdered(t *testing.T) {
	require.NotZero(t, orderplan.QueueOf("invoices", 10))
	for flag, toPrimary := range map[string]int{"--json": 0, "--backlog-queues=1": 0, "--ordered=orders": 3} {
		t.Run(flag, func(t *testing.T) {
			w := newWorld(t)
			dir, queue := w.olderSpool()
			w.parkOrdered(queue, "invoices")
			w.run(0, "spool", dir, "--send", flag)
			require.Equal(t, toPrimary, w.primary.Depth("invoices"))
		})
	}
}

func TestSpoolSendParksAnOlderFolderWhenItMayNotSeeWhatIsParked(t *testing.T) {
	w := newWorld(t)
	w.grant(primaryVariable, fakebus.Send)
	w.grant(secondaryVariable, fakebus.Send)
	dir, queue := w.olderSpool()
	// Two of its messages are scheduled, and have no place in any order.
	require.Equal(t, spoolReport{Delivered: 2, Parked: 4}, w.run(0, "spool", dir, "--send", "--json").spoolReport())
	require.Equal(t, 4, w.secondary.Depth(queue))
}

// The service's syphons read no other queues.
func TestSpoolSendParksOnlyInTheQueuesThatTheServiceUsed(t *testing.T) {
	w := newWorld(t)
	w.flags = []string{"--primary-name=shop"}
	missing := []string{"a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l"}
	dir, store := w.openSpool(missing...)
	store.SetOrdering(spool.Ordering{BacklogQueues: 1})
	require.NoError(t, store.Close())
	w.run(0, "spool", dir, "--send")
	require.Equal(t, len(missing), w.secondary.Depth(queue0))
}

func TestSpoolSendTellsOfSwappedNamespaces(t *testing.T) {
	w := newWorld(t)
	w.park(queue1, "orders", 3)
	w.secondary.CreateQueue("orders", nil)
	w.swap()
	p := w.run(0, "spool", w.spool("orders"), "--send", "--json")
	require.Equal(t, []elsewhere{{Side: "primary", Name: "shop", Parked: 3}}, p.ending().Elsewhere)
	require.Contains(t, p.stderr.String(), "may be swapped")
}

func TestSpoolSendKeepsWhatItCannotSendAndGivesJSONAtEveryExit(t *testing.T) {
	w := newWorld(t)
	dir := w.spool("orders")
	w.primary.DenyAuth(true)
	w.secondary.DenyAuth(true)
	p := w.start("spool", dir, "--send", "--json")
	p.awaitLog("messages wait in the spool")
	report := p.signal(syscall.SIGINT).exits(4).spoolReport()
	require.Equal(t, [2]int{4, 1}, [2]int{report.ExitCode, report.Left})

	report = w.run(1, "spool", dir, "--send", "--give-up-after=300ms", "--json").spoolReport()
	require.Contains(t, report.Error, "nothing could be forwarded")
	require.Equal(t, 1, report.Left)

	for _, misuse := range [][]string{{}, {""}, {dir, dir}, {dir, "--ordered=orders"}, {dir, "--send", "--give-up-after=0"}} {
		require.Equal(t, 2, w.run(2, "spool", append(misuse, "--json")...).spoolReport().ExitCode, misuse)
	}
}

func TestSpoolRefusesTheWrongFolderOrPrimary(t *testing.T) {
	w := newWorld(t)
	missing := filepath.Join(t.TempDir(), "typo")
	require.Contains(t, w.run(1, "spool", missing, "--send", "--json").spoolReport().Error, missing)
	require.NoDirExists(t, missing)
	require.Contains(t, w.run(1, "spool", t.TempDir()).stderr.String(), "holds no spool")
	require.Contains(t, w.run(1, "spool", w.spool("orders"), "--send", "--primary-name=other").stderr.String(), "for the primary shop, not for other")

	inUse, _ := w.openSpool("orders")
	require.True(t, w.run(0, "spool", inUse, "--json").spoolReport().InUse)
	require.Contains(t, w.run(1, "spool", inUse, "--send").stderr.String(), "in use")
	require.Zero(t, w.primary.Depth("orders"))
}

func TestSpoolAsksForAttentionWhenAFileIsDamaged(t *testing.T) {
	w := newWorld(t)
	dir := w.spool("orders")
	require.NoError(t, os.Truncate(filepath.Join(dir, "0000000000000001.segment"), 100))
	require.Equal(t, spoolReport{SetAside: 1}, w.run(3, "spool", dir, "--send", "--json").spoolReport())
	require.Contains(t, w.run(3, "spool", dir).stderr.String(), "1 file set aside")
}
