package check

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/pace"
	"github.com/pairedns/pairedns/internal/syphon"
)

// syphonGrace is how long after parking a process first looks for a syphon. One that is being
// replaced has usually been by then.
const syphonGrace = 30 * time.Second

// A parkedWatch is what a process knows of whether anyone will deliver what it has parked.
// gone never exceeds parked, and while the two are equal nothing that it has counted waits in the backlog.
type parkedWatch struct {
	parked     atomic.Uint64 // sends to the backlog
	gone       atomic.Uint64 // how many of those came before it was last found empty
	unattended atomic.Bool   // at the last look
	news       chan struct{} // holds one value once something has been parked
}

// NoteParked hears that a backlog queue has accepted something.
func (c *Checker) NoteParked() {
	w := &c.watch
	w.parked.Add(1)
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// lookForSyphon asks the secondary, and reports whether this process has parked messages, and no
// syphon is there to deliver them.
func (c *Checker) lookForSyphon(ctx context.Context) (unattended bool) {
	w := &c.watch
	parked := w.parked.Load()
	if nothingWaits := parked == w.gone.Load(); nothingWaits || c.RunsSyphon {
		return false
	}
	switch c.Syphons.Attendance(ctx) {
	case syphon.Unattended:
		return true
	case syphon.Unmoved: // which is also how a syphon without a lease looks while it waits for the primary
		return w.unattended.Load() || c.primaryHasLongBeenUp() || c.syphonWouldMakeLease(ctx)
	case syphon.Empty:
		w.gone.Store(parked)
	case syphon.Unknown, syphon.Attended:
	}
	return false
}

// primaryHasLongBeenUp reports whether a syphon that pings as this process does has had time to find
// every entity healthy.
func (c *Checker) primaryHasLongBeenUp() bool {
	for _, e := range c.Entities.Entities() {
		view := e.View()
		if twoPingsAgo := time.Since(view.Since)/2 >= c.PingInterval; view.Phase != failover.Healthy || !twoPingsAgo {
			return false
		}
	}
	return true
}

// syphonWouldMakeLease reports whether a syphon with this process's options and rights would have
// created the lease queue.
func (c *Checker) syphonWouldMakeLease(ctx context.Context) bool {
	if c.Backlog.SkipProvisioning {
		return false
	}
	tier, err := c.Backlog.Provisioner.Tier(mgmt.InBackground(ctx))
	return err == nil && tier != mgmt.Basic
}

// inspectSyphon takes the errors of reaching each backlog queue. If none answered, looking would only take time.
func (c *Checker) inspectSyphon(ctx context.Context, found *findings, reached []error) {
	unattended := slices.Contains(reached, nil) && c.lookForSyphon(ctx)
	if c.watch.unattended.Store(unattended); unattended {
		found.add(fmt.Errorf("pairedns: messages are parked on %s, and no syphon holds the lease: "+
			"set EnableSyphon, or run `pairedns syphon`", c.Secondary.Name), "no syphon")
	}
}

// WatchForSyphon looks for a syphon soon after something is parked, and has a check report any
// change. While there is none it keeps looking; otherwise KeepChecking does.
func (c *Checker) WatchForSyphon() {
	ctx, cancel := c.Secondary.Bind(c.Primary.Life)
	defer cancel()
	w := &c.watch
	for {
		select {
		case <-w.news:
		case <-ctx.Done():
			return
		}
		// The jitter keeps replicas from asking together, and taking each other for a syphon.
		for wait := syphonGrace; failure.Wait(ctx, pace.AtMost(wait, nil)); wait = recheck {
			if c.lookForSyphon(ctx) != w.unattended.Load() {
				_ = c.check(ctx, linksOnly) // it logs its answer, and keeps it for Status
			}
			if !w.unattended.Load() {
				break
			}
		}
		failure.Wait(ctx, c.Interval)
	}
}
