package pair

import (
	"fmt"
	"time"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
)

// How a command waits for a syphon to empty the backlog.
const (
	// FirstPoll is the first pause between polls, so that a short backlog is soon seen to be empty.
	FirstPoll = 50 * time.Millisecond
	// MaxPoll is the longest pause: each poll is billed, but a person is waiting for the end.
	MaxPoll = 2 * time.Second
	// ReminderInterval is how often a wait that stands still says why, which shows life without filling a log.
	ReminderInterval = 30 * time.Second
)

// NextPoll lengthens the pause by a quarter, so the end is seen late by at most about that share of the wait.
func NextPoll(pause time.Duration) time.Duration { return min(pause+pause/4, MaxPoll) }

// DeadLetteredWarning asks for attention if a syphon has dead-lettered any message meanwhile.
func DeadLetteredWarning(messages uint64) error {
	if messages == 0 {
		return nil
	}
	return exit.Attention(fmt.Errorf("%s dead-lettered: see pairedns dead-letters", output.Count(messages, "message")))
}
