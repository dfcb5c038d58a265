package main

import (
	"context"
	"errors"
	"strings"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// checkBacklog tests the secondary: a sender parks there, and a syphon reads there.
func (c *checkCommand) checkBacklog(ctx context.Context, s *side) {
	var present, missing []string
	var sends []error
	for i, err := range s.attachEach(ctx, s.queues) {
		if failure.KindOf(err) == failure.Missing {
			missing = append(missing, s.queues[i])
		} else {
			present, sends = append(present, s.queues[i]), append(sends, err)
		}
	}
	switch {
	case present == nil:
		s.note("backlog", failed, strings.TrimSpace("there is no queue such as "+s.queues[0]+". "+s.meant(ctx)),
			"check the primary's name, or for a new pair run pairedns provision")
	case missing != nil:
		s.note("backlog", warning, "missing: "+some(missing), "run pairedns provision, or give the senders' count with --backlog-queues")
	default:
		s.pass("backlog", "%s", count(len(present), "queue"))
	}
	s.hasBacklog = present != nil
	if c.has(roleSender) {
		s.checkRight("Send", present, sends)
	}
	if c.has(roleSyphon) || c.ordered != nil {
		s.checkRight("Listen", present, tryEach(present, func(queue string) error {
			_, err := s.first(ctx, queue)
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
	s.checkOrder(ctx, distinct(c.ordered), missing)
	if (c.has(roleSyphon) || c.ordered != nil) && s.tier != mgmt.Basic {
		s.checkLease(ctx)
	}
	if c.has(roleSyphon) {
		s.checkStranded(ctx)
	}
}

func (s *side) checkSettings(ctx context.Context, queues []string) {
	const check, replace = "settings", "change that setting; or drain the queue, delete it, and run pairedns provision"
	results, err := provision.New(s.admin, s.log).InspectAll(ctx, queues)
	if err != nil {
		s.note(check, warning, sentence(err), "try again")
		return
	}
	sound := 0
	s.settingsRead = true
	for _, result := range results {
		switch {
		case errors.Is(result.Err, provision.ErrFull):
			s.note(check, failed, result.Queue+": "+sentence(result.Err), "run a syphon, or redrive or discard its dead letters")
		case errors.Is(result.Err, provision.ErrUnfit):
			s.note(check, failed, result.Queue+": "+sentence(result.Err), replace)
		case result.Err != nil:
			s.settingsRead = false
			s.note(check, warning, result.Queue+": "+sentence(result.Err), "try again")
		case result.Flaws.Harm() == provision.Loses:
			s.note(check, failed, result.Queue+": "+result.Flaws.String(), replace)
		case result.Flaws != nil:
			s.note(check, warning, result.Queue+": "+result.Flaws.String(), replace)
		default:
			sound++
		}
	}
	if sound > 0 {
		s.pass(check, "sound on %s", count(sound, "queue"))
	}
}

// checkLease asks for a link without a session, which a sound lease queue refuses. Taking the
// session would hold up a syphon.
func (s *side) checkLease(ctx context.Context) {
	const check, without = "lease", ", so every syphon works at its full rate and in any order"
	lease := names.Lease(s.primaryName)
	err := s.attachReceiver(ctx, lease)
	switch failure.KindOf(err) {
	case 0:
		s.note(check, warning, lease+" does not require sessions"+without, "delete it, and run pairedns provision")
	case failure.Refused:
		s.pass(check, "%s", lease)
	case failure.Missing:
		s.note(check, warning, lease+" is missing"+without+" until one can create it", "run pairedns provision")
	default:
		s.note(check, warning, lease+": "+sentence(err), remedy(err, "Listen"))
	}
}

func (s *side) checkStranded(ctx context.Context) {
	const check = "stranded"
	around, err := s.survey(ctx)
	if err != nil {
		s.note(check, skipped, sentence(err), "")
	} else if stranded := around.strands("message", anythingIn); stranded != nil {
		detail, advice, _ := strings.Cut(stranded.Error(), ": ")
		s.note(check, warning, detail, advice+" for the syphon")
	} else {
		s.pass(check, "nothing lies past the %s", count(len(s.queues), "queue"))
	}
}

// checkElsewhere changes the exit code only of a gate. Scripts without --role may share a secondary.
func (s *side) checkElsewhere(ctx context.Context) {
	result := noted
	if s.report.gate {
		result = warning
	}
	for _, detail := range s.elsewhere(ctx) {
		s.note("elsewhere", result, detail, "if that backlog is the one that you mean, correct the name or the namespaces; if it is another pair's, nothing is wrong here")
	}
	// Without the management API, which a service may not need, the line about manage has told.
	if err := s.surroundings(ctx).secondary.unknown; err != nil && s.tier != "" {
		s.note("elsewhere", skipped, "the secondary did not list its queues: "+sentence(err), "try again, with a longer --attempt-timeout")
	}
}
