package spoolplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/spool"
)

// This file decides which lanes may begin a transfer now, and how large each is.

const (
	// mostTransfers are under way at once. That hides a long round trip, and leaves most of the
	// connection's links to live sends. Lanes that have been failing get half of them at most.
	mostTransfers = 32
	// recheck is how soon Next is to be called again if nothing else calls for it. It is short
	// beside firstPause, so no pause needs a timer of its own.
	recheck = 250 * time.Millisecond
)

// A schedule is the work of one call of Next: what is under way, and what is to begin.
type schedule struct {
	now   time.Time
	begin []*Transfer
	wait  time.Duration

	attached int // lanes that have their link, and wait for their first Send
	// Retries are counted apart, or a few silent entities would hold up all the others.
	working, retrying inFlight
}

type inFlight struct {
	transfers int
	bytes     int64
	full      bool // a lane waits for room, which no younger one may take
}

func (s *schedule) underWay() int { return s.working.transfers + s.retrying.transfers }

func (s *schedule) groupOf(t *Transfer) *inFlight {
	if t.retry {
		return &s.retrying
	}
	return &s.working
}

func (s *schedule) count(t *Transfer) {
	group := s.groupOf(t)
	group.transfers++
	group.bytes += t.bytesInFlight(s.now)
}

// Next returns the transfers to begin, given the lanes with the oldest first, and how soon to ask
// again. Each transfer must be handed to Done.
func (p *Plan) Next(now time.Time, lanes []spool.Lane) (begin []*Transfer, wait time.Duration) {
	s := schedule{now: now, wait: recheck}
	if len(lanes) > 0 {
		p.beginProbes(&s, lanes[0])
	}
	for _, l := range p.lanes {
		if l.transfer != nil {
			s.count(l.transfer)
		}
	}
	for _, stored := range lanes {
		l := p.lanes[stored.LaneID]
		if l == nil {
			l = &lane{}
			l.split.StartSmall()
			p.lanes[stored.LaneID] = l
		}
		p.forgetStale(stored, l)
		if l.transfer != nil || l.reads.pausedAt(now) {
			continue
		}
		t := p.choose(now, stored, l)
		t.Lane, t.begun, t.retry = stored, now, !l.failures[t.To].retryAt.IsZero()
		if p.usable(now, l, t.To) {
			p.tryToBegin(&s, l, t)
		}
	}
	return s.begin, s.wait
}

func (p *Plan) beginProbes(s *schedule, oldest spool.Lane) {
	for _, to := range [...]Side{Primary, Secondary} {
		if n := &p.sides[to]; n.reach != up && !n.probing && !n.probes.pausedAt(s.now) {
			n.probing = true
			s.begin = append(s.begin, &Transfer{Kind: Probe, Lane: oldest, To: to, begun: s.now})
		}
	}
}

// tryToBegin adds a transfer to the schedule, if there is room for it.
func (p *Plan) tryToBegin(s *schedule, l *lane, t Transfer) {
	tooManyRetries := t.retry && s.retrying.transfers >= mostTransfers/2
	// Links that were opened far ahead would be closed again before their use.
	tooFarAhead := t.Kind == Attach && !t.Fresh && s.underWay()+s.attached >= mostTransfers
	if s.underWay() == mostTransfers || tooManyRetries || tooFarAhead {
		return
	}
	if t.Kind == Send {
		p.setSize(s, l, &t)
		if t.Count == 0 {
			if awaitsFirstSend := t.To == Primary && !l.moving && !t.retry; awaitsFirstSend {
				s.attached++
			}
			return
		}
	}
	l.transfer = new(t)
	s.count(l.transfer)
	s.begin = append(s.begin, l.transfer)
}

// setSize gives a Send what the byte limit and the pace allow, and pays for it. It leaves Count at
// zero if they allow nothing.
func (p *Plan) setSize(s *schedule, l *lane, t *Transfer) {
	flow, group := p.Flows[t.To], s.groupOf(t)
	each := max(t.Lane.Bytes/max(t.Lane.Messages, 1), 1)
	room := p.byteLimit.bytes - group.bytes
	if group.bytes > 0 && room < each { // with nothing in flight, a message of any size may go
		group.full = true
	}
	if group.full {
		return
	}
	allowed := flow.Available(s.now)
	if allowed == 0 {
		s.wait = min(s.wait, flow.ReadyAt().Sub(s.now))
		if l.followed == 0 {
			return
		}
	}
	t.Bytes = min(room, largestBatch(flow.Premium()))
	fitting := int(min(t.Lane.Messages, t.Bytes/each, message.MaxBatchCount))
	t.Count = max(l.split.Most(min(allowed+l.followed, fitting)), 1)
	t.paced, t.expected = min(t.Count, allowed), int64(t.Count)*each
	flow.Spend(s.now, float64(t.paced))
}

// largestBatch is each tier's limit, in bytes.
func largestBatch(premium bool) int64 {
	const premiumBatch = 1 << 20 // whatever the entity's limit for one message
	if premium {
		return premiumBatch
	}
	return message.StandardSize
}
