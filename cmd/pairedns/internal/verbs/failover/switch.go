package failover

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/signals"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

const (
	active       = admin.EntityStatusActive
	sendDisabled = admin.EntityStatusSendDisabled
	// unknownStatus is an entity's if it could not be read, or a change may or may not have been made.
	unknownStatus admin.EntityStatus = "unknown"

	// switchTries is how often a change is tried when it fails in a way that may pass. The pauses
	// grow by a second, so the tries span 21 s, which outlasts a spell of throttling.
	switchTries = 7
)

// A switcher moves entities of the primary between Active and SendDisabled. That is the
// service's own switch, so every replica of every sender sees it.
//
// An entity's Status is unknown from before a change is sent until its outcome is known, so a report
// made at any moment claims nothing that may be false. A failover undoes only what Was Active.
type switcher struct {
	*pair.Backlog
	admin   *mgmt.Client
	signals *signals.Handler
	close   func()
	flags   []string // those that point another command at this pair

	mu       sync.Mutex // entities change side by side, and a report is of them all
	entities []*switchedEntity
}

type switchedEntity struct {
	Entity string             `json:"entity"`
	Was    admin.EntityStatus `json:"was"`
	Status admin.EntityStatus `json:"status"`

	keysMasked     bool
	changedByOther bool // someone else changed its status while the command ran
}

func newSwitcher(s *cli.Settings, b *pair.Backlog, entities []string) (*switcher, error) {
	if err := errors.Join(b.PlainEntities("ENTITY", entities), b.NoPrimary); err != nil {
		return nil, exit.Usage(err)
	}
	primary, done, err := b.Management(b.Primary)
	if err != nil {
		return nil, err
	}
	sw := &switcher{Backlog: b, admin: primary, signals: &s.Signals, close: done, flags: s.PairFlags()}
	for _, entity := range pair.Distinct(entities) {
		sw.entities = append(sw.entities, &switchedEntity{Entity: entity, Was: unknownStatus, Status: unknownStatus})
	}
	return sw, nil
}

// read learns each entity's status. Its error names those that are missing, or have a status that
// someone has set for another purpose.
func (w *switcher) read(ctx context.Context) error {
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	var answered atomic.Bool
	return w.explain(pair.TryEach(w.entities, func(e *switchedEntity) error {
		status, keysMasked, err := entities.Status(ctx, w.admin, e.Entity)
		e.Was, e.keysMasked = cmp.Or(status, unknownStatus), keysMasked
		e.Status = e.Was
		switch {
		case err != nil && ctx.Err() != nil:
			return context.Cause(ctx)
		case !mgmt.Passing(err):
			answered.Store(true)
		case !answered.Load(): // the primary is down, and each further entity would take as long to say so
			giveUp(err)
			return context.Cause(ctx)
		}
		if err == nil && status != active && status != sendDisabled {
			return fmt.Errorf("its status is %s, and only %s and %s are switched", status, active, sendDisabled)
		}
		return err
	}))
}

// explain makes one error of one for each entity. A failure of the management API, such as a
// missing right, is said once for all the entities that met it.
func (w *switcher) explain(errs []error) (all error) {
	var failed []string
	var failures []error
	for i, err := range errs {
		entity := w.entities[i].Entity
		if _, judged := errors.AsType[*failure.Error](err); judged {
			failed, failures = append(failed, entity), append(failures, err)
		} else if err != nil {
			all = exit.JoinInLine(all, fmt.Errorf("%s on %s: %w", entity, w.Primary.Host(), err))
		}
	}
	for _, g := range pair.GroupByKind(failed, failures) {
		all = exit.JoinInLine(all, fmt.Errorf("%s on %s: %w", output.FirstFew(g.Entities), w.Primary.Host(), g.Err))
	}
	return all
}

// paths lists the entities that pick picks.
func (w *switcher) paths(pick func(*switchedEntity) bool) (paths []string) {
	for _, e := range w.entities {
		if pick(e) {
			paths = append(paths, e.Entity)
		}
	}
	return paths
}

func wasActive(e *switchedEntity) bool      { return e.Was == active }
func wasDisabled(e *switchedEntity) bool    { return e.Was == sendDisabled }
func changedByOther(e *switchedEntity) bool { return e.changedByOther }

// update changes an entity's record, and keeps the JSON ready for a signal that ends the process.
func (w *switcher) update(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
	w.Out.SetFallback(w.report(nil))
}

// set tries again until ctx ends. It does not cut a try short, since a change that was abandoned
// could land after its undoing.
func (w *switcher) set(ctx context.Context, e *switchedEntity, from, to admin.EntityStatus) error {
	for try := 1; ; try++ {
		last := e.Status
		w.update(func() { e.Status = unknownStatus })
		change, err := entities.SetStatus(context.WithoutCancel(ctx), w.admin, e.Entity, from, to)
		w.update(func() {
			if change.Found == "" {
				e.Status = last
				return
			}
			e.Status = cmp.Or(change.Left, unknownStatus)
			perhapsOurs := last == unknownStatus && (change.Found == from || change.Found == to)
			e.changedByOther = change.Found != last && !perhapsOurs
		})
		switch {
		case err == nil && e.Status == to:
			w.signals.Progress()
			return nil
		case err == nil:
			return fmt.Errorf("%s: someone else has set its status to %s", e.Entity, e.Status)
		case try < switchTries && mgmt.Passing(err):
			w.Log.Warn("a change of status failed, and will be tried again", "entity", e.Entity, "cause", err)
			if failure.Wait(ctx, time.Duration(try)*time.Second) {
				continue
			}
		}
		return fmt.Errorf("setting %s to %s: %w", e.Entity, to, err)
	}
}

// disable disables all the entities or, if it fails or is interrupted, none. It asks acceptable
// after each, since someone else may have got there first.
func (w *switcher) disable(ctx context.Context, acceptable func() error) error {
	for _, e := range w.entities {
		if !wasActive(e) {
			continue
		}
		err := w.set(ctx, e, active, sendDisabled)
		if e.changedByOther { // so it is not ours to undo
			w.update(func() { e.Was, e.changedByOther = e.Status, false })
		}
		if err := cmp.Or(err, acceptable(), context.Cause(ctx)); err != nil {
			if undoing := w.enable(ctx, wasActive); undoing != nil {
				return exit.WithCode(exit.CodeFailed, exit.JoinInLine(err, undoing))
			}
			return fmt.Errorf("every entity is as it was: %w", err)
		}
	}
	return nil
}

// enable goes on through a signal, and no entity waits for one that fails.
func (w *switcher) enable(ctx context.Context, pick func(*switchedEntity) bool) error {
	err := exit.JoinInLine(pair.TryEach(w.entities, func(e *switchedEntity) error {
		if !pick(e) || e.Status == active {
			return nil
		}
		return w.set(context.WithoutCancel(ctx), e, sendDisabled, active)
	})...)
	if err == nil {
		return nil
	}
	if left := w.paths(func(e *switchedEntity) bool { return pick(e) && e.Status != active && !e.changedByOther }); left != nil {
		err = fmt.Errorf("%s may still refuse sends: %w. %s", strings.Join(left, ", "), err, w.howToUndo(left))
	}
	return exit.WithCode(exit.CodeFailed, err)
}

func (w *switcher) howToUndo(entities []string) string {
	return fmt.Sprintf("To undo the failover by hand, run \"pairedns failback %s\" in the same environment, "+
		"or set each entity's status to Active on %s in the Azure portal.", strings.Join(append(entities, w.flags...), " "), w.Primary.Host())
}

func (w *switcher) report(home *drainReport) switchReport {
	report := switchReport{drainReport: home}
	for _, e := range w.entities {
		report.Entities = append(report.Entities, *e)
	}
	return report
}

// A switchReport is that of failover and failback.
type switchReport struct {
	Entities []switchedEntity `json:"entities"`
	*drainReport
}

func (r switchReport) PrintText() error {
	t := output.NewTable("ENTITY", "WAS", "STATUS")
	for _, e := range r.Entities {
		t.Add(e.Entity, string(e.Was), string(e.Status))
	}
	if err := t.Flush(); err != nil || r.drainReport == nil {
		return err
	}
	return r.drainReport.PrintText()
}
