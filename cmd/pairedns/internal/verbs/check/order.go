package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// checkOrderedFlag refuses what a service could not be set up with.
func (c *checkCommand) checkOrderedFlag(b *pair.Backlog) error {
	if err := b.PlainEntities("--ordered", c.ordered); err != nil {
		return err
	}
	if c.ordered != nil && !c.pairs() {
		return errors.New("--ordered needs --role sender or syphon")
	}
	standbys := destinations(c.standbys)
	for _, entity := range c.ordered {
		if pair.ContainsFold(standbys, entity) {
			return fmt.Errorf("%s is in both --ordered and --standby, and an ordered entity cannot have a standby", entity)
		}
	}
	return nil
}

// checkOrder tests the one backlog queue in which each ordered entity can keep its order.
func (s *side) checkOrder(ctx context.Context, entities, missing []string) {
	const check = "order"
	for _, entity := range entities {
		queue := s.Queues[orderplan.QueueOf(entity, len(s.Queues))]
		parks := entity + " parks in " + queue
		switch {
		case slices.Contains(missing, queue):
			s.note(check, failed, parks+", which is missing", "run pairedns provision, or give the senders' count with --backlog-queues")
		case s.tier == "":
			s.note(check, s.report.unneeded(), parks+", which must not be partitioned; only the Manage right shows that", "")
		default:
			s.checkUnpartitioned(ctx, queue, parks)
		}
	}
}

func (s *side) checkUnpartitioned(ctx context.Context, queue, parks string) {
	const check = "order"
	results, err := provision.New(s.admin, s.Log).InspectAll(ctx, []string{queue})
	if err == nil {
		err = results[0].Err
	}
	if toldBySettings := errors.Is(err, provision.ErrFull) || errors.Is(err, provision.ErrUnfit); toldBySettings {
		err = nil
	}
	switch {
	case err != nil:
		s.note(check, skipped, parks+", whose settings could not be read: "+exit.OneLine(err), "try again")
	case results[0].Partitioned:
		s.note(check, failed, parks+", which is partitioned and cannot keep order",
			"drain the queue, delete it, and run pairedns provision; a partitioned Premium namespace cannot serve")
	default:
		s.pass(check, "%s, which is not partitioned", parks)
	}
}
