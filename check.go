package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/deadline"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/provision"
)

const (
	defaultCheckInterval = 15 * time.Minute
	// firstCheck is about when the first quiet check runs: soon, but clear of the start-up.
	firstCheck = 2 * time.Minute
	// recheck is how soon one runs again after finding that the backlog cannot be reached.
	recheck = time.Minute
	// settingsEvery is how many intervals pass before a quiet check reads settings again.
	settingsEvery = 4
	// checkParallel is how many links a check opens at once.
	checkParallel = 128
)

// CheckStatus is the answer of the latest [Sender.Check], whether it was called or ran by itself.
type CheckStatus struct {
	At  time.Time // zero before the first
	Err error
}

// Check finds out whether this process could park a message now. It returns nil, or an error with a
// line for each fault. The error matches [ErrBacklogUnavailable] only if no backlog queue could take a
// message. The pair also runs Check by itself: see [SendAvailabilityOptions.CheckInterval].
//
// Check makes a new connection to the secondary, and opens a sending link to each backlog queue and
// standby. That proves the host, the port, the credentials and the Send right. It sends no message. If
// a backlog queue has been deleted, Check creates it again, unless SkipProvisioning is set. It also
// peeks at the backlog queue of each of the OrderedEntities. With a spool, it writes and syncs a file
// there, and reports a spool that is full. If the primary has refused the credentials of a send, Check
// fails until the primary accepts them.
//
// With the Listen right on the secondary, a process that has parked messages and runs no syphon also
// reports that no syphon holds the lease, for as long as messages are parked.
//
// With the Manage right on the secondary, it also reports backlog queues that are full or have
// settings that put messages at risk. That takes two management calls for each queue.
//
// With Manage on both namespaces, it also reports standbys that differ from the primary's entities.
// The pair stops using a standby that would drop messages, and resumes using one that has been mended.
// A standby that could not be compared is not a fault, and shows only in [StandbyStatus.NotCompared].
func (s *Sender) Check(ctx context.Context) error {
	if err := s.primary.gate.Enter(); err != nil {
		return err
	}
	defer s.primary.gate.Leave()
	if err := s.options.Secondary.gate.Enter(); err != nil {
		return err
	}
	defer s.options.Secondary.gate.Leave()
	return s.check(ctx, everything)
}

// checks is what a pair remembers from one check to the next.
type checks struct {
	mu     sync.Mutex
	status CheckStatus
	answer string          // what the findings were about, without their wording
	full   map[string]bool // the queues that were, when their settings were last read
}

// checkQuietly checks from time to time, until either factory ends.
func (s *Sender) checkQuietly() {
	ctx, cancel := s.options.Secondary.bind(s.primary.life)
	defer cancel()
	interval := s.options.CheckInterval
	read := time.Now() // by pairing
	for wait := min(interval, firstCheck); failure.Wait(ctx, about(wait)); {
		settingsDue := time.Since(read)/settingsEvery >= interval || len(s.checks.fullQueues()) > 0
		depth := linksOnly
		if settingsDue && s.backlog.Readable() {
			read, depth = time.Now(), backlogSettings
		}
		wait = interval
		if errors.Is(s.check(ctx, depth), ErrBacklogUnavailable) && len(s.checks.fullQueues()) == 0 {
			wait = min(interval, recheck)
		}
	}
}

// about is d less up to a quarter, so that replicas which start together do not spend their credits
// together, and yet an interval is nearly what the user has asked for.
func about(d time.Duration) time.Duration { return d/2 + pace.AtMost(d/2, nil) }

func (c *checks) fullQueues() map[string]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.full
}

// A checkDepth is how much a check asks of the management APIs.
type checkDepth int

const (
	linksOnly checkDepth = iota
	backlogSettings
	everything // the standbys too, which are otherwise left to keepComparing
)

func (s *Sender) check(ctx context.Context, depth checkDepth) error {
	readSettings := depth >= backlogSettings
	bound, cancel := s.options.Secondary.bind(ctx)
	defer cancel()
	defer context.AfterFunc(s.primary.life, cancel)()

	queues, standbys, peeked := s.reach(bound, readSettings)
	full := s.checks.fullQueues()
	if readSettings && failure.KindOf(queues[0]) != failure.Unreachable {
		full = s.readSettings(bound, full, depth)
	}
	if bound.Err() != nil {
		return fmt.Errorf("pairedns: checking %s: %w", s.options.Secondary.name, cmp.Or(ctx.Err(), s.options.Secondary.Err(), s.primary.Err()))
	}
	var found findings
	s.judgePrimary(bound, &found)
	s.judgeBacklog(&found, queues, full)
	s.judgeStandbys(&found, standbys)
	s.judgeOrder(&found, peeked)
	s.judgeSpool(bound, &found)
	s.judgeSyphon(bound, &found, queues)

	c := &s.checks
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.status = (CheckStatus{At: time.Now(), Err: errors.Join(found.errs...)}); readSettings {
		c.full = full
	}
	if answer := found.answer.String(); answer != c.answer {
		c.answer = answer
		s.reporter.checkChanged(c.status.Err)
	}
	return c.status.Err
}

// reach attaches to each backlog queue and standby, peeks at the ordered entities' queues, and returns
// the errors. It has a connection of its own, since one that is open already shows nothing of the
// port, the name or the token.
func (s *Sender) reach(ctx context.Context, thorough bool) (queues, standbys, peeked []error) {
	b := s.backlog
	entities := slices.Clone(b.Names)
	for _, standby := range s.standbys.list {
		entities = append(entities, standby.name)
	}
	life, end := context.WithCancel(ctx)
	pool := links.NewPool(life, b.secondary.endpoint, b.Timeout, checkParallel)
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
		knownWanting := rank == failover.Unexamined || rank == failover.Absent // so not worth management calls each time
		if (thorough || !knownWanting) && b.Restore(ctx, call.Entity, errs[i]) {
			errs[i] = pool.Do(ctx, call)
		}
		noneKnownToWork := i == 0 || errs[0] != nil // or else the others are left to the background
		if errs[i] == nil && (noneKnownToWork || rank == failover.Absent) {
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
	return queues, standbys, s.order.Check(life, pool.Dialer(), queues)
}

// readSettings grades the backlog queues anew, and tells which are full. What the management APIs do
// not tell stays as it was, and they cannot use up the caller's time.
func (s *Sender) readSettings(ctx context.Context, wereFull map[string]bool, depth checkDepth) (full map[string]bool) {
	if half := deadline.Halfway(ctx); !half.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, half)
		defer cancel()
	}
	b := s.backlog
	if depth == everything {
		var comparing sync.WaitGroup
		defer comparing.Wait()
		comparing.Go(func() {
			s.standbys.comparisons.Update(ctx, s.standbys.primaryAdmin, s.standbys.secondaryAdmin)
			s.standbys.review()
		})
	} else {
		ctx = provision.InBackground(ctx)
	}
	results, err := b.Provisioner.InspectAll(ctx, b.Names)
	if err != nil {
		s.reporter.log.Debug("the check could not read the backlog queues' settings", "cause", err)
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

func (s *Sender) judgeBacklog(found *findings, reached []error, full map[string]bool) {
	name, queues := s.options.Secondary.name, s.backlog.Rotation.Queues()
	causes := make([]error, len(queues))
	for i, q := range queues {
		switch causes[i] = reached[i]; {
		case q.Rank == failover.Unfit:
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
		if q.Rank == failover.Strands || q.Rank == failover.Loses {
			found.add(fmt.Errorf("pairedns: backlog queue %s on %s is unsound: %w", q.Name, name, q.Why), q.Name, q.Why)
		}
	}
}

func (s *Sender) judgeStandbys(found *findings, reached []error) {
	name := s.options.Secondary.name
	for i, standby := range s.standbys.list {
		switch {
		case failure.KindOf(reached[i]) == failure.Missing:
			found.add(fmt.Errorf("pairedns: standby %s is missing on %s: %w", standby.name, name, reached[i]), standby.name, "missing")
			continue
		case reached[i] != nil:
			found.add(fmt.Errorf("pairedns: standby %s on %s takes no messages: %w", standby.name, name, reached[i]), standby.name)
		}
		for _, difference := range standby.latest().Differences {
			found.add(fmt.Errorf("pairedns: standby %s on %s differs: %s", standby.name, name, difference.Text), standby.name, difference.Text)
		}
	}
}

// A cannotParkError Is ErrBacklogUnavailable, whose own text speaks of a message.
type cannotParkError struct{ error }

func (e cannotParkError) Unwrap() []error { return []error{ErrBacklogUnavailable, e.error} }
