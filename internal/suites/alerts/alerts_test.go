//go:build deploy

package alerts

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const faultLasts = 150 * time.Second

var (
	withSyphon = rig.Options{EnableSyphon: true}
	orders     = []string{"orders"}
)

type names = []string

var scenarios = map[string]struct {
	run func(*fleet)
	expected
}{
	"a healthy fleet, with a rollout and a bad message": {run: func(f *fleet) {
		f.Secondary.CreateQueue("orders", nil)
		f.working("worker", succeed)
		start := func(instance string) *replica {
			return f.sending(instance, rig.Options{
				EnableSyphon: true, StandbyEntities: orders, OrderedEntities: names{"invoices"}, Spool: f.spool(f.TempDir()),
			})
		}
		replicas := []*replica{start("old-0"), start("old-1"), start("old-2")}
		f.settle()
		f.Send(replicas[0].Sender, "invoices", rig.Numbered("good", 200)...)
		require.Error(f, replicas[0].Send(f.Ctx, "invoices", &rig.Message{Body: make([]byte, 1<<20)}))
		f.pass(5 * time.Minute)
		for i, old := range replicas {
			old.stop()
			start(fmt.Sprint("new-", i))
			f.pass(time.Minute)
		}
		f.recover()
	}},

	"the primary refuses a rotated key": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.Primary.DenyAuth(true)
		f.pass(faultLasts)
		f.Primary.DenyAuth(false)
		f.recover()
	}, expected{fireAndEnd: names{"SendsFailing"}}},

	"the primary throttles": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.outage("orders", rig.Busy, faultLasts)
		f.recover()
	}, expected{fireAndEnd: names{"SendsFailing"}}},

	"a rare call fails, once": {func(f *fleet) {
		api := f.idle("api", withSyphon)
		f.settle()
		_, err := f.Entity(api.Sender, "ordres").ScheduleMessages(f.Ctx, []*rig.Message{rig.Text("a typo")}, time.Now(), nil)
		require.Error(f, err)
		f.recover()
	}, expected{fireAndEnd: names{"SendsFailing"}}},

	"a blip with no syphon, and a day goes by": {func(f *fleet) {
		api := f.idle("api", rig.Options{})
		f.settle()
		f.Primary.Break("", rig.Refuse)
		f.Send(api.Sender, "orders", rig.Numbered("parked", 601)...)
		f.pass(time.Second)
		f.Primary.Mend("")
		f.pass(24 * time.Hour)
		require.Len(f, f.Parked(), 601)
	}, expected{fireAndEnd: names{"FailedOver"}, keepFiring: names{"ParkedWithoutSyphon", "NoSyphon", "CheckFindings"}}},

	"a syphon is started at last": {func(f *fleet) {
		f.sending("api", rig.Options{OrderedEntities: orders})
		f.settle()
		f.outage("orders", rig.Disabled, faultLasts)
		f.pass(15 * time.Minute)
		f.idle("syphon", rig.Options{EnableSyphon: true, OrderedEntities: orders})
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "ParkedWithoutSyphon", "NoSyphon", "OrderStillParking"}, mayFire: names{"CheckFindings"}}},

	"the syphons' count is lowered from 10 to 2": {func(f *fleet) {
		old := f.idle("syphon", rig.Options{EnableSyphon: true, BacklogQueueCount: 10})
		f.settle()
		old.stop()
		f.Spread(10, 10)
		f.idle("syphon", withSyphon)
		f.pass(faultLasts + scrapeInterval)
	}, expected{keepFiring: names{"MessagesStranded"}, mayFire: names{"CheckFindings", "BacklogQueueUnsound"}}},

	"nobody reads the standby, whose first message is for tomorrow": {func(f *fleet) {
		f.Secondary.CreateQueue("orders", nil)
		api := f.idle("api", rig.Options{EnableSyphon: true, StandbyEntities: orders})
		f.settle()
		f.Primary.Break("orders", rig.Disabled)
		require.NoError(f, api.Send(f.Ctx, "orders", &rig.Message{ScheduledEnqueueTime: new(time.Now().Add(24 * time.Hour))}))
		f.Send(api.Sender, "orders", "due")
		f.outage("orders", rig.Disabled, faultLasts)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver"}, keepFiring: names{"StandbyUnread"}}},

	"a worker reads the standby through an outage": {func(f *fleet) {
		f.Secondary.CreateQueue("orders", nil)
		f.sending("api", rig.Options{EnableSyphon: true, StandbyEntities: orders})
		f.working("worker", succeed)
		f.settle()
		f.outage("", rig.Refuse, 10*time.Minute)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "ReceiverFailing"}}},

	"the standby is disabled too": {func(f *fleet) {
		f.Secondary.CreateQueue("orders", nil)
		f.sending("api", rig.Options{EnableSyphon: true, StandbyEntities: orders})
		f.settle()
		f.Secondary.Break("orders", rig.Disabled)
		f.outage("orders", rig.Disabled, 4*time.Minute)
	}, expected{keepFiring: names{"FailedOver", "StandbyFailing"}}},

	"a worker's database is down": {func(f *fleet) {
		var down atomic.Bool
		f.sending("api", withSyphon)
		f.working("worker", func(context.Context, *rig.ReceivedMessage) error {
			if down.Load() {
				return errors.New("the database is down")
			}
			return nil
		})
		f.settle()
		down.Store(true)
		f.pass(12 * time.Minute)
		down.Store(false)
		f.recover()
	}, expected{fireAndEnd: names{"HandlersFailing"}}},

	"a drill": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.outage("orders", rig.Disabled, 2*time.Minute)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver"}}},

	"the primary is silent for ten minutes": {func(f *fleet) {
		f.sending("api", rig.Options{EnableSyphon: true, ParkAfter: 2 * time.Second})
		f.settle()
		f.outage("", rig.Silent, 10*time.Minute)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "SyphonBlocked"}}},

	"a queue is full for forty minutes": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.outage("orders", rig.Full, 40*time.Minute)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "SyphonBlocked", "BacklogOld"}}},

	"the lease goes round three replicas through two hours without the primary": {func(f *fleet) {
		for i := range 3 {
			f.idle(fmt.Sprint("syphon-", i), withSyphon)
			f.pass(7 * time.Second)
		}
		api := f.idle("api", rig.Options{})
		f.settle()
		f.Primary.Break("", rig.Refuse)
		f.Send(api.Sender, "orders", rig.Numbered("parked", 50)...)
		f.outage("", rig.Refuse, 2*time.Hour)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "SyphonBlocked", "BacklogOld"}}},

	"a rollout moves the lease while there are dead letters": {func(f *fleet) {
		old := f.idle("old", withSyphon)
		f.PutEncoded(rig.PoisonWith("x-ms-path", nil))
		f.settle()
		for i := range 3 {
			next := f.idle(fmt.Sprint("new-", i), withSyphon)
			f.pass(20 * time.Second)
			old.stop()
			old = next
			f.pass(4 * time.Minute)
		}
	}, expected{keepFiring: names{"DeadLetters"}}},

	"scrapes fail for a while, an hour after some sends did": {func(f *fleet) {
		api := f.idle("api", withSyphon)
		f.settle()
		f.Send(api.Sender, "orders", "good")
		require.Error(f, api.Send(f.Ctx, "orders", &rig.Message{Body: make([]byte, 1<<20)}))
		f.pass(time.Hour)
		target := f.scraper.remove("api")
		f.pass(3 * time.Minute)
		f.scraper.add("api", target)
		f.recover()
	}, expected{fireAndEnd: names{"SendsFailing"}}},

	"order is lost before a replica's first scrape": {func(f *fleet) {
		f.idle("syphon", withSyphon)
		f.settle()
		api := f.idle("api", rig.Options{OrderedEntities: orders, FailoverInterval: time.Second})
		f.Primary.Break("orders", rig.Disabled)
		f.Send(api.Sender, "orders", "parked")
		f.Secondary.Break("", rig.Refuse)
		f.Primary.Mend("orders")
		require.NoError(f, api.FailBack("orders"))
		f.Send(api.Sender, "orders", "overtakes")
		f.Secondary.Mend("")
		require.NotZero(f, api.Status().Ordered[0].Losses)
		require.True(f, time.Now().Before(f.scrapeAt))
		f.recover()
	}, expected{fireAndEnd: names{"OrderLost"}, mayFire: names{"BacklogQueueOut"}}},

	"an outage, with the templates' least roles": {func(f *fleet) {
		f.idle("provision", withSyphon).stop()
		f.Secondary.CreateQueue("invoices", nil)
		f.primaryRights, f.secondaryRights = fakebus.Send, fakebus.Send
		api := f.sending("api", rig.Options{SkipProvisioning: true, StandbyEntities: names{"invoices"}})
		f.secondaryRights |= fakebus.Listen
		ordered := f.sending("ordered", rig.Options{SkipProvisioning: true, OrderedEntities: orders})
		syphon := f.idle("syphon", rig.Options{SkipProvisioning: true, EnableSyphon: true})
		f.settle()
		f.outage("orders", rig.Disabled, faultLasts)
		require.NotEmpty(f, f.Parked())
		f.recover()
		require.Empty(f, f.Parked())
		require.NoError(f, errors.Join(api.Check(f.Ctx), ordered.Check(f.Ctx), syphon.Check(f.Ctx)))
		require.NoError(f, api.FailOver("invoices"))
		f.Send(api.Sender, "invoices", "for the standby")
		require.Equal(f, 1, f.Secondary.Depth("invoices"))
	}, expected{fireAndEnd: names{"FailedOver"}}},

	"a queue is deleted for longer than the grace": {func(f *fleet) {
		f.sending("api", rig.Options{EnableSyphon: true, Syphon: rig.SyphonOptions{MissingEntityGrace: time.Minute}})
		f.settle()
		f.Primary.Delete("orders")
		f.pass(4 * time.Minute)
		f.Primary.CreateQueue("orders", nil)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver"}, keepFiring: names{"DeadLetters"}}},

	"the secondary is down": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.Secondary.Break("", rig.Refuse)
		f.pass(20 * time.Minute)
		f.Secondary.Mend("")
		f.recover()
	}, expected{fireAndEnd: names{"CannotPark", "SyphonBlocked"}}},

	"both namespaces are down": {func(f *fleet) {
		f.sending("api", withSyphon)
		f.settle()
		f.cutBoth()
		f.pass(4 * time.Minute)
		f.mendBoth()
		f.recover()
	}, expected{fireAndEnd: names{"SendsFailing", "FailedOver", "BacklogQueueOut"}}},

	"an ordered entity fails back while the secondary is down": {func(f *fleet) {
		f.sending("api", rig.Options{EnableSyphon: true, OrderedEntities: orders})
		f.settle()
		f.outage("orders", rig.Disabled, time.Minute)
		f.Secondary.Break("", rig.Refuse)
		f.pass(3 * time.Minute)
		f.Secondary.Mend("")
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver", "OrderLost"}, mayFire: names{"BacklogQueueOut"}}},

	"a backlog queue was made by hand": {func(f *fleet) {
		f.Secondary.CreateQueue(rig.FirstQueue, &fakebus.QueueOptions{DefaultTTL: time.Minute})
		f.sending("api", withSyphon)
		f.pass(6 * time.Minute)
	}, expected{keepFiring: names{"BacklogQueueUnsound", "BacklogQueueOut", "CheckFindings"}}},

	"the spool fills up": {func(f *fleet) {
		api := f.idle("api", rig.Options{EnableSyphon: true, Spool: f.spool(f.TempDir())})
		f.settle()
		f.cutBoth()
		for api.Send(f.Ctx, "orders", &rig.Message{Body: make([]byte, 100<<10)}) == nil {
			f.pass(time.Second)
		}
		f.pass(6 * time.Minute)
		f.mendBoth()
		f.recover()
	}, expected{
		fireAndEnd: names{"FailedOver", "SendsFailing", "SpoolOld", "SpoolNearlyFull", "SpoolUnwritable"},
		mayFire:    names{"BacklogQueueOut", "SyphonBlocked"},
	}},

	"the spool is taken out of the options while it holds messages": {func(f *fleet) {
		f.spoolAndStop(f.TempDir())
		f.sending("api", withSyphon)
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver"}, keepFiring: names{"SpoolAbandoned"}}},

	"the spool comes back with a damaged file": {func(f *fleet) {
		dir := f.TempDir()
		f.spoolAndStop(dir)
		files, err := filepath.Glob(filepath.Join(dir, "*"))
		require.NoError(f, err)
		for _, file := range files {
			content, err := os.ReadFile(file)
			require.NoError(f, err)
			require.NoError(f, os.WriteFile(file, bytes.ReplaceAll(content, []byte("spooled 1"), []byte("damaged 1")), 0o600))
		}
		f.sending("api", rig.Options{EnableSyphon: true, Spool: f.spool(dir)})
		f.recover()
	}, expected{fireAndEnd: names{"FailedOver"}, keepFiring: names{"SpoolSetAside"}}},
}

// spoolAndStop leaves three messages in a folder.
func (f *fleet) spoolAndStop(dir string) {
	api := f.idle("api", rig.Options{EnableSyphon: true, Spool: f.spool(dir)})
	f.settle()
	f.cutBoth()
	f.Send(api.Sender, "orders", rig.Numbered("spooled", 3)...)
	f.pass(scrapeInterval)
	api.stop()
	f.mendBoth()
}

func TestEachFaultFiresItsAlertsAndNoOthers(t *testing.T) {
	for name, scenario := range scenarios {
		t.Run(name, func(t *testing.T) {
			s := &scraper{targets: map[string]prometheus.Gatherer{}, series: map[string][]string{}}
			rig.Bubble(t, func(r *rig.Rig) { scenario.run(&fleet{Rig: r, scraper: s, scrapeAt: time.Now()}) })
			s.requireAlerts(t, scenario.expected)
		})
	}
}

func TestEveryAlertIsFiredBySomeFault(t *testing.T) {
	var fired names
	for _, scenario := range scenarios {
		fired = slices.Concat(fired, scenario.fireAndEnd, scenario.keepFiring)
	}
	for name := range shippedAlerts(t) {
		require.Contains(t, fired, name)
	}
}
