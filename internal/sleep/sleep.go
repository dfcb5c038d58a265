// Package sleep waits for a time that a context can cut short.
package sleep

import (
	"context"
	"time"
)

// For returns after d, or when ctx ends. It reports whether d has passed.
func For(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
