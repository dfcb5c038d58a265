package main

import (
	"fmt"
	"time"
)

// How a command waits for a syphon to empty the backlog.
const (
	// firstLook is the first pause between polls, so that a short backlog is soon seen to be empty.
	firstLook = 50 * time.Millisecond
	// maxLook is the longest pause: each poll is billed, but a person is waiting for the end.
	maxLook = 2 * time.Second
	// reminder is how often a wait that stands still says why, which shows life without filling a log.
	reminder = 30 * time.Second
)

// nextPoll lengthens the pause by a quarter, so the end is seen late by at most about that share of the wait.
func nextPoll(pause time.Duration) time.Duration { return min(pause+pause/4, maxLook) }

// deadLetteredWarning asks for attention if a syphon has dead-lettered any message meanwhile.
func deadLetteredWarning(messages uint64) error {
	if messages == 0 {
		return nil
	}
	return attention(fmt.Errorf("%s dead-lettered: see pairedns dead-letters", count(messages, "message")))
}
