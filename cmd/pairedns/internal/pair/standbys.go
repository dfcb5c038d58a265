package pair

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/entities"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

// A StandbyStatus is a standby queue, or one subscription of a standby topic.
type StandbyStatus struct {
	Standby     string    `json:"standby"`
	Path        string    `json:"path"`
	State       string    `json:"state"`
	Waiting     int64     `json:"waiting"`
	DeadLetters int64     `json:"deadLetters"`
	Oldest      time.Time `json:"oldest,omitzero"`
}

// The states of a standby that was not named.
const (
	StateFound       = "found"       // it holds messages, and has its entity on the primary
	StateUnconfirmed = "unconfirmed" // likewise, but the primary could not be asked
)

// StatusOfStandby adds the age of the oldest message to a standby's counts.
func (b *Backlog) StatusOfStandby(ctx context.Context, name string, depth mgmt.Depth, state string) StandbyStatus {
	status := StandbyStatus{Standby: name, Path: depth.Queue, State: state, Waiting: depth.Parked, DeadLetters: depth.DeadLetters}
	if depth.Parked > 0 {
		status.Oldest, _ = b.Oldest(ctx, depth.Queue) // not every entity can be peeked, and the counts stand
	}
	return status
}

// FindStandbys returns the secondary's queues and subscriptions that hold messages and may be
// standbys, apart from those of the named entities. Nothing marks a standby but that the primary has
// an entity of the same name. It needs the Manage right on the secondary.
func (b *Backlog) FindStandbys(ctx context.Context, named []string) (found []StandbyStatus, err error) {
	secondary, done, err := b.Management(b.Secondary)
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
		if isOrdinary(queue.Queue) {
			held = append(held, entities.EntityDepth{Entity: queue.Queue, Depth: queue})
		}
	}
	held = slices.DeleteFunc(held, func(h entities.EntityDepth) bool { return AnythingIn(h.Depth) == 0 || ContainsFold(named, h.Entity) })
	for i, state := range b.standbyStates(ctx, held) {
		if state != "" {
			found = append(found, b.StatusOfStandby(ctx, held[i].Entity, held[i].Depth, state))
		}
	}
	return found, context.Cause(ctx)
}

// standbyStates asks the primary about each entity. The state is empty if it has no such entity.
func (b *Backlog) standbyStates(ctx context.Context, held []entities.EntityDepth) []string {
	states := slices.Repeat([]string{StateUnconfirmed}, len(held))
	if b.Primary == nil {
		return states
	}
	ctx, cancel := b.withShortTimeout(ctx)
	defer cancel()
	for i, err := range TryEach(held, func(e entities.EntityDepth) error {
		_, err := b.TrySender(ctx, b.Primary, e.Entity)
		return err
	}) {
		switch kind := failure.KindOf(err); {
		case err == nil, kind == failure.Blocked:
			states[i] = StateFound
		case kind == failure.Missing:
			states[i] = ""
		}
	}
	return states
}

// WarnOfStandbys keeps an empty backlog from passing for an empty secondary, and returns what it has
// found. That changes no exit code: a queue of the same name may be another deployment's own, as when
// two namespaces are each other's secondary. Its only error is the context's.
func (b *Backlog) WarnOfStandbys(ctx context.Context, named []string) ([]StandbyStatus, error) {
	found, err := b.FindStandbys(ctx, named)
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		b.Log.Warn("cannot tell whether messages lie in a standby", "cause", exit.NeedsManage("that", err))
	}
	if doubtful := DescribeStandbys(found, StateUnconfirmed); doubtful != "" {
		b.Log.Warn("messages lie in what may be a standby, and the primary could not be asked whether it is one: " + doubtful)
	}
	if likely := DescribeStandbys(found, StateFound); likely != "" {
		b.Log.Warn("messages lie in a standby: " + likely + ": " + StandbyRemedy)
	}
	return found, nil
}

// StandbyRemedy ends a warning about messages that lie in a standby.
const StandbyRemedy = "no syphon moves them, so unless they are another deployment's, keep a receiver reading the secondary"

// DescribeStandbys is empty if none is in that state.
func DescribeStandbys(standbys []StandbyStatus, state string) string {
	var each []string
	for _, s := range standbys {
		if s.State == state {
			each = append(each, fmt.Sprintf("%s (%d waiting, %s)", s.Path, s.Waiting, output.Count(s.DeadLetters, "dead letter")))
		}
	}
	return output.FirstFew(each)
}
