// Package deadline shares out the time that a call has. The zero time means never throughout.
package deadline

import (
	"context"
	"time"
)

// In is the time d from now, or never if d is zero.
func In(d time.Duration) time.Time {
	if d == 0 {
		return time.Time{}
	}
	return time.Now().Add(d)
}

// Of is the context's deadline.
func Of(ctx context.Context) time.Time {
	t, _ := ctx.Deadline()
	return t
}

// Halfway is when half of the context's remaining time will have passed.
func Halfway(ctx context.Context) time.Time {
	t := Of(ctx)
	if t.IsZero() {
		return t
	}
	return t.Add(-time.Until(t) / 2)
}

// Bound returns a context that ends at t, or ctx itself if t is never.
func Bound(ctx context.Context, t time.Time) (context.Context, context.CancelFunc) {
	if t.IsZero() {
		return ctx, func() {}
	}
	return context.WithDeadline(ctx, t)
}

// Before reports whether a comes before b.
func Before(a, b time.Time) bool { return !a.IsZero() && (b.IsZero() || a.Before(b)) }

// Soonest returns whichever of a and b comes first.
func Soonest(a, b time.Time) time.Time {
	if Before(a, b) {
		return a
	}
	return b
}

// Passed reports whether t has come.
func Passed(t time.Time) bool { return !t.IsZero() && time.Until(t) <= 0 }
