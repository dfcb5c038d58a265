package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/provision"
)

const (
	active       = admin.EntityStatusActive
	sendDisabled = admin.EntityStatusSendDisabled
	// unknownStatus is an entity's after a change that failed, but may have been made.
	unknownStatus admin.EntityStatus = "unknown"

	// restoreTries is how often an entity is tried when enabling it fails in a way that may pass.
	restoreTries = 5
)

// A switchboard moves entities of the primary between Active and SendDisabled. That is the
// service's own switch, so every replica of every sender sees it.
type switchboard struct {
	*backlog
	admin    *provision.Provisioner
	close    func()
	entities []switched
}

type switched struct {
	Entity string             `json:"entity"`
	Was    admin.EntityStatus `json:"was"`
	Status admin.EntityStatus `json:"status"`
}

// newSwitchboard reads the entities. It refuses them all if one is missing, or has a status that
// someone has set for another purpose.
func (s *settings) newSwitchboard(ctx context.Context, b *backlog, entities []string) (*switchboard, error) {
	if err := errors.Join(b.plainEntities("ENTITY", entities), s.needPrimary(b)); err != nil {
		return nil, usage(err)
	}
	primary, done, err := b.provisioner(b.primary)
	if err != nil {
		return nil, err
	}
	board := &switchboard{backlog: b, admin: primary, close: done}
	for _, entity := range distinct(entities) {
		status, err := primary.Status(ctx, entity)
		if err == nil && status != active && status != sendDisabled {
			err = fmt.Errorf("its status is %s, and only %s and %s are switched", status, active, sendDisabled)
		}
		if err != nil {
			done()
			return nil, fmt.Errorf("nothing was changed: %s on %s: %w", entity, b.primary.Host(), err)
		}
		board.entities = append(board.entities, switched{entity, status, status})
	}
	return board, nil
}

// paths lists the entities that pick picks.
func (w *switchboard) paths(pick func(switched) bool) (paths []string) {
	for _, e := range w.entities {
		if pick(e) {
			paths = append(paths, e.Entity)
		}
	}
	return paths
}

func wasActive(e switched) bool   { return e.Was == active }
func wasDisabled(e switched) bool { return e.Was == sendDisabled }
func everyEntity(switched) bool   { return true }

// set is not cut short by a signal, since a change that was abandoned could land after its undoing.
func (w *switchboard) set(ctx context.Context, e *switched, from, status admin.EntityStatus) error {
	if e.Status == status {
		return nil
	}
	if err := w.admin.SetStatus(context.WithoutCancel(ctx), e.Entity, from, status); err != nil {
		e.Status = unknownStatus
		return fmt.Errorf("setting %s to %s: %w", e.Entity, status, err)
	}
	e.Status = status
	return nil
}

// disable disables all the entities or, if it fails or is interrupted, none.
func (w *switchboard) disable(ctx context.Context) error {
	for i := range w.entities {
		err := w.set(ctx, &w.entities[i], active, sendDisabled)
		if err == nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			if undoing := w.enable(ctx, wasActive); undoing != nil {
				return exitError{exitFailed, errors.Join(err, undoing)}
			}
			return fmt.Errorf("every entity is as it was: %w", err)
		}
	}
	return nil
}

// enable goes on through a signal, and past an entity that fails.
func (w *switchboard) enable(ctx context.Context, pick func(switched) bool) error {
	var errs []error
	for i := range w.entities {
		e := &w.entities[i]
		if !pick(*e) {
			continue
		}
		err := w.set(ctx, e, sendDisabled, active)
		for try := 1; try < restoreTries && provision.Passing(err); try++ {
			w.log.Warn("enabling an entity failed, and will be tried again", "cause", err)
			failure.Wait(context.WithoutCancel(ctx), time.Duration(try)*time.Second)
			err = w.set(ctx, e, sendDisabled, active)
		}
		errs = append(errs, err)
	}
	if err := errors.Join(errs...); err != nil {
		left := w.paths(func(e switched) bool { return pick(e) && e.Status != active })
		return exitError{exitFailed, fmt.Errorf("%s may still refuse sends: %w. %s", strings.Join(left, ", "), err, w.howToUndo(left))}
	}
	return nil
}

func (w *switchboard) howToUndo(entities []string) string {
	return fmt.Sprintf("To undo the failover by hand, run \"pairedns failback %s\" with the same flags and environment, "+
		"or set each entity's status to Active on %s in the Azure portal.", strings.Join(entities, " "), w.primary.Host())
}

// A switchReport is that of failover and failback.
type switchReport struct {
	Entities []switched `json:"entities"`
	*homecoming
}

func (r switchReport) printText() error {
	t := newTable("ENTITY", "WAS", "STATUS")
	for _, e := range r.Entities {
		t.add(e.Entity, string(e.Was), string(e.Status))
	}
	if err := t.flush(); err != nil || r.homecoming == nil {
		return err
	}
	return r.homecoming.printText()
}
