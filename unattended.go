package pairedns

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
type parkedWatch struct {
	parked     atomic.Uint64 // sends to the backlog
	gone       atomic.Uint64 // how many of those came before it was last found empty
	unattended atomic.Bool   // at the last look
	news       chan struct{} // holds one value once something has been parked
}

func (w *parkedWatch) note() {
	w.parked.Add(1)
	select {
	case w.news <- struct{}{}:
	default:
	}
}

func (s *Sender) backlogFromOutside() syphon.Backlog {
	o := &s.options
	return syphon.Backlog{Secondary: o.Secondary.ns.Endpoint, Primary: s.primary.ns.Name, Count: o.BacklogQueueCount, Timeout: o.AttemptTimeout}
}

// lookForSyphon reports whether this process has parked messages, and no syphon is there to deliver them.
func (s *Sender) lookForSyphon(ctx context.Context) (unattended bool) {
	w := &s.watch
	parked := w.parked.Load()
	if s.options.EnableSyphon || parked == w.gone.Load() {
		return false
	}
	switch s.backlogFromOutside().Attendance(ctx) {
	case syphon.Unattended:
		return true
	case syphon.Unmoved: // which is also how a syphon without a lease looks while it waits for the primary
		return w.unattended.Load() || s.primaryHasLongBeenUp() || s.syphonWouldMakeLease(ctx)
	case syphon.Empty:
		w.gone.Store(parked)
	case syphon.Unknown, syphon.Attended:
	}
	return false
}

// primaryHasLongBeenUp reports whether a syphon that pings as this process does has had time to find
// every entity healthy.
func (s *Sender) primaryHasLongBeenUp() bool {
	for _, e := range s.entities.Entities() {
		if view := e.View(); view.Phase != failover.Healthy || time.Since(view.Since)/2 < s.options.PingPrimaryInterval {
			return false
		}
	}
	return true
}

// syphonWouldMakeLease reports whether a syphon with this process's options and rights would have
// created the lease queue.
func (s *Sender) syphonWouldMakeLease(ctx context.Context) bool {
	if s.options.SkipProvisioning {
		return false
	}
	tier, err := s.backlog.Provisioner.Tier(mgmt.InBackground(ctx))
	return err == nil && tier != mgmt.Basic
}

// judgeSyphon takes the errors of reaching each backlog queue. If none answered, looking would only take time.
func (s *Sender) judgeSyphon(ctx context.Context, found *findings, reached []error) {
	unattended := slices.Contains(reached, nil) && s.lookForSyphon(ctx)
	if s.watch.unattended.Store(unattended); unattended {
		found.add(fmt.Errorf("pairedns: messages are parked on %s, and no syphon holds the lease: "+
			"set EnableSyphon, or run `pairedns syphon`", s.options.Secondary.ns.Name), "no syphon")
	}
}

// watchForSyphon looks for a syphon soon after something is parked, and has a check report any
// change. While there is none it keeps looking; otherwise the quiet checks do.
func (s *Sender) watchForSyphon() {
	ctx, cancel := s.options.Secondary.ns.Bind(s.primary.ns.Life)
	defer cancel()
	w := &s.watch
	for {
		select {
		case <-w.news:
		case <-ctx.Done():
			return
		}
		// The jitter keeps replicas from asking together, and taking each other for a syphon.
		for wait := syphonGrace; failure.Wait(ctx, pace.AtMost(wait, nil)); wait = recheck {
			if s.lookForSyphon(ctx) != w.unattended.Load() {
				_ = s.check(ctx, linksOnly) // it logs its answer, and keeps it for Status
			}
			if !w.unattended.Load() {
				break
			}
		}
		failure.Wait(ctx, s.options.CheckInterval)
	}
}
