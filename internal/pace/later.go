package pace

import "time"

// Later returns whichever of a and b comes last. The zero time is long ago.
func Later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
