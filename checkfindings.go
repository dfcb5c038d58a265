package pairedns

import (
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

// judgePrimary reports credentials that the primary refuses. Such sends fail and are never parked,
// however sound the secondary is. It asks only about entities whose latest attempt was refused, so a
// healthy primary is left alone, and the refusal stands until a link opens.
func (s *Sender) judgePrimary(ctx context.Context, found *findings) {
	for _, e := range s.entities.Entities() {
		cause := e.View().Cause
		if failure.KindOf(cause) == failure.Denied && s.links.Do(ctx, links.Call{Entity: e.Name}) != nil {
			// One finding is enough, since a wrong key fails every entity.
			found.add(fmt.Errorf("pairedns: %s refuses the credentials for %s: %w", s.primary.ns.Name, e.Name, cause), "primary refuses")
			return
		}
	}
}

func (s *Sender) judgeBacklog(found *findings, reached []error, full map[string]bool) {
	name, queues := s.options.Secondary.ns.Name, s.backlog.Rotation.Queues()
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

func (s *Sender) judgeStandbys(found *findings, reached []error) {
	name := s.options.Secondary.ns.Name
	for i, standby := range s.standbys.All() {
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

// A cannotParkError Is ErrBacklogUnavailable, whose own text speaks of a message.
type cannotParkError struct{ error }

func (e cannotParkError) Unwrap() []error { return []error{ErrBacklogUnavailable, e.error} }
