package spoolplan

import (
	"cmp"
	"time"

	"github.com/pairedns/pairedns/internal/spool"
)

// This file decides on which side a lane goes next.

// orderGrace is how long a lane that must go behind parked messages waits for the secondary while
// the primary is up. After an outage of both, one is always seen to be back first. This has room for
// several probes of the other. A longer wait would keep the order more often, and delay the messages more.
const orderGrace = 20 * time.Second

// A grace measures orderGrace. While the secondary fails, the lane's entity has answered on the
// primary at these two times, and has not failed there between them. Both are zero, or neither.
type grace struct{ firstAnswer, latestAnswer time.Time }

func (g grace) begun() bool { return !g.firstAnswer.IsZero() }

// overAt reports whether the grace had ended at t.
func (g grace) overAt(t time.Time) bool { return g.begun() && !t.Before(g.firstAnswer.Add(orderGrace)) }

func (g *grace) noteAnswer(at time.Time) { *g = grace{cmp.Or(g.firstAnswer, at), at} }

// forgetStale drops what a lane has learnt that no longer holds.
func (p *Plan) forgetStale(stored spool.Lane, l *lane) {
	if !p.onlyPrimaryWorks(l) {
		l.grace = grace{}
	}
	// The entity's health is not the plan's to judge. If a ping or a live send has found it back,
	// the lane's earlier failures were the outage that has ended.
	if f := &l.failures[Primary]; f.any() && p.RecoveredAt(stored.Name).After(f.latest) {
		*f = failures{}
	}
}

// choose tells what a lane is to do next, and on which side.
func (p *Plan) choose(now time.Time, stored spool.Lane, l *lane) Transfer {
	// Each side must be tried after the grace has ended. A try that fails in silence takes so long
	// that one from before says nothing of the present.
	secondaryStillFails := l.grace.overAt(p.sides[Secondary].probes.latest) || l.grace.overAt(l.failures[Secondary].latest)
	overtake := secondaryStillFails && l.grace.overAt(l.grace.latestAnswer)
	mustPark := l.isBehind(stored) && !overtake
	graceNeedsAnswer := p.onlyPrimaryWorks(l) && (!l.grace.begun() || secondaryStillFails)
	betterOnSecondary := p.primaryFails(l) && !overtake && p.usable(now, l, Secondary)

	askPrimary := mustPark && graceNeedsAnswer && p.usable(now, l, Primary)
	switch {
	case askPrimary:
		return Transfer{Kind: Attach, Fresh: true}
	case stored.Refused, mustPark, betterOnSecondary:
		return Transfer{To: Secondary}
	case !l.attached:
		return Transfer{Kind: Attach}
	}
	return Transfer{Overtake: overtake, ByKey: l.refilled && l.unbatchable}
}

func (p *Plan) usable(now time.Time, l *lane, to Side) bool {
	return p.sides[to].reach == up && !l.failures[to].pausedAt(now)
}

func (p *Plan) onlyPrimaryWorks(l *lane) bool {
	secondaryFails := p.sides[Secondary].reach == down || l.failures[Secondary].any()
	return p.sides[Primary].reach == up && secondaryFails
}

// primaryFails counts only a failure that began after the secondary was seen to be up. Both often
// come back at once, and the primary is the better place.
func (p *Plan) primaryFails(l *lane) bool {
	counts := func(f failures) bool { return f.any() && !f.latest.Before(p.sides[Secondary].upSince) }
	return counts(l.failures[Primary]) || counts(p.sides[Primary].probes)
}

// isBehind reports whether a lane's messages would pass parked ones on their way to the primary.
func (l *lane) isBehind(stored spool.Lane) bool {
	return !stored.Refused && (l.behind || stored.Queue != "")
}
