package check

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
)

// sampleSize is how many of the primary's queues are tried when none is named: enough to
// show a right that covers only some, in two batches of links.
const sampleSize = 20

// checkEntities tests the primary, to which both a sender and a syphon only send.
func (s *side) checkEntities(ctx context.Context, entities []string) {
	if entities != nil {
		s.checkRight("Send", entities, s.attachEach(ctx, entities))
	} else {
		s.checkSample(ctx)
	}
	s.checkTier(ctx, s.report.unneeded(), "")
}

// checkSample tries some of the namespace's queues. The service may use none of them, so one that
// is disabled or full is no finding.
func (s *side) checkSample(ctx context.Context) {
	all, _ := s.admin.List(ctx) // without the right there is no sample
	var sample []string
	for _, queue := range all {
		if primary, _ := pair.SplitBacklogName(queue.Queue); primary == "" && len(sample) < sampleSize {
			sample = append(sample, queue.Queue)
		}
	}
	var telling []string
	var results []error
	for i, err := range s.attachEach(ctx, sample) {
		if kind := failure.KindOf(err); kind != failure.Blocked && kind != failure.Missing {
			telling, results = append(telling, sample[i]), append(results, err)
		}
	}
	if telling == nil {
		s.note("send", skipped, "there is no entity to try", "name those that the service sends to with --entity")
	}
	s.checkRight("Send", telling, results)
}

// checkSizes looks for messages that the primary would take and the backlog would not.
func checkSizes(primary, secondary *side) {
	const check = "size"
	queue, least := secondary.leastLimit()
	if least == 0 || len(primary.limits) == 0 {
		secondary.note(check, skipped, "the limits of both namespaces are needed, and only a link for sending shows them", "")
		return
	}
	var larger []string
	var most uint64
	for _, entity := range slices.Sorted(maps.Keys(primary.limits)) {
		if limit := primary.limits[entity]; limit > least {
			larger, most = append(larger, entity), max(most, limit)
		}
	}
	if larger == nil {
		secondary.pass(check, "the backlog takes %d KB, which is no less than the primary", least>>10)
		return
	}
	secondary.note(check, warning,
		fmt.Sprintf("%s takes %d KB, but %s up to %d KB: a larger message cannot be parked", queue, least>>10, output.FirstFew(larger), most>>10),
		"use a Premium secondary and raise its queues' MaxMessageSizeInKilobytes, or keep messages smaller")
}
