package mgmt

import (
	"math"
	"regexp"
	"strconv"
)

const (
	// BasicDays is the longest TimeToLive of the Basic tier, and so the most that can be asked of
	// a backlog queue.
	BasicDays = 14
	// UnlimitedDays is where a duration stands for no limit. Tools round TimeSpan.MaxValue.
	UnlimitedDays = 10 * 365
	// LargestSize is the most megabytes that a queue of any tier may be given.
	LargestSize = 5120
)

var isoDuration = regexp.MustCompile(`^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$`)

// Days reads an ISO 8601 duration, which may be too long for a time.Duration. One that is unset
// or cannot be read is no limit.
func Days(duration *string) float64 {
	parts := isoDuration.FindStringSubmatch(ValueOf(duration))
	if parts == nil {
		return math.Inf(1)
	}
	var seconds float64
	for i, unit := range [...]float64{365 * 86400, 30 * 86400, 86400, 3600, 60, 1} {
		n, _ := strconv.ParseFloat(parts[i+1], 64) // zero where it is left out
		seconds += n * unit
	}
	return seconds / 86400
}
