package mgmt

import (
	"context"
	"time"

	"golang.org/x/sync/semaphore"
)

// HurryRest is how long the failure of a hurried reading stands for all sends. It bounds their
// management calls, and is short enough for a namespace's return to be noticed within two seconds.
const HurryRest = time.Second

// A Hurry lets the sends that wait for some settings read them now, instead of waiting for the
// background's next refresh. They go one at a time, so one reading serves them all.
type Hurry struct {
	mu       *semaphore.Weighted // guards the rest
	failedAt time.Time
}

// NewHurry returns a Hurry for the settings of one entity.
func NewHurry() *Hurry { return &Hurry{mu: semaphore.NewWeighted(1)} }

// Read calls read unless missing, which tells why the settings are not known, returns nil. It returns
// why they are still not known.
func (h *Hurry) Read(ctx context.Context, missing func() error, read func(context.Context)) error {
	if missing() == nil || h.mu.Acquire(ctx, 1) != nil {
		return missing()
	}
	defer h.mu.Release(1)
	if err := missing(); err == nil || time.Since(h.failedAt) < HurryRest {
		return err
	}
	read(WithoutRetries(ctx))
	err := missing()
	if err != nil && ctx.Err() == nil { // one send's deadline is no reason for the next not to try
		h.failedAt = time.Now()
	}
	return err
}
