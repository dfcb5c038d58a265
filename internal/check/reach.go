package check

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace/deadline"
)

// checkParallel is how many links a check opens at once: all of a usual pair's, so that it takes
// few round trips, but not a thousand queues'.
const checkParallel = 128

// reach attaches to each backlog queue and standby, peeks at the ordered entities' queues, and returns
// the errors. It has a connection of its own, since one that is open already shows nothing of the
// port, the name or the token.
func (c *Checker) reach(ctx context.Context, thorough bool) (queues, standbys, peeked []error) {
	b := c.Backlog
	entities := slices.Clone(b.Names)
	for _, standby := range c.Standbys.All() {
		entities = append(entities, standby.Name)
	}
	life, end := context.WithCancel(ctx)
	pool := links.NewPool(life, b.Secondary.Endpoint, b.Timeout, checkParallel)
	defer pool.Wait()
	defer end()

	examining, cancel := deadline.Bound(ctx, deadline.Halfway(ctx))
	defer cancel()

	errs := make([]error, len(entities))
	attach := func(i int) {
		call := links.Call{Entity: entities[i]}
		if errs[i] = pool.Do(ctx, call); i >= len(b.Names) {
			return
		}
		rank := b.Rotation.Grade(i).Rank
		knownPending := rank == backlog.Unexamined || rank == backlog.Absent // so not worth management calls each time
		if thorough || !knownPending {
			if recreated := b.Restore(ctx, call.Entity, errs[i]); recreated {
				errs[i] = pool.Do(ctx, call)
			}
		}
		noneKnownToWork := i == 0 || errs[0] != nil // or else the others are left to the background
		if errs[i] == nil && (noneKnownToWork || rank == backlog.Absent) {
			errs[i] = b.ExamineNow(examining, i)
		}
	}
	attach(0)
	var others errgroup.Group
	others.SetLimit(checkParallel)
	for i := 1; i < len(entities); i++ {
		if failure.KindOf(errs[0]) == failure.Unreachable {
			errs[i] = errs[0]
			continue
		}
		others.Go(func() error {
			attach(i)
			return nil
		})
	}
	_ = others.Wait() // the errors are in errs
	queues, standbys = errs[:len(b.Names)], errs[len(b.Names):]
	return queues, standbys, c.Order.Check(life, pool.Dialer(), queues)
}

// readSettings grades the backlog queues anew, and tells which are full. What the management APIs do
// not tell stays as it was, and they cannot use up the caller's time.
func (c *Checker) readSettings(ctx context.Context, wereFull map[string]bool, depth checkDepth) (full map[string]bool) {
	ctx, cancel := deadline.Bound(ctx, deadline.Halfway(ctx))
	defer cancel()
	b := c.Backlog
	if depth == everything {
		var comparing sync.WaitGroup
		defer comparing.Wait()
		comparing.Go(func() { c.Standbys.CompareNow(ctx) })
	} else {
		ctx = mgmt.InBackground(ctx)
	}
	results, err := b.Provisioner.InspectAll(ctx, b.Names)
	if err != nil {
		c.Log.Debug("the check could not read the backlog queues' settings", "cause", err)
		return wereFull
	}
	full = map[string]bool{}
	for _, result := range results {
		b.Grade(result)
		if errors.Is(result.Err, provision.ErrFull) {
			full[result.Queue] = true
		}
	}
	return full
}
