package check

import (
	"context"
	"errors"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// checkBacklog tests the secondary: a sender parks there, and a syphon reads there.
func (c *checkCommand) checkBacklog(ctx context.Context, s *side) {
	var present, missing []string
	var sends []error
	for i, err := range s.attachEach(ctx, s.Queues) {
		if failure.KindOf(err) == failure.Missing {
			missing = append(missing, s.Queues[i])
		} else {
			present, sends = append(present, s.Queues[i]), append(sends, err)
		}
	}
	switch {
	case present == nil:
		s.note("backlog", failed, strings.TrimSpace("there is no queue such as "+s.Queues[0]+". "+s.SuggestBacklogs(ctx)),
			"check the primary's name, or for a new pair run pairedns provision")
	case missing != nil:
		s.note("backlog", warning, "missing: "+output.FirstFew(missing), "run pairedns provision, or give the senders' count with --backlog-queues")
	default:
		s.pass("backlog", "%s", output.Count(len(present), "queue"))
	}
	s.hasBacklog = present != nil
	if c.has(roleSender) {
		s.checkRight("Send", present, sends)
	}
	readsBacklog := c.has(roleSyphon) || c.ordered != nil // a sender that keeps order peeks at it
	if readsBacklog {
		s.checkRight("Listen", present, pair.TryEach(present, func(queue string) error {
			_, err := s.PeekFirst(ctx, queue)
			return err
		}))
	}
	if c.skipProvisioning {
		s.checkTier(ctx, s.report.unneeded(), "")
	} else {
		s.checkTier(ctx, warning, "give the Manage right (Azure Service Bus Data Owner), or pair with SkipProvisioning and give --skip-provisioning here")
	}
	if present == nil {
		return
	}
	if s.tier != "" {
		s.checkSettings(ctx, present)
	}
	s.checkOrder(ctx, pair.Distinct(c.ordered), missing)
	if readsBacklog && s.tier != mgmt.Basic {
		s.checkLease(ctx)
	}
	if c.has(roleSyphon) {
		s.checkStranded(ctx)
	}
}

func (s *side) checkSettings(ctx context.Context, queues []string) {
	const check, replace = "settings", "change that setting; or drain the queue, delete it, and run pairedns provision"
	results, err := provision.New(s.admin, s.Log).InspectAll(ctx, queues)
	if err != nil {
		s.note(check, warning, exit.OneLine(err), "try again")
		return
	}
	sound := 0
	s.settingsRead = true
	for _, result := range results {
		switch {
		case errors.Is(result.Err, provision.ErrFull):
			s.note(check, failed, result.Queue+": "+exit.OneLine(result.Err), "run a syphon, or redrive or discard its dead letters")
		case errors.Is(result.Err, provision.ErrUnfit):
			s.note(check, failed, result.Queue+": "+exit.OneLine(result.Err), replace)
		case result.Err != nil:
			s.settingsRead = false
			s.note(check, warning, result.Queue+": "+exit.OneLine(result.Err), "try again")
		case result.Flaws.Harm() == provision.Loses:
			s.note(check, failed, result.Queue+": "+result.Flaws.String(), replace)
		case result.Flaws != nil:
			s.note(check, warning, result.Queue+": "+result.Flaws.String(), replace)
		default:
			sound++
		}
	}
	if sound > 0 {
		s.pass(check, "sound on %s", output.Count(sound, "queue"))
	}
}

// checkLease asks for a link without a session, which a sound lease queue refuses. Taking the
// session would hold up a syphon.
func (s *side) checkLease(ctx context.Context) {
	const check, without = "lease", ", so every syphon works at its full rate and in any order"
	lease := names.Lease(s.PrimaryName)
	err := s.attachReceiver(ctx, lease)
	switch failure.KindOf(err) {
	case 0:
		s.note(check, warning, lease+" does not require sessions"+without, "delete it, and run pairedns provision")
	case failure.Refused:
		s.pass(check, "%s", lease)
	case failure.Missing:
		s.note(check, warning, lease+" is missing"+without+" until one can create it", "run pairedns provision")
	default:
		s.note(check, warning, lease+": "+exit.OneLine(err), remedy(err, "Listen"))
	}
}

func (s *side) checkStranded(ctx context.Context) {
	const check = "stranded"
	contents, err := s.Measure(ctx)
	if err != nil {
		s.note(check, skipped, exit.OneLine(err), "")
	} else if stranded := contents.StrandedError("message", pair.AnythingIn); stranded != nil {
		detail, advice, _ := strings.Cut(stranded.Error(), ": ")
		s.note(check, warning, detail, advice+" for the syphon")
	} else {
		s.pass(check, "nothing lies past the %s", output.Count(len(s.Queues), "queue"))
	}
}

// checkOtherBacklogs changes the exit code only of a gate. Scripts without --role may share a secondary.
func (s *side) checkOtherBacklogs(ctx context.Context) {
	result := noted
	if s.report.gate {
		result = warning
	}
	for _, detail := range s.OtherBacklogWarnings(ctx) {
		s.note("elsewhere", result, detail, "if that backlog is the one that you mean, correct the name or the namespaces; if it is another pair's, nothing is wrong here")
	}
	// Without the management API, which a service may not need, the line about manage has told.
	if err := s.FindOtherBacklogs(ctx).Secondary.ListErr; err != nil && s.tier != "" {
		s.note("elsewhere", skipped, "the secondary did not list its queues: "+exit.OneLine(err), "try again, with a longer --attempt-timeout")
	}
}
