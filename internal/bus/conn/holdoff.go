package conn

import (
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// firstHoldOff is over before a send's first pause is, so a blip delays no send.
	firstHoldOff = 50 * time.Millisecond
	// longestHoldOff is how late the end of an outage may be noticed. It keeps a process with ten
	// backlog queues under 20 attaches a second.
	longestHoldOff = time.Second
)

// A HoldOff keeps what has just been refused from being asked again by every caller. While it is
// active, they are given the latest refusal instead.
//
// One refusal holds nobody off, as an immediate second try often works. The zero HoldOff has seen
// none, so assign it after a success.
type HoldOff struct {
	refused bool
	pauses  pace.Backoff
	until   time.Time
}

// NoteRefused notes the failure of a try. The pause counts from when the try began, so none follows a timeout.
func (h *HoldOff) NoteRefused(begun time.Time) {
	if h.refused {
		h.until = begun.Add(h.pauses.Next(firstHoldOff, longestHoldOff, nil))
	}
	h.refused = true
}

// Active reports whether it is too soon for another try.
func (h *HoldOff) Active() bool { return time.Now().Before(h.until) }

// Lift allows a try now. If that is refused too, the pauses go on growing.
func (h *HoldOff) Lift() { h.until = time.Time{} }
