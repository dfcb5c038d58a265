// Package backlog keeps a pair's backlog queues in being, ranks them by their settings, and
// keeps those that fail out of the rotation.
package backlog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
)

// ErrUnavailable is pairedns.ErrBacklogUnavailable, which documents it.
var ErrUnavailable = errors.New("pairedns: no backlog queue took the message")

// Config describes the queues.
type Config struct {
	Names            []string // by their index in the rotation
	Secondary        *namespace.Namespace
	Provisioner      *provision.Provisioner
	SkipProvisioning bool
	Timeout          time.Duration
	Log              *slog.Logger
}

// A Set is the backlog queues of one pair. Nothing is parked in a queue before [Set.Vet] has passed it.
type Set struct {
	Config
	Rotation *Rotation

	partitioned []atomic.Bool
	hurries     []*mgmt.Hurry
	// unansweredAt is when a hurried examination last got no answer, which holds for the other queues too.
	unansweredAt atomic.Int64
}

// NewSet does no I/O. changed is told when a queue leaves the rotation or returns to it.
func NewSet(config Config, changed func(Queue)) *Set {
	s := &Set{Config: config, Rotation: NewRotation(config.Names, changed), partitioned: make([]atomic.Bool, len(config.Names))}
	for range config.Names {
		s.hurries = append(s.hurries, mgmt.NewHurry())
	}
	return s
}

// Ready tells how many queues have been found or created, or are assumed to exist.
func (s *Set) Ready() int {
	if s.SkipProvisioning {
		return len(s.Names) - s.Rotation.Count(Absent, Unfit)
	}
	return s.Rotation.Count(Sound, Unreadable, Strands, Loses)
}

// Readable reports whether the process may be able to read the queues' settings.
func (s *Set) Readable() bool {
	return !s.SkipProvisioning || s.Rotation.Count(Unreadable) == 0
}

// Partitioned reports whether the management API has told that a queue is partitioned.
func (s *Set) Partitioned(index int) bool { return s.partitioned[index].Load() }

// Unsafe tells why a queue is not to be chosen even for the sake of order: its settings rule it out,
// or could lose a message where another queue's would not.
func (s *Set) Unsafe(index int) error {
	grade := s.Rotation.Grade(index)
	hasBetter := grade.Rank == Loses &&
		s.Rotation.Count(Sound, Unreadable, Unexamined, Strands) > 0
	if grade.Rank == Unfit || hasBetter {
		return fmt.Errorf("%s: %w", s.Names[index], grade.Why)
	}
	return nil
}

// Restore creates a queue that err says is missing, if the pair provisions, and reports success.
func (s *Set) Restore(ctx context.Context, queue string, err error) bool {
	if failure.KindOf(err) != failure.Missing || s.SkipProvisioning {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	if s.Recreate(ctx, queue) != nil {
		return false
	}
	return s.Unsafe(slices.Index(s.Names, queue)) == nil // someone else may have created it first
}

// Recreate creates a queue that has been deleted.
func (s *Set) Recreate(ctx context.Context, queue string) error {
	ctx, cancel := s.Secondary.Bind(ctx)
	defer cancel()
	result := s.Provisioner.Recreate(ctx, queue)
	if ctx.Err() == nil {
		s.Grade(result)
	}
	return result.Err
}

// takeOnTrust lets the queues be used unread, for a reason that holds for all of them.
func (s *Set) takeOnTrust(why error) {
	for i := range s.Names {
		s.Rotation.RegradeUnknown(i, Grade{Rank: Unreadable, Why: why})
	}
}

// Grade ranks a queue by what the management API has told, and warns of a change for the worse.
func (s *Set) Grade(result provision.Result) {
	var grade Grade
	i := slices.Index(s.Names, result.Queue)
	if i < 0 {
		return
	}
	switch harm := result.Flaws.Harm(); {
	case errors.Is(result.Err, provision.ErrUnfit):
		grade.Rank, grade.Why = Unfit, result.Err
	case errors.Is(result.Err, mgmt.ErrMissing):
		grade.Rank, grade.Why = Absent, result.Err
	case failure.LacksRight(result.Err):
		s.takeOnTrust(fmt.Errorf("this needs the Manage right: %w", result.Err))
		return
	case result.Err != nil && !errors.Is(result.Err, provision.ErrFull):
		s.Rotation.RegradeUnknown(i, Grade{Rank: Unexamined, Why: result.Err})
		return
	case result.Flaws.RuleOut():
		grade.Rank, grade.Why = Unfit, errors.New(result.Flaws.String())
	case harm == provision.Loses:
		grade.Rank, grade.Why = Loses, errors.New(result.Flaws.String())
	case harm == provision.Strands:
		grade.Rank, grade.Why = Strands, errors.New(result.Flaws.String())
	}
	s.partitioned[i].Store(result.Partitioned)
	switch before := s.Rotation.Regrade(i, grade); {
	case result.Created && before.Rank != Unexamined && before.Rank != Absent:
		s.Log.Warn("a backlog queue had been deleted, and was created again", "queue", result.Queue)
	case grade.Rank == before.Rank || grade.Why == nil:
	case grade.Rank >= Absent:
		s.Log.Warn("a backlog queue is left out", "queue", result.Queue, "cause", grade.Why)
	default:
		s.Log.Warn("a backlog queue is unsound, and is used only when no better one works", "queue", result.Queue, "cause", grade.Why)
	}
}
