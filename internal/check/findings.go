package check

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/failure"
)

// findings are the lines of a check's error.
type findings struct {
	errs   []error
	answer strings.Builder
}

// add notes a finding. about tells it from others, and leaves out the service's wording, which has
// a new tracking ID each time.
func (f *findings) add(err error, about ...any) {
	f.errs = append(f.errs, err)
	fmt.Fprintln(&f.answer, about...)
}

// inspectPrimary reports credentials that the primary refuses. Such sends fail and are never parked,
// however sound the secondary is. It asks only about entities whose latest attempt was refused, so a
// healthy primary is left alone, and the refusal stands until a link opens.
func (c *Checker) inspectPrimary(ctx context.Context, found *findings) {
	for _, e := range c.Entities.Entities() {
		cause := e.View().Cause
		if failure.KindOf(cause) != failure.Denied {
			continue
		}
		if err := c.PrimaryLinks.Do(ctx, links.Call{Entity: e.Name}); err != nil {
			// One finding is enough, since a wrong key fails every entity.
			found.add(fmt.Errorf("pairedns: %s refuses the credentials for %s: %w", c.Primary.Name, e.Name, cause), "primary refuses")
			return
		}
	}
}

func (c *Checker) inspectBacklog(found *findings, reached []error, full map[string]bool) {
	name, queues := c.Secondary.Name, c.Backlog.Rotation.Review()
	causes := make([]error, len(queues))
	for i, q := range queues {
		switch causes[i] = reached[i]; {
		case q.Rank == backlog.Unfit:
			causes[i] = q.Why
		case reached[i] == nil && full[q.Name]:
			causes[i] = provision.ErrFull
		}
	}
	some := slices.Contains(causes, nil)
	if !some {
		found.add(cannotParkError{fmt.Errorf("pairedns: nothing could be parked on %s: %s: %w", name, queues[0].Name, causes[0])}, "none")
	}
	for i, q := range queues {
		if some && causes[i] != nil {
			found.add(fmt.Errorf("pairedns: backlog queue %s on %s takes no messages: %w", q.Name, name, causes[i]), q.Name)
		}
		if q.Rank == backlog.Strands || q.Rank == backlog.Loses {
			found.add(fmt.Errorf("pairedns: backlog queue %s on %s is unsound: %w", q.Name, name, q.Why), q.Name, q.Why)
		}
	}
}

func (c *Checker) inspectStandbys(found *findings, reached []error) {
	name := c.Secondary.Name
	for i, standby := range c.Standbys.All() {
		switch {
		case failure.KindOf(reached[i]) == failure.Missing:
			found.add(fmt.Errorf("pairedns: standby %s is missing on %s: %w", standby.Name, name, reached[i]), standby.Name, "missing")
			continue
		case reached[i] != nil:
			found.add(fmt.Errorf("pairedns: standby %s on %s takes no messages: %w", standby.Name, name, reached[i]), standby.Name)
		}
		for _, difference := range standby.Comparison().Differences {
			found.add(fmt.Errorf("pairedns: standby %s on %s differs: %s", standby.Name, name, difference.Text), standby.Name, difference.Text)
		}
	}
}

// A cannotParkError Is backlog.ErrUnavailable, whose own text speaks of a message.
type cannotParkError struct{ error }

func (e cannotParkError) Unwrap() []error { return []error{backlog.ErrUnavailable, e.error} }

// inspectOrder reports each ordered entity whose queue cannot keep its order.
func (c *Checker) inspectOrder(found *findings, peeked []error) {
	for _, e := range c.Order.Entities() {
		cause := cmp.Or(c.Backlog.Unsafe(e.Queue()), peeked[e.Queue()])
		switch failure.KindOf(cause) {
		case 0, failure.Throttled:
			continue
		case failure.Denied:
			cause = fmt.Errorf("that needs the Listen right: %w", cause)
		}
		found.add(fmt.Errorf("pairedns: the order of %s cannot be kept in %s on %s: %w",
			e.Name(), c.Backlog.Names[e.Queue()], c.Secondary.Name, cause), e.Name(), "order")
	}
}

// inspectSpool reports a spool that cannot be written. It does not outwait ctx for a disk that hangs.
func (c *Checker) inspectSpool(ctx context.Context, found *findings) {
	if c.Spool == nil {
		return
	}
	checked := make(chan error, 1)
	c.Primary.Background.Go(func() { checked <- c.Spool.Check() })
	var err error
	select {
	case err = <-checked:
	case <-ctx.Done():
		err = fmt.Errorf("the disk has not answered: %w", ctx.Err())
	}
	if err != nil {
		found.add(fmt.Errorf("pairedns: nothing could be spooled: %w", err), "spool")
	}
}
