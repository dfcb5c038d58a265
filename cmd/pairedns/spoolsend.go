package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/pairspool"
)

// spoolPoll is how often the command looks whether the spool is empty.
const spoolPoll = 50 * time.Millisecond

type forwardedReport struct {
	Delivered uint64 `json:"delivered"`
	Parked    uint64 `json:"parked"`
	Left      int64  `json:"left"`
	SetAside  int    `json:"setAside"`
}

// forwardedCounts are what a pair tells while it empties a spool.
type forwardedCounts struct {
	parked             atomic.Uint64
	damaged, orderLost atomic.Bool
}

func (s *spoolCommand) empty(ctx context.Context, dir string) error {
	contents, unreadable := inspect(dir) // before it is opened, which would make a spool in a mistyped folder
	countKnown := s.followFolder(contents.Ordering)
	b, err := s.backlog()
	if err == nil {
		err = cmp.Or(b.noPrimary, b.plainEntities("--ordered", s.ordered), positive("--give-up-after", s.giveUpAfter))
	}
	if err != nil {
		return usage(err)
	}
	if unreadable != nil {
		return unreadable
	}
	s.ordered = orderedIn(contents.Ordering, s.ordered)
	defer b.connect(ctx)()
	b.tellOfElsewhere(ctx)
	if !countKnown {
		b.useExistingQueues(ctx)
	}
	counts := &forwardedCounts{}
	counts.damaged.Store(len(contents.Damage) > 0)
	sender, err := s.pair(ctx, b, dir, counts)
	if err != nil {
		return err
	}
	err = s.await(ctx, sender)

	closing, cancel := context.WithTimeout(context.Background(), s.timeout+5*time.Second)
	defer cancel()
	err = cmp.Or(err, sender.Close(closing))
	status := sender.Status().Spool
	parked := counts.parked.Load()
	report := forwardedReport{Delivered: status.Forwarded - parked, Parked: parked, Left: status.Messages, SetAside: status.SetAside}
	return cmp.Or(err, s.out.report(report), gather(setAsideWarning(report.SetAside, dir), counts.warning()))
}

// followFolder uses the service's count of backlog queues, and reports whether the folder or a flag
// gives one. The flag cannot change a count on which an ordered entity's queue depends.
func (s *spoolCommand) followFolder(ordering spool.Ordering) (known bool) {
	given, recorded := s.command.Flags().Changed("backlog-queues"), ordering.BacklogQueues > 0
	if recorded && (!given || len(ordering.Entities) > 0) {
		s.queueCount = ordering.BacklogQueues
	}
	return given || recorded
}

// useExistingQueues takes the count of backlog queues from the secondary, which needs only the Send
// right. The default stays if the secondary does not tell.
func (b *backlog) useExistingQueues(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, b.timeout)
	defer cancel()
	possible := names.Backlog(b.primaryName, names.MaxBacklogCount)
	for i, queue := range possible {
		if _, err := b.trySender(ctx, b.secondary, queue); err != nil {
			if i > 0 && failure.KindOf(err) == failure.Missing {
				b.queues = possible[:i]
			}
			break
		}
	}
	b.log.Info("the folder does not tell the service's BacklogQueueCount; give --backlog-queues if this is wrong", "assumed", len(b.queues))
}

// orderedIn returns the entities whose order is to be kept. Those that were named, if any were, add
// to what the folder knows, and replace what it only assumes.
func orderedIn(ordering spool.Ordering, named []string) []string {
	if assumed := ordering.BacklogQueues == 0; assumed && named != nil {
		return named
	}
	all := slices.Clone(ordering.Entities)
	for _, entity := range named {
		if !slices.Contains(all, names.Key(entity)) {
			all = append(all, entity)
		}
	}
	return all
}

// A borrowedStore keeps what its service recorded, since the command's flags may be only guesses.
type borrowedStore struct{ spool.Store }

func (borrowedStore) SetOrdering(spool.Ordering) {}

func borrowSpool(dir string) (pairedns.Spool, error) {
	opened, err := pairspool.Open(dir, nil)
	if err != nil {
		return nil, err
	}
	return struct {
		spool.Handle
		io.Closer
	}{spool.NewHandle(borrowedStore{spool.StoreOf(opened)}), opened}, nil
}

func (c *forwardedCounts) warning() error {
	var warnings []error
	if c.damaged.Load() {
		warnings = append(warnings, attention(errors.New("the spool was damaged, as the log above tells")))
	}
	if c.orderLost.Load() {
		warnings = append(warnings, attention(errors.New("some messages may have arrived out of order")))
	}
	return gather(warnings...)
}

// pair creates no backlog queue, since one that is missing has no syphon either.
func (s *spoolCommand) pair(ctx context.Context, b *backlog, dir string, counts *forwardedCounts) (_ *pairedns.Sender, err error) {
	options := pairedns.SendAvailabilityOptions{
		BacklogQueueCount: len(b.queues), AttemptTimeout: b.timeout, OrderedEntities: s.ordered,
		SkipProvisioning: true, CheckInterval: -1, Logger: b.log,
		OnEvent: func(event pairedns.Event) {
			counts.damaged.CompareAndSwap(false, event.Kind == pairedns.EventSpoolDamaged)
			counts.orderLost.CompareAndSwap(false, event.Kind == pairedns.EventOrderLost)
		},
	}
	options.Hooks.Forwarded = func(_ string, _ *azservicebus.AMQPAnnotatedMessage, to pairedns.Route, _, _, _ time.Time) {
		if to == pairedns.RouteBacklog {
			counts.parked.Add(1)
		}
	}
	// After an error the process ends, and with it whatever has been opened.
	primary, err := s.primary.factory(&pairedns.FactoryOptions{Name: b.primaryName})
	if err != nil {
		return nil, err
	}
	if options.Secondary, err = s.secondary.factory(nil); err != nil {
		return nil, err
	}
	if options.Spool, err = borrowSpool(dir); err != nil {
		return nil, err
	}
	return pairedns.PairNamespace(ctx, primary, options)
}

// await returns when the spool is empty, and its files have been deleted or set aside.
func (s *spoolCommand) await(ctx context.Context, sender *pairedns.Sender) error {
	var forwarded uint64
	for movedAt := time.Now(); failure.Wait(ctx, spoolPoll); {
		switch status := sender.Status().Spool; {
		case status.Messages == 0 && status.DiskBytes == 0:
			return nil
		case status.Forwarded > forwarded:
			forwarded, movedAt = status.Forwarded, time.Now()
		case time.Since(movedAt) >= s.giveUpAfter:
			return fmt.Errorf("nothing could be forwarded for %s: %w", s.giveUpAfter, cmp.Or(status.Blocked, errors.New("no answer yet")))
		}
	}
	return context.Cause(ctx)
}

func (r forwardedReport) PrintText() error {
	_, err := fmt.Printf("Delivered %s; %d parked in the backlog, %d left in the spool.\n", count(r.Delivered, "message"), r.Parked, r.Left)
	return err
}
