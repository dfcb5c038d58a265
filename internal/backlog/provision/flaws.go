package provision

import (
	"fmt"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// enoughDeliveries outlasts the locks that syphons give back or lose in a long outage.
const enoughDeliveries = 1000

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
	case mgmt.ValueOf(queue.RequiresSession):
		return fmt.Errorf("%w: RequiresSession is set, and parked messages have no session", ErrUnfit)
	case mgmt.ValueOf(queue.RequiresDuplicateDetection):
		return fmt.Errorf("%w: RequiresDuplicateDetection is set, so it would drop a message that shares its ID with one for another entity", ErrUnfit)
	case mgmt.ValueOf(queue.ForwardTo) != "":
		return fmt.Errorf("%w: ForwardTo is set, so it forwards its messages out of the syphon's reach", ErrUnfit)
	}
	return nil
}

// flawsOf judges a queue that takes parked messages and keeps them, at least for a while.
func flawsOf(queue admin.QueueProperties) (flaws Flaws) {
	add := func(harm Harm, setting, problem string, args ...any) {
		flaws = append(flaws, Flaw{Setting: setting, Problem: fmt.Sprintf(problem, args...), Harm: harm})
	}
	if !mgmt.IsQueue(queue) {
		return Flaws{{Setting: "the entity", Problem: "is a topic, which the syphon cannot read", Harm: Loses, RulesOut: true}}
	}
	switch ttl := queue.DefaultMessageTimeToLive; {
	case mgmt.Days(ttl) < mgmt.UnlimitedDays && !mgmt.ValueOf(queue.DeadLetteringOnMessageExpiration):
		add(Loses, "DefaultMessageTimeToLive", "is %s and DeadLetteringOnMessageExpiration is off, so a message parked for longer is dropped", *ttl)
		flaws[0].RulesOut = mgmt.Days(ttl) < mgmt.BasicDays
	case mgmt.Days(ttl) < mgmt.BasicDays:
		add(Strands, "DefaultMessageTimeToLive", "is %s, so a message parked for longer is dead-lettered", *ttl)
	}
	if idle := queue.AutoDeleteOnIdle; mgmt.Days(idle) < mgmt.UnlimitedDays {
		add(Loses, "AutoDeleteOnIdle", "is %s, so the queue can be deleted with its messages", *idle)
	}
	if mgmt.ValueOf(queue.ForwardDeadLetteredMessagesTo) != "" {
		add(Loses, "ForwardDeadLetteredMessagesTo", "is set, so dead letters leave the backlog and cannot be redriven")
	}
	if count := queue.MaxDeliveryCount; count != nil && *count < enoughDeliveries {
		add(Strands, "MaxDeliveryCount", "is %d, so a good message is dead-lettered once syphons have locked it that often", *count)
	}
	if state := mgmt.ValueOf(queue.Status); state == admin.EntityStatusDisabled || state == admin.EntityStatusReceiveDisabled {
		add(Strands, "Status", "is %s, so the syphon cannot read the queue", state)
	}
	return flaws
}
