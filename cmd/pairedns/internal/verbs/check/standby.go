package check

import (
	"context"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/standby/compare"
)

// checkStandbys tests the secondary's standbys. primary is nil if it was not given.
func (s *side) checkStandbys(ctx context.Context, primary *side, standbys []string) {
	if !s.admitted {
		return
	}
	for _, name := range standbys {
		switch err := s.attach(ctx, name); {
		case failure.KindOf(err) == failure.Missing:
			s.note("standby", failed, name+" is missing, so its messages would be parked", "run pairedns provision --standby "+name)
		case err != nil:
			s.note("standby", failed, name+": "+exit.OneLine(err), remedy(err, "Send"))
		default:
			s.compareStandby(ctx, primary, name)
		}
	}
}

// compareStandby passes a standby only if both it and its entity were read. Some flaws show in the
// standby alone.
func (s *side) compareStandby(ctx context.Context, primary *side, name string) {
	const check = "standby"
	var original *mgmt.Client
	if primary != nil && primary.admitted {
		original = primary.admin
	}
	comparison := compare.Once(ctx, original, s.admin, name)
	notCompared := name + " is not compared with the primary's, and would drop messages unnoticed if it lacked a subscription"
	switch unread := comparison.Unread; {
	case unread == nil && comparison.Differences == nil:
		s.pass(check, "%s can be sent to, and matches the primary's", name)
	case unread == nil:
	case primary == nil:
		s.note(check, skipped, notCompared, "give the primary too, and run this check with the Manage right on both namespaces")
	case !primary.admitted:
		s.note(check, skipped, notCompared, "mend what failed on the primary, and check again")
	case failure.LacksRight(unread):
		s.note(check, skipped, notCompared, "run this check with the Manage right on both namespaces")
	default:
		s.note(check, warning, name+" is not compared: "+exit.OneLine(unread), remedy(unread, "Manage"))
	}
	for _, difference := range comparison.Differences {
		detail := name + ": " + difference.Text
		if difference.Drops {
			detail += ", so it would drop messages"
		}
		s.note(check, warning, detail, "run pairedns provision --standby "+name+" for what is missing, and change the rest by hand")
	}
}

// checkStandbysAreEmpty only notes messages, which may be another deployment's, or about to be
// received. Without the Manage right, the last line already asks for a check that has it.
func (s *side) checkStandbysAreEmpty(ctx context.Context) {
	const check = "waiting"
	if s.tier == "" {
		return
	}
	found, err := s.FindStandbys(ctx, nil)
	if err != nil {
		s.note(check, s.report.unneeded(), "cannot tell whether messages lie in a standby: "+exit.OneLine(err), "try again")
	}
	if likely := pair.DescribeStandbys(found, pair.StateFound); likely != "" {
		s.note(check, noted, "messages lie in a standby: "+likely, pair.StandbyRemedy)
	}
	if doubtful := pair.DescribeStandbys(found, pair.StateUnconfirmed); doubtful != "" {
		s.note(check, noted, "messages lie in what may be a standby: "+doubtful, pair.StandbyRemedy)
	}
}
