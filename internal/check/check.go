// Package check finds out whether a process could park a message now, and whether a syphon would
// deliver it. pairedns.Sender.Check documents what it looks at.
package check

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/order"
	"github.com/pairedns/pairedns/internal/spool/forward"
	"github.com/pairedns/pairedns/internal/standby"
	"github.com/pairedns/pairedns/internal/syphon"
)

// Config is the parts of a pair that a check looks at.
type Config struct {
	Primary, Secondary *namespace.Namespace
	PrimaryLinks       *links.Pool
	Entities           *failover.Table
	Standbys           *standby.Set
	Backlog            *backlog.Set
	Order              *order.Keeper
	Spool              *forward.Forwarder // nil unless the pair has one
	// Syphons tells whether one attends to the backlog. It is not asked if this process RunsSyphon.
	Syphons    syphon.Backlog
	RunsSyphon bool

	Interval     time.Duration // between the checks that run by themselves
	PingInterval time.Duration
	Log          *slog.Logger
	// Changed is told the findings, or nil, when they differ from the previous check's. It must not block.
	Changed func(findings error)
}

// Status is the answer of the latest check.
type Status struct {
	At  time.Time // zero before the first
	Err error
}

// A Checker checks one pair, and remembers the latest answer.
type Checker struct {
	Config
	watch parkedWatch

	mu     sync.Mutex
	status Status
	answer string          // what status's findings are about, without their wording
	full   map[string]bool // the queues that were, when their settings were last read; replaced, never modified
}

// New does no I/O.
func New(config Config) *Checker {
	return &Checker{Config: config, watch: parkedWatch{news: make(chan struct{}, 1)}}
}

// Status returns the answer of the latest check.
func (c *Checker) Status() Status {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.status
}

func (c *Checker) fullQueues() map[string]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.full
}

// A checkDepth is how much a check asks of the management APIs.
type checkDepth int

const (
	linksOnly checkDepth = iota
	backlogSettings
	everything // the standbys too, which otherwise compare themselves on a schedule
)

// Check checks everything, and returns an error with a line for each finding.
func (c *Checker) Check(ctx context.Context) error { return c.check(ctx, everything) }

func (c *Checker) check(ctx context.Context, depth checkDepth) error {
	readSettings := depth >= backlogSettings
	bound, cancel := c.Secondary.Bind(ctx)
	defer cancel()
	defer context.AfterFunc(c.Primary.Life, cancel)()

	queues, standbys, peeked := c.reach(bound, readSettings)
	full := c.fullQueues()
	if readSettings && failure.KindOf(queues[0]) != failure.Unreachable {
		full = c.readSettings(bound, full, depth)
	}
	if bound.Err() != nil {
		return fmt.Errorf("pairedns: checking %s: %w", c.Secondary.Name, cmp.Or(ctx.Err(), c.Secondary.Err(), c.Primary.Err()))
	}
	var found findings
	c.inspectPrimary(bound, &found)
	c.inspectBacklog(&found, queues, full)
	c.inspectStandbys(&found, standbys)
	c.inspectOrder(&found, peeked)
	c.inspectSpool(bound, &found)
	c.inspectSyphon(bound, &found, queues)

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.status = (Status{At: time.Now(), Err: errors.Join(found.errs...)}); readSettings {
		c.full = full
	}
	if answer := found.answer.String(); answer != c.answer {
		c.answer = answer
		c.Changed(c.status.Err)
	}
	return c.status.Err
}
