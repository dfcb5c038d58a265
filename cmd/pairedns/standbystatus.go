package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// A standbyStatus is a standby queue, or one subscription of a standby topic.
type standbyStatus struct {
	Standby     string    `json:"standby"`
	Path        string    `json:"path"`
	State       string    `json:"state"`
	Waiting     int64     `json:"waiting"`
	DeadLetters int64     `json:"deadLetters"`
	Oldest      time.Time `json:"oldest,omitzero"`
}

// The states of a standby that was not named.
const (
	stateFound       = "found"       // it holds messages, and has its entity on the primary
	stateUnconfirmed = "unconfirmed" // likewise, but the primary could not be asked
)

func (b *backlog) statusOfStandby(ctx context.Context, name string, depth mgmt.Depth, state string) standbyStatus {
	status := standbyStatus{Standby: name, Path: depth.Queue, State: state, Waiting: depth.Parked, DeadLetters: depth.DeadLetters}
	if depth.Parked > 0 {
		status.Oldest, _ = b.oldest(ctx, depth.Queue) // not every entity can be peeked, and the counts stand
	}
	return status
}

// findStandbys returns the secondary's queues and subscriptions that hold messages and may be
// standbys, apart from those of the named entities. Nothing marks a standby but that the primary has
// an entity of the same name. It needs the Manage right on the secondary.
func (b *backlog) findStandbys(ctx context.Context, named []string) (found []standbyStatus, err error) {
	secondary, done, err := b.management(b.secondary)
	if err != nil {
		return nil, err
	}
	defer done()
	queues := b.listing
	if queues == nil {
		if queues, err = secondary.List(ctx); err != nil {
			return nil, err
		}
	}
	held, err := entities.TopicDepths(ctx, secondary)
	if err != nil {
		return nil, err
	}
	for _, queue := range queues {
		if primary, _ := splitBacklogName(queue.Queue); primary == "" && !strings.HasSuffix(names.Key(queue.Queue), names.Lease("")) {
			held = append(held, entities.EntityDepth{Entity: queue.Queue, Depth: queue})
		}
	}
	held = slices.DeleteFunc(held, func(h entities.EntityDepth) bool { return anythingIn(h.Depth) == 0 || containsFold(named, h.Entity) })
	for i, state := range b.standbyStates(ctx, held) {
		if state != "" {
			found = append(found, b.statusOfStandby(ctx, held[i].Entity, held[i].Depth, state))
		}
	}
	return found, context.Cause(ctx)
}

// standbyStates asks the primary about each entity. The state is empty if it has no such entity.
func (b *backlog) standbyStates(ctx context.Context, held []entities.EntityDepth) []string {
	states := slices.Repeat([]string{stateUnconfirmed}, len(held))
	if b.primary == nil {
		return states
	}
	ctx, cancel := b.briefly(ctx)
	defer cancel()
	for i, err := range tryEach(held, func(e entities.EntityDepth) error {
		_, err := b.trySender(ctx, b.primary, e.Entity)
		return err
	}) {
		switch kind := failure.KindOf(err); {
		case err == nil, kind == failure.Blocked:
			states[i] = stateFound
		case kind == failure.Missing:
			states[i] = ""
		}
	}
	return states
}

// tellOfStandbys keeps an empty backlog from passing for an empty secondary, and returns what it has
// found. That changes no exit code: a queue of the same name may be another deployment's own, as when
// two namespaces are each other's secondary. Its only error is the context's.
func (b *backlog) tellOfStandbys(ctx context.Context, named []string) ([]standbyStatus, error) {
	found, err := b.findStandbys(ctx, named)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		b.log.Warn("cannot tell whether messages lie in a standby", "cause", needsManage("that", err))
	}
	if doubtful := describeStandbys(found, stateUnconfirmed); doubtful != "" {
		b.log.Warn("messages lie in what may be a standby, and the primary could not be asked whether it is one: " + doubtful)
	}
	if likely := describeStandbys(found, stateFound); likely != "" {
		b.log.Warn("messages lie in a standby: " + likely + ": " + standbyRemedy)
	}
	return found, nil
}

const standbyRemedy = "no syphon moves them, so unless they are another deployment's, keep a receiver reading the secondary"

// describeStandbys is empty if none is in that state.
func describeStandbys(standbys []standbyStatus, state string) string {
	var each []string
	for _, s := range standbys {
		if s.State == state {
			each = append(each, fmt.Sprintf("%s (%d waiting, %s)", s.Path, s.Waiting, count(s.DeadLetters, "dead letter")))
		}
	}
	return some(each)
}
