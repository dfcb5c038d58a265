package provision

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"sync"
	"time"
)

// ErrDrops means that a standby would accept messages and drop some.
var ErrDrops = errors.New("it would drop messages")

// A Comparison is what is known of one standby.
type Comparison struct {
	Differences []Difference
	// Unread tells why a side could not be read at the latest try. Differences then rest on what
	// was read before, or on the standby alone. It Is ErrMissing if a side lacks the entity.
	Unread error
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

// CompareStandby compares one standby with the primary's entity, once. primary may be nil.
func CompareStandby(ctx context.Context, primary, secondary *Provisioner, name string) Comparison {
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
	of []reading
	// first is where the next round begins: after the entity whose trouble ended the last, so that
	// one which can never be read does not keep those behind it from being compared.
	first int
}

type reading struct {
	entity *entity   // nil until it has been read
	err    error     // of the latest try
	begun  time.Time // likewise
}

var errNotYet = errors.New("the management API has not answered yet")

// NewComparisons does no I/O.
func NewComparisons(names []string) *Comparisons {
	c := &Comparisons{names: names}
	for range names {
		c.originals.of = append(c.originals.of, reading{err: errNotYet})
		c.standbys.of = append(c.standbys.of, reading{err: errNotYet})
		c.latest = append(c.latest, Comparison{Unread: errNotYet})
	}
	return c
}

// Latest is for the standby with that index among the names. It does no I/O.
func (c *Comparisons) Latest(i int) Comparison {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest[i]
}

// Update reads every standby and its original. Neither namespace waits for the other, and what
// one has told counts at once.
func (c *Comparisons) Update(ctx context.Context, primary, secondary *Provisioner) {
	var sides sync.WaitGroup
	if primary != nil {
		sides.Go(func() { c.read(ctx, primary, "primary", &c.originals) })
	}
	c.read(ctx, secondary, "secondary", &c.standbys)
	sides.Wait()
}

func (c *Comparisons) read(ctx context.Context, p *Provisioner, side string, readings *readings) {
	c.mu.Lock()
	first := readings.first
	c.mu.Unlock()
	var err error
	for turn := range c.names {
		i, begun := (first+turn)%len(c.names), time.Now()
		var found *entity
		asked := !Passing(err) // a namespace that is down or busy is not asked about the rest
		if asked {
			found, err = p.describe(ctx, side, c.names[i])
		}
		if ctx.Err() != nil {
			return
		}
		c.mu.Lock()
		if asked && Passing(err) {
			readings.first = i + 1
		}
		if r := &readings.of[i]; !begun.Before(r.begun) { // or else a later Update has overtaken this one
			*r = reading{entity: cmp.Or(found, r.entity), err: err, begun: begun}
			c.judge(i)
		}
		c.mu.Unlock()
	}
}

func (c *Comparisons) judge(i int) {
	original, standby := c.originals.of[i], c.standbys.of[i]
	c.latest[i] = Comparison{Unread: cmp.Or(standby.err, original.err)}
	if standby.entity != nil {
		c.latest[i].Differences = compare(original.entity, standby.entity)
	}
}
