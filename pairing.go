package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/links"
	"github.com/pairedns/pairedns/internal/feed"
	"github.com/pairedns/pairedns/internal/health/failover"
	"github.com/pairedns/pairedns/internal/health/probe"
	"github.com/pairedns/pairedns/internal/pace/deadline"
	"github.com/pairedns/pairedns/internal/route"
	"github.com/pairedns/pairedns/internal/spool"
)

const (
	// closeGrace is how long a syphon's other factory may stay open once one has ended. Microsoft's
	// paired namespaces allowed as long.
	closeGrace = 5 * time.Second
	// rememberedEntities is the least number of idle entities whose health a pair keeps. It is more
	// than most services use, and bounds the memory of one that makes up names as it goes.
	rememberedEntities = 4096
)

// PairNamespace pairs primary with options.Secondary, and creates the backlog queues there if they are
// missing. It also looks for messages of the OrderedEntities that an earlier process has left parked.
// ctx applies only to this call.
//
// A service can start while either namespace is down. Pairing never waits for the primary. It waits
// for the secondary for less than AttemptTimeout, and for at most half of the time to ctx's deadline.
// If the queues are not ready by then, it logs a warning, returns the pair, and keeps trying in the
// background.
//
// It returns an error if the options are invalid, if the secondary refuses the credentials, or if no
// backlog queue has usable settings. The factories and the spool then stay open, and can be paired
// again. Otherwise a factory can be paired only once.
func PairNamespace(ctx context.Context, primary *Factory, options SendAvailabilityOptions) (*Sender, error) {
	s, err := pair(ctx, primary, options)
	if err != nil {
		return nil, fmt.Errorf("pairedns: cannot pair: %w", err)
	}
	return s, nil
}

func pair(ctx context.Context, primary *Factory, options SendAvailabilityOptions) (s *Sender, err error) {
	if err := options.validate(primary); err != nil {
		return nil, err
	}
	options.setDefaults()
	options.Logger = options.Logger.With("primary", primary.ns.Name)
	secondary := options.Secondary

	for _, side := range []struct {
		field string
		*Factory
	}{{"primary", primary}, {"Secondary", secondary}} {
		if err := side.ns.Gate.Enter(); err != nil {
			return nil, fmt.Errorf("%s is not open: %w", side.field, err)
		}
		defer side.ns.Gate.Leave()
		if !side.paired.CompareAndSwap(false, true) {
			return nil, fmt.Errorf("%s is already paired", side.field)
		}
		defer func() { side.paired.Store(err == nil) }()
	}

	s = &Sender{primary: primary, options: options, reporter: newReporter(&options)}
	s.options.Hooks = guardHooks(options.Hooks, s.reporter.log)
	store := spool.StoreOf(options.Spool)
	if store != nil {
		if err := store.Claim(primary.ns.Name, spoolReporter{s.reporter}.damaged); err != nil {
			return nil, err
		}
		defer func() {
			if err != nil {
				store.Unclaim()
			}
		}()
	}
	secondaryLinks := links.NewPool(secondary.ns.Life, secondary.ns.Endpoint, options.AttemptTimeout, options.BacklogQueueCount+len(options.StandbyEntities))
	s.standbys = s.newStandbys()
	s.backlog = s.newBacklog()
	s.order = s.newKeeper()
	stopKeeper := s.startKeeper() // first, as provisioning may take all of the time
	// A tenth is kept back, so that pairing returns within AttemptTimeout.
	startBy := deadline.Soonest(deadline.Halfway(ctx), deadline.In(options.AttemptTimeout/10*9))
	ended := func() error { return cmp.Or(secondary.Err(), primary.Err()) }
	if err := s.backlog.Open(ctx, primary.ns.Life, startBy, ended); err != nil {
		stopKeeper()
		return nil, err
	}
	prober := s.assemble(secondaryLinks, store)
	s.startBackground(secondaryLinks, prober)
	s.awaitKeeper(ctx, startBy)
	if store != nil {
		s.startForwarding()
	}
	return s, nil
}

// assemble makes the parts that are needed only once pairing can no longer fail. store may be nil.
func (s *Sender) assemble(secondaryLinks *links.Pool, store spool.Store) *probe.Prober {
	primary, options := s.primary, &s.options
	s.links = links.NewPool(primary.ns.Life, primary.ns.Endpoint, options.AttemptTimeout, options.MaxOpenLinks)
	prober := s.newProber()
	s.entities = failover.NewTable(failover.Config{
		FailoverInterval: options.FailoverInterval,
		ProbeInterval:    options.PingPrimaryInterval,
		Capacity:         max(rememberedEntities, options.MaxOpenLinks),
		Moved:            s.reporter.entityMoved,
		Probe:            prober.Enqueue,
	})
	s.router = s.newRouter(secondaryLinks)
	if store != nil {
		s.spool = &pairedSpool{s.router.UseSpool(store, spoolReporter{s.reporter}), store}
	}
	s.checker = s.newChecker()
	return prober
}

// startBackground starts the work that goes on until a factory ends.
func (s *Sender) startBackground(secondaryLinks *links.Pool, prober *probe.Prober) {
	primary, secondary, options := s.primary, s.options.Secondary, &s.options
	primary.ns.Background.Go(func() {
		feed.Run(primary.ns.Life.Done(), options.AttemptTimeout, s.reporter.lines, s.reporter.events)
	})
	secondary.ns.Background.Go(secondaryLinks.Wait)
	if len(options.StandbyEntities) > 0 {
		primary.ns.Background.Go(s.keepComparingStandbys)
	}
	if options.CheckInterval > 0 {
		primary.ns.Background.Go(s.checker.KeepChecking)
		primary.ns.Background.Go(s.checker.WatchForSyphon)
	}
	primary.ns.Background.Go(func() {
		s.links.Wait()
		s.entities.Close()
		prober.Wait()
	})
	if options.EnableSyphon {
		s.startSyphon()
		s.coordinator.Go(s.coordinate)
	}
}

func (s *Sender) newRouter(secondaryLinks *links.Pool) *route.Router {
	return route.New(route.Config{
		Primary:        &s.primary.ns,
		Secondary:      &s.options.Secondary.ns,
		PrimaryLinks:   s.links,
		SecondaryLinks: secondaryLinks,
		Entities:       s.entities,
		Standbys:       s.standbys,
		Backlog:        s.backlog,
		Order:          s.order,
		AttemptTimeout: s.options.AttemptTimeout,
		ParkAfter:      s.options.ParkAfter,
		Parked:         func() { s.checker.NoteParked() },
		Properties:     s.options.Hooks.Properties,
		Forwarded:      s.forwarded,
	})
}

// coordinate faults one factory if it stays open after the other has ended. A syphon with one
// namespace does nothing, and its process should not look healthy.
func (s *Sender) coordinate() {
	ended, other := s.primary, s.options.Secondary
	select {
	case <-ended.Done():
	case <-other.Done():
		ended, other = other, ended
	}
	select {
	case <-other.Done():
	case <-time.After(closeGrace):
		if !s.closing.Load() { // Sender.Close comes to it in time
			// Not wrapped: a faulted factory must not pass for a closed one.
			other.Fault(errors.New("it was left open after its pair ended: " + ended.Err().Error()))
		}
	}
}

// Close ends the pair, and closes both factories and the spool. It first lets sends in flight finish,
// and lets the syphon deliver or unlock its messages. If ctx ends sooner, Close cuts them off and
// returns the context's error. So do not pass a context that a signal has already cancelled.
//
// Later sends return [ErrClosed]. Spooled messages stay on disk for the next process. It is safe to
// call Close again.
func (s *Sender) Close(ctx context.Context) error {
	s.closing.Store(true)
	// The primary goes first, as its sends in flight may yet need to park.
	err := cmp.Or(s.primary.Close(ctx), s.options.Secondary.Close(ctx))
	s.coordinator.Wait()
	return err
}
