// Package backlog keeps a pair's backlog queues in being, and ranks them by their settings.
package backlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/provision"
)

// Config describes the queues.
type Config struct {
	Names            []string // by their index in the rotation
	Namespace        string   // the secondary's name
	Provisioner      *provision.Provisioner
	SkipProvisioning bool
	Timeout          time.Duration
	Log              *slog.Logger
	// Bind returns a context that also ends with the secondary's factory.
	Bind func(context.Context) (context.Context, context.CancelFunc)
}

// A Set is the backlog queues of one pair.
type Set struct {
	Config
	Rotation *failover.Rotation

	partitioned []atomic.Bool
}

// NewSet does no I/O. changed is told when a queue leaves the rotation or returns to it.
func NewSet(config Config, changed func(failover.Queue)) *Set {
	assumed := failover.Unexamined
	if config.SkipProvisioning {
		assumed = failover.Sound
	}
	return &Set{config, failover.NewRotation(config.Names, assumed, changed), make([]atomic.Bool, len(config.Names))}
}

// Ready tells how many queues have been found or created.
func (s *Set) Ready() int { return s.Rotation.Count(failover.Sound, failover.Strands, failover.Loses) }

// Partitioned reports whether the management API has told that a queue is partitioned.
func (s *Set) Partitioned(index int) bool { return s.partitioned[index].Load() }

// Unsafe tells why a queue is not to be chosen even for the sake of order: its settings rule it out,
// or could lose a message where another queue's would not.
func (s *Set) Unsafe(index int) error {
	grade := s.Rotation.Grade(index)
	if grade.Rank == failover.Unfit || grade.Rank == failover.Loses && s.Rotation.Count(failover.Sound, failover.Strands) > 0 {
		return fmt.Errorf("%s: %w", s.Names[index], grade.Why)
	}
	return nil
}

// Restored creates a queue that err says is missing, if the pair provisions, and reports success.
func (s *Set) Restored(ctx context.Context, queue string, err error) bool {
	if failure.KindOf(err) != failure.Missing || s.SkipProvisioning {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, s.Timeout)
	defer cancel()
	return s.Recreate(ctx, queue) == nil
}

// Recreate creates a queue that has been deleted.
func (s *Set) Recreate(ctx context.Context, queue string) error {
	ctx, cancel := s.Bind(ctx)
	defer cancel()
	result := s.Provisioner.Recreate(ctx, queue)
	if ctx.Err() == nil {
		s.Grade(result)
	}
	return result.Err
}

// Grade ranks a queue by what the management API has told, and warns of a change for the worse.
func (s *Set) Grade(result provision.Result) {
	var grade failover.Grade
	switch harm := result.Flaws.Harm(); {
	case errors.Is(result.Err, provision.ErrUnfit):
		grade.Rank, grade.Why = failover.Unfit, result.Err
	case errors.Is(result.Err, provision.ErrMissing):
		grade.Rank, grade.Why = failover.Absent, result.Err
	case result.Err != nil && !errors.Is(result.Err, provision.ErrFull):
		return // nothing was learnt
	case harm == provision.Loses:
		grade.Rank, grade.Why = failover.Loses, errors.New(result.Flaws.String())
	case harm == provision.Strands:
		grade.Rank, grade.Why = failover.Strands, errors.New(result.Flaws.String())
	}
	i := slices.Index(s.Names, result.Queue)
	if i < 0 {
		return
	}
	s.partitioned[i].Store(result.Partitioned)
	switch before := s.Rotation.Regrade(i, grade); {
	case result.Created && before.Rank != failover.Unexamined && before.Rank != failover.Absent:
		s.Log.Warn("a backlog queue had been deleted, and was created again", "queue", result.Queue)
	case grade.Rank == before.Rank || grade.Why == nil:
	case grade.Rank >= failover.Absent:
		s.Log.Warn("a backlog queue is left out", "queue", result.Queue, "cause", grade.Why)
	default:
		s.Log.Warn("a backlog queue is unsound, and is used only when no better one works", "queue", result.Queue, "cause", grade.Why)
	}
}

// The longest pauses between rounds of provisioning: while the secondary is down or has no queue,
// and while it only refuses some.
const (
	provisionSoon  = time.Minute
	provisionLater = time.Hour
)

const notReady = "the backlog queues are not ready; sends go on, and provisioning does in the background"

// Open provisions the queues, in the background for as long as life lasts, and waits for that until
// startBy at most. It fails only for what waiting would not mend: bad credentials,
// settings that rule out every queue, or an error from ended. After an error, nothing goes on.
func (s *Set) Open(ctx, life context.Context, startBy time.Time, background *sync.WaitGroup, ended func() error) (err error) {
	life, stop := s.Bind(life)
	first, opened, stopped := make(chan error, 1), make(chan struct{}), make(chan struct{})
	background.Go(func() {
		defer close(stopped)
		defer stop()
		trouble := s.ensure(life, s.Names)
		first <- trouble
		select {
		case <-opened:
			s.keepProvisioning(life, trouble)
		case <-life.Done():
		}
	})

	select {
	case trouble := <-first:
		if err = s.fatal(trouble); err == nil && s.Ready() == 0 {
			s.Log.Warn(notReady, "cause", trouble)
		}
	case <-time.After(time.Until(startBy)):
		s.Log.Warn(notReady, "cause", "no answer yet")
	case <-ctx.Done():
	}
	if err = cmp.Or(ended(), ctx.Err(), err); err != nil {
		stop()
		<-stopped
		return err
	}
	close(opened)
	return nil
}

func (s *Set) fatal(trouble error) error {
	switch {
	case failure.LacksRight(trouble):
		return fmt.Errorf("%w (or create the queues with \"pairedns provision\", and set SkipProvisioning)", trouble)
	case failure.KindOf(trouble) == failure.Denied:
		return trouble
	case s.Rotation.Count(failover.Unfit) == len(s.Names):
		return fmt.Errorf("no backlog queue on %s can be used: %s: %w", s.Namespace, s.Names[0], s.Rotation.Grade(0).Why)
	}
	return nil
}

// ensure finds or creates the queues, and grades them. It returns why one is still wanting, if
// any is, and by choice a reason that may pass.
func (s *Set) ensure(ctx context.Context, queues []string) (trouble error) {
	var mu sync.Mutex
	err := s.Provisioner.EnsureEach(ctx, queues, func(_ int, result provision.Result) {
		s.Grade(result)
		mu.Lock()
		defer mu.Unlock()
		if result.Err != nil && !errors.Is(result.Err, provision.ErrUnfit) && !provision.Passing(trouble) {
			trouble = fmt.Errorf("%s: %w", result.Queue, result.Err)
		}
	})
	return cmp.Or(err, trouble)
}

// keepProvisioning goes on until every queue has been found or created. Each call costs credits,
// so a round asks about one queue, and about the others only if that went well.
func (s *Set) keepProvisioning(ctx context.Context, trouble error) {
	if trouble == nil || ctx.Err() != nil {
		return
	}
	if s.Rotation.Count(failover.Unexamined) > 0 {
		s.Log.Warn("provisioning the backlog queues failed, and will be tried again", "cause", trouble)
	}
	for round, pause := 0, time.Second; ; round, pause = round+1, min(2*pause, provisionLater) {
		if provision.Passing(trouble) || s.Ready() == 0 {
			pause = min(pause, provisionSoon)
		}
		if !failure.Wait(ctx, pause) {
			return
		}
		if wanting := s.wanting(); len(wanting) > 0 {
			if trouble = s.ensure(ctx, wanting[round%len(wanting):][:1]); trouble == nil {
				trouble = s.ensure(ctx, s.wanting())
			}
		}
		if len(s.wanting()) == 0 {
			s.Log.Info("the backlog queues are ready", "count", s.Ready())
			return
		}
	}
}

func (s *Set) wanting() (queues []string) {
	for _, q := range s.Rotation.Queues() {
		if q.Rank == failover.Unexamined || q.Rank == failover.Absent {
			queues = append(queues, q.Name)
		}
	}
	return queues
}
