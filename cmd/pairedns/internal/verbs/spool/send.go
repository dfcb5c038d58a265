package spool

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
	"github.com/pairedns/pairedns/cmd/pairedns/internal/cli"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/pairspool"
)

// spoolPoll is how often the command checks whether the spool is empty. That reads only memory,
// so it can be quicker than a person notices.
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
	b, err := s.Backlog()
	if err == nil {
		err = cmp.Or(b.NoPrimary, b.PlainEntities("--ordered", s.ordered), cli.Positive("--give-up-after", s.giveUpAfter))
	}
	if err != nil {
		return exit.Usage(err)
	}
	if unreadable != nil {
		return unreadable
	}
	s.ordered = orderedIn(contents.Ordering, s.ordered)
	defer b.Connect(ctx)()
	b.WarnOfOtherBacklogs(ctx)
	if !countKnown {
		useExistingQueues(ctx, b)
	}
	counts := &forwardedCounts{}
	counts.damaged.Store(len(contents.Damage) > 0)
	sender, err := s.pair(ctx, b, dir, counts)
	if err != nil {
		return err
	}
	err = s.await(ctx, sender)

	closing, cancel := context.WithTimeout(context.Background(), s.Timeout+cli.CloseMargin)
	defer cancel()
	err = cmp.Or(err, sender.Close(closing))
	status := sender.Status().Spool
	parked := counts.parked.Load()
	report := forwardedReport{Delivered: status.Forwarded - parked, Parked: parked, Left: status.Messages, SetAside: status.SetAside}
	return cmp.Or(err, s.Out.Report(report), exit.Combine(setAsideWarning(report.SetAside, dir), counts.warning()))
}

// followFolder uses the service's count of backlog queues, and reports whether the folder or a flag
// gives one. The flag cannot change a count on which an ordered entity's queue depends.
func (s *spoolCommand) followFolder(ordering spool.Ordering) (known bool) {
	given, recorded := s.command.Flags().Changed("backlog-queues"), ordering.BacklogQueues > 0
	orderDependsOnIt := len(ordering.Entities) > 0
	if recorded && (!given || orderDependsOnIt) {
		s.QueueCount = ordering.BacklogQueues
	}
	return given || recorded
}

// useExistingQueues takes the count of backlog queues from the secondary, which needs only the Send
// right. The default stays if the secondary does not tell.
func useExistingQueues(ctx context.Context, b *pair.Backlog) {
	ctx, cancel := context.WithTimeout(ctx, b.Timeout)
	defer cancel()
	possible := names.Backlog(b.PrimaryName, names.MaxBacklogCount)
	for i, queue := range possible {
		if _, err := b.TrySender(ctx, b.Secondary, queue); err != nil {
			if i > 0 && failure.KindOf(err) == failure.Missing {
				b.Queues = possible[:i]
			}
			break
		}
	}
	b.Log.Info("the folder does not tell the service's BacklogQueueCount; give --backlog-queues if this is wrong", "assumed", len(b.Queues))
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
		warnings = append(warnings, exit.Attention(errors.New("the spool was damaged, as the log above tells")))
	}
	if c.orderLost.Load() {
		warnings = append(warnings, exit.Attention(errors.New("some messages may have arrived out of order")))
	}
	return exit.Combine(warnings...)
}

// pair creates no backlog queue, since one that is missing has no syphon either.
func (s *spoolCommand) pair(ctx context.Context, b *pair.Backlog, dir string, counts *forwardedCounts) (_ *pairedns.Sender, err error) {
	options := pairedns.SendAvailabilityOptions{
		BacklogQueueCount: len(b.Queues), AttemptTimeout: b.Timeout, OrderedEntities: s.ordered,
		SkipProvisioning: true, CheckInterval: -1, Logger: b.Log,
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
	primary, err := s.Primary.Factory(&pairedns.FactoryOptions{Name: b.PrimaryName})
	if err != nil {
		return nil, err
	}
	if options.Secondary, err = s.Secondary.Factory(nil); err != nil {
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
	_, err := fmt.Printf("Delivered %s; %d parked in the backlog, %d left in the spool.\n", output.Count(r.Delivered, "message"), r.Parked, r.Left)
	return err
}
