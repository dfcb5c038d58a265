package compare

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

// ErrDrops means that a standby would accept messages and drop some.
var ErrDrops = errors.New("it would drop messages")

// A Comparison is what is known of one standby.
type Comparison struct {
	Differences []Difference
	// Unread tells why a side could not be read at the latest try. Differences then rest on what
	// was read before, or on the standby alone. It Is ErrMissing if a side lacks the entity.
	Unread error
	// AwaitsStandby and AwaitsOriginal tell why that side's settings are not known, although the
	// process may have the right to read them. Finding no difference then proves nothing.
	AwaitsStandby, AwaitsOriginal error
}

// Drops returns an error that Is ErrDrops and names the differences that drop messages, or nil.
func (c Comparison) Drops() error {
	var texts []string
	for _, difference := range c.Differences {
		if difference.Drops {
			texts = append(texts, difference.Text)
		}
	}
	if texts == nil {
		return nil
	}
	return dropsError(strings.Join(texts, "; "))
}

type dropsError string

func (e dropsError) Error() string { return ErrDrops.Error() + ": " + string(e) }
func (e dropsError) Unwrap() error { return ErrDrops }

// Once compares one standby with the primary's entity, once. primary may be nil.
func Once(ctx context.Context, primary, secondary *mgmt.Client, name string) Comparison {
	c := NewComparisons([]string{name})
	c.Update(ctx, primary, secondary)
	return c.Latest(0)
}

// Comparisons keeps the latest reading of each standby and of its original. So a standby that is
// mended, or spoilt, while the primary is down is still compared with what the primary was.
type Comparisons struct {
	names []string

	mu                  sync.Mutex
	originals, standbys readings
	latest              []Comparison
}

// readings are one namespace's, in the order of the names.
type readings struct {
	side string
	of   []reading
	// first is where the next pass begins: after the entity whose trouble ended the last, so that
	// one which can never be read does not keep those behind it from being compared.
	first int
}

type reading struct {
	entity *mgmt.Entity // nil until it has been read
	err    error        // of the latest try
	begun  time.Time    // likewise
	// known is set once there is nothing to wait for: the entity has been read, or may not be, or
	// is an original that does not exist. A standby that goes missing must be read again.
	known bool
}

func (r reading) awaited() error {
	if r.known {
		return nil
	}
	return r.err
}

// failed reports whether the latest try got no definite answer.
func (r reading) failed() bool {
	return r.err != nil && !errors.Is(r.err, mgmt.ErrMissing) && !failure.LacksRight(r.err)
}

var errNotYet = errors.New("the management API has not answered yet")

// NewComparisons does no I/O.
func NewComparisons(names []string) *Comparisons {
	c := &Comparisons{names: names, originals: readings{side: "primary"}, standbys: readings{side: "secondary"}}
	for range names {
		c.originals.of = append(c.originals.of, reading{err: errNotYet})
		c.standbys.of = append(c.standbys.of, reading{err: errNotYet})
		c.latest = append(c.latest, Comparison{Unread: errNotYet, AwaitsStandby: errNotYet, AwaitsOriginal: errNotYet})
	}
	return c
}

// Latest is for the standby with that index among the names. It does no I/O.
func (c *Comparisons) Latest(i int) Comparison {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest[i]
}

// Failures are the errors of the entities whose latest try got no definite answer.
func (c *Comparisons) Failures() (errs []error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range slices.Concat(c.originals.of, c.standbys.of) {
		if r.failed() {
			errs = append(errs, r.err)
		}
	}
	return errs
}

// Update reads every standby and its original, for a caller that waits. primary may be nil.
func (c *Comparisons) Update(ctx context.Context, primary, secondary *mgmt.Client) {
	c.readBoth(ctx, primary, secondary, func(int, reading) context.Context { return ctx })
}

// Refresh is Update for the background, of every entity or only of those whose latest try failed.
// An entity's first reading does not wait for the namespace's capacity, unless it has been throttled.
func (c *Comparisons) Refresh(ctx context.Context, primary, secondary *mgmt.Client, onlyFailed bool) {
	c.readBoth(ctx, primary, secondary, func(_ int, last reading) context.Context {
		switch {
		case onlyFailed && !last.failed():
			return nil
		case last.known || failure.KindOf(last.err) == failure.Throttled:
			return mgmt.InBackground(ctx)
		}
		return mgmt.WithoutRetries(ctx)
	})
}

// ReadAwaited reads the sides that one standby's comparison awaits. primary may be nil.
func (c *Comparisons) ReadAwaited(ctx context.Context, primary, secondary *mgmt.Client, standby int) {
	c.readBoth(ctx, primary, secondary, func(i int, last reading) context.Context {
		if i != standby || last.known {
			return nil
		}
		return ctx
	})
}

// A plan returns the context in which to read an entity, or nil to leave it out.
type plan func(i int, last reading) context.Context

// readBoth reads both namespaces. Neither waits for the other, and what one has told counts at once.
func (c *Comparisons) readBoth(ctx context.Context, primary, secondary *mgmt.Client, plan plan) {
	var sides sync.WaitGroup
	if primary != nil {
		sides.Go(func() { c.read(ctx, primary, &c.originals, plan) })
	}
	c.read(ctx, secondary, &c.standbys, plan)
	sides.Wait()
}

func (c *Comparisons) read(ctx context.Context, client *mgmt.Client, readings *readings, plan plan) {
	c.mu.Lock()
	first := readings.first
	c.mu.Unlock()
	var err error
	for offset := range c.names {
		i, begun := (first+offset)%len(c.names), time.Now()
		c.mu.Lock()
		planned := plan(i, readings.of[i])
		c.mu.Unlock()
		if planned == nil {
			continue
		}
		var found *mgmt.Entity
		asked := !mgmt.Passing(err) // a namespace that is down or busy is not asked about the rest
		if asked {
			found, err = client.Describe(planned, readings.side, c.names[i])
		}
		if ctx.Err() != nil {
			return
		}
		c.mu.Lock()
		if asked && mgmt.Passing(err) {
			readings.first = i + 1
		}
		c.record(readings, i, reading{entity: found, err: err, begun: begun})
		c.mu.Unlock()
	}
}

// record takes a try's result into the comparison. It is called under the lock.
func (c *Comparisons) record(readings *readings, i int, try reading) {
	last := readings.of[i]
	stale := try.begun.Before(last.begun)
	firstAnswer := !last.known && last.failed() && !try.failed()
	if stale && !firstAnswer {
		return
	}
	switch {
	case errors.Is(try.err, mgmt.ErrMissing):
		try.known = readings == &c.originals
	case try.failed():
		try.known = last.known
	default:
		try.known = true
	}
	try.entity = cmp.Or(try.entity, last.entity)
	readings.of[i] = try

	original, standby := c.originals.of[i], c.standbys.of[i]
	c.latest[i] = Comparison{Unread: cmp.Or(standby.err, original.err), AwaitsStandby: standby.awaited(), AwaitsOriginal: original.awaited()}
	if standby.entity != nil {
		c.latest[i].Differences = compare(original.entity, standby.entity)
	}
}
