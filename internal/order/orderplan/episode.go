package orderplan

import "time"

// syphonEpisode is how long an episode lasts after this process's syphon has last broken order. A
// shorter one would report one drain many times. A longer one would show order as lost when it is not.
const syphonEpisode = time.Minute

// An episode is a time in which an entity loses order. It is reported once.
type episode struct {
	cause error // a send's, until sends are in order again

	// A syphon's process may never send, so its share of an episode ends with time.
	syphonCause error
	syphonUntil time.Time

	count uint64 // of all so far
}

// causeAt returns nil between episodes.
func (p *episode) causeAt(now time.Time) error {
	if p.cause == nil && now.Before(p.syphonUntil) {
		return p.syphonCause
	}
	return p.cause
}

// countIfNew counts an episode unless one is under way, and reports whether it did.
func (p *episode) countIfNew(now time.Time) bool {
	if p.causeAt(now) != nil {
		return false
	}
	p.count++
	return true
}

// Lose notes that a send has gone out of order, or may have, and reports whether that begins an episode.
func (e *Entity) Lose(now time.Time, cause error) (begins bool) {
	begins = e.episode.countIfNew(now)
	e.episode.cause = cause
	return begins
}

// LoseInSyphon is Lose for a parked message.
func (e *Entity) LoseInSyphon(now time.Time, cause error) (begins bool) {
	begins = e.episode.countIfNew(now)
	e.episode.syphonCause, e.episode.syphonUntil = cause, now.Add(syphonEpisode)
	return begins
}

// SentInOrder notes that the primary has accepted a send that was told Direct. That ends an episode,
// once nothing is parked any more.
func (e *Entity) SentInOrder() {
	if !e.waiting() {
		e.episode.cause = nil
	}
}

// Status is an entity's account of itself. pairedns.OrderStatus describes the fields.
type Status struct {
	Name         string
	BacklogQueue string
	Following    bool
	Since        time.Time
	Keys         int
	Lost         error
	Losses       uint64
}

// Status returns a snapshot.
func (e *Entity) Status(now time.Time) Status {
	status := Status{Name: e.Name, Lost: e.episode.causeAt(now), Losses: e.episode.count}
	othersFollow := e.others != nil && e.Queue.answered > 0
	if !e.Queue.peeksRefused() && (e.following() || othersFollow) {
		status.Following, status.Since, status.Keys = true, e.since, len(e.keys)
	}
	return status
}
