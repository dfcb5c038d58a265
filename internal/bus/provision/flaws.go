package provision

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

const (
	// basicDays is the longest TimeToLive of the Basic tier, and so the most that can be asked of
	// a backlog queue.
	basicDays = 14
	// unlimitedDays is where a duration stands for no limit. Tools round TimeSpan.MaxValue.
	unlimitedDays = 10 * 365
	// enoughDeliveries outlasts the locks that syphons give back or lose in a long outage.
	enoughDeliveries = 1000
)

// Harm is what a setting can do to a parked message. The zero Harm is none.
type Harm int

// The harms, from the lesser.
const (
	Strands Harm = iota + 1 // the message is kept, but does not go home by itself
	Loses                   // the message is dropped, or leaves the backlog
)

// A Flaw is a setting of a backlog queue that puts parked messages at risk.
type Flaw struct {
	Setting string // as the management API names it
	Problem string // goes on from Setting to make a sentence
	Harm    Harm
	// RulesOut is set if an ordinary outage is enough for the loss, so that a send had better fail.
	RulesOut bool
}

func (f Flaw) Error() string { return f.Setting + " " + f.Problem }

// Flaws are those of one queue.
type Flaws []Flaw

// Harm is the worst that the flaws can do.
func (flaws Flaws) Harm() (worst Harm) {
	for _, flaw := range flaws {
		worst = max(worst, flaw.Harm)
	}
	return worst
}

// RuleOut reports whether nothing must be parked in the queue, even for want of a better one.
func (flaws Flaws) RuleOut() bool {
	return slices.ContainsFunc(flaws, func(flaw Flaw) bool { return flaw.RulesOut })
}

// String gives the flaws on one line.
func (flaws Flaws) String() string {
	texts := make([]string, len(flaws))
	for i, flaw := range flaws {
		texts[i] = flaw.Error()
	}
	return strings.Join(texts, "; ")
}

// unfit tells why nothing must be parked in a queue.
func unfit(queue admin.QueueProperties) error {
	switch {
	case valueOf(queue.RequiresSession):
		return fmt.Errorf("%w: RequiresSession is set, and parked messages have no session", ErrUnfit)
	case valueOf(queue.RequiresDuplicateDetection):
		return fmt.Errorf("%w: RequiresDuplicateDetection is set, so it would drop a message that shares its ID with one for another entity", ErrUnfit)
	case valueOf(queue.ForwardTo) != "":
		return fmt.Errorf("%w: ForwardTo is set, so it forwards its messages out of the syphon's reach", ErrUnfit)
	}
	return nil
}

// flawsOf judges a queue that takes parked messages and keeps them, at least for a while.
func flawsOf(queue admin.QueueProperties) (flaws Flaws) {
	add := func(harm Harm, setting, problem string, args ...any) {
		flaws = append(flaws, Flaw{Setting: setting, Problem: fmt.Sprintf(problem, args...), Harm: harm})
	}
	if !isQueue(queue) {
		return Flaws{{Setting: "the entity", Problem: "is a topic, which the syphon cannot read", Harm: Loses, RulesOut: true}}
	}
	switch ttl := queue.DefaultMessageTimeToLive; {
	case days(ttl) < unlimitedDays && !valueOf(queue.DeadLetteringOnMessageExpiration):
		add(Loses, "DefaultMessageTimeToLive", "is %s and DeadLetteringOnMessageExpiration is off, so a message parked for longer is dropped", *ttl)
		flaws[0].RulesOut = days(ttl) < basicDays
	case days(ttl) < basicDays:
		add(Strands, "DefaultMessageTimeToLive", "is %s, so a message parked for longer is dead-lettered", *ttl)
	}
	if idle := queue.AutoDeleteOnIdle; days(idle) < unlimitedDays {
		add(Loses, "AutoDeleteOnIdle", "is %s, so the queue can be deleted with its messages", *idle)
	}
	if valueOf(queue.ForwardDeadLetteredMessagesTo) != "" {
		add(Loses, "ForwardDeadLetteredMessagesTo", "is set, so dead letters leave the backlog and cannot be redriven")
	}
	if count := queue.MaxDeliveryCount; count != nil && *count < enoughDeliveries {
		add(Strands, "MaxDeliveryCount", "is %d, so a good message is dead-lettered once syphons have locked it that often", *count)
	}
	if state := valueOf(queue.Status); state == admin.EntityStatusDisabled || state == admin.EntityStatusReceiveDisabled {
		add(Strands, "Status", "is %s, so the syphon cannot read the queue", state)
	}
	return flaws
}

// isQueue sees through the SDK, which reads a topic as a queue with no settings.
func isQueue(settings admin.QueueProperties) bool { return settings.LockDuration != nil }

var isoDuration = regexp.MustCompile(`^P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?)?$`)

// days reads an ISO 8601 duration, which may be too long for a time.Duration. One that is unset
// or cannot be read is no limit.
func days(duration *string) float64 {
	parts := isoDuration.FindStringSubmatch(valueOf(duration))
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
