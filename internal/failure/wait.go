package failure

import (
	"context"
	"time"
)

// Wait is the pause before another try. It returns after d, or when ctx ends, and reports whether
// d has passed.
func Wait(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
