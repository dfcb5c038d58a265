// Package compare finds how a standby would treat a message otherwise than the primary's entity.
package compare

import (
	"fmt"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// A Difference is one way in which a standby would treat a message otherwise than the primary's
// entity does.
type Difference struct {
	Text string
	// Drops is set if the standby could accept a message, and then not keep it for a receiver that
	// the primary would have kept it for. A message that it refuses is parked, and so not dropped.
	Drops bool
}

// differences collects those of one standby. where names the part in hand.
type differences struct {
	found *[]Difference
	where string
}

func (d differences) add(drops bool, format string, args ...any) {
	*d.found = append(*d.found, Difference{Text: d.where + fmt.Sprintf(format, args...), Drops: drops})
}

func (d differences) setting(drops bool, name string, primary, secondary any) {
	d.add(drops, "%s is %v on the primary and %v on the secondary", name, primary, secondary)
}

func (d differences) within(part, name string) differences {
	return differences{d.found, d.where + part + " " + name + ": "}
}

// compare is given nil for an original that could not be read. It then finds only what would drop
// a message whatever the primary is like.
func compare(original, standby *mgmt.Entity) (found []Difference) {
	if d := (differences{found: &found}); original == nil {
		d.alone(standby)
	} else {
		d.entity(original, standby, false)
	}
	return found
}

func (d differences) alone(standby *mgmt.Entity) {
	if standby.Topic != nil && len(standby.Subscriptions) == 0 {
		d.add(true, "it has no subscriptions on the secondary")
	}
	for _, s := range standby.Subscriptions {
		d.within("subscription", s.Name).availability(behaviour{}, subscriptionBehaviour(&s), true)
	}
}

// entity is told whether messages come to it indirectly, by forwarding.
func (d differences) entity(original, standby *mgmt.Entity, indirect bool) {
	if original.Kind() != standby.Kind() {
		d.add(true, "it is a %s on the primary and a %s on the secondary", original.Kind(), standby.Kind())
		return
	}
	d.behaviour(entityBehaviour(original), entityBehaviour(standby), indirect)
	for _, s := range original.Subscriptions {
		twin := standby.Subscription(s.Name)
		if twin == nil {
			d.add(true, "subscription %s is missing on the secondary", s.Name)
			continue
		}
		inside := d.within("subscription", s.Name)
		inside.behaviour(subscriptionBehaviour(&s), subscriptionBehaviour(twin), true)
		inside.rules(&s, twin)
	}
	for _, s := range standby.Subscriptions {
		if original.Subscription(s.Name) == nil {
			d.add(false, "subscription %s is only on the secondary", s.Name)
		}
	}
}

// behaviour is the settings of a queue, topic or subscription that decide a message's fate.
type behaviour struct {
	sessions, duplicates, partitioned *bool
	keepsExpired, keepsUnfiltered     *bool
	window, ttl, idle, forward        *string
	status                            *admin.EntityStatus
	target                            *mgmt.Entity // what forward names
	forwardIgnored                    bool
}

func entityBehaviour(e *mgmt.Entity) behaviour {
	if t := e.Topic; t != nil {
		return behaviour{
			duplicates: t.RequiresDuplicateDetection, window: t.DuplicateDetectionHistoryTimeWindow, partitioned: t.EnablePartitioning,
			ttl: t.DefaultMessageTimeToLive, idle: t.AutoDeleteOnIdle, status: t.Status,
		}
	}
	q := e.Queue
	return behaviour{
		duplicates: q.RequiresDuplicateDetection, window: q.DuplicateDetectionHistoryTimeWindow, partitioned: q.EnablePartitioning,
		sessions: q.RequiresSession, ttl: q.DefaultMessageTimeToLive, keepsExpired: q.DeadLetteringOnMessageExpiration,
		idle: q.AutoDeleteOnIdle, status: q.Status, forward: q.ForwardTo, target: e.Target, forwardIgnored: mgmt.ForwardsOutOfOrder(e.Text),
	}
}

func subscriptionBehaviour(s *mgmt.Subscription) behaviour {
	o := s.Settings
	return behaviour{
		sessions: o.RequiresSession, ttl: o.DefaultMessageTimeToLive, keepsExpired: o.DeadLetteringOnMessageExpiration,
		keepsUnfiltered: o.EnableDeadLetteringOnFilterEvaluationExceptions,
		idle:            o.AutoDeleteOnIdle, status: o.Status, forward: o.ForwardTo, target: s.Target,
	}
}

// behaviour is told whether messages come indirectly, through a topic or by forwarding. The send
// has succeeded by then, so what would have been a refusal is a drop.
func (d differences) behaviour(original, standby behaviour, indirect bool) {
	if a, b := mgmt.ValueOf(original.sessions), mgmt.ValueOf(standby.sessions); a != b {
		d.setting(b && indirect, "RequiresSession", a, b)
	}
	d.duplicates(original, standby)
	// Basic's longest is let pass, or a Basic secondary could hold no standby for most queues.
	if ttl := mgmt.Days(standby.ttl); ttl < min(mgmt.Days(original.ttl), mgmt.UnlimitedDays) && ttl != mgmt.BasicDays {
		d.setting(true, "DefaultMessageTimeToLive", mgmt.ValueOf(original.ttl), *standby.ttl)
	}
	if mgmt.ValueOf(original.keepsExpired) && !mgmt.ValueOf(standby.keepsExpired) {
		d.setting(true, "DeadLetteringOnMessageExpiration", true, false)
	}
	if mgmt.ValueOf(original.keepsUnfiltered) && !mgmt.ValueOf(standby.keepsUnfiltered) {
		d.setting(true, "DeadLetteringOnFilterEvaluationExceptions", true, false)
	}
	d.forwarding(original, standby)
	d.availability(original, standby, indirect)
}

func (d differences) duplicates(original, standby behaviour) {
	switch a, b := mgmt.ValueOf(original.duplicates), mgmt.ValueOf(standby.duplicates); {
	case a != b:
		d.setting(b, "RequiresDuplicateDetection", a, b)
	case a:
		if a, b := mgmt.Days(original.window), mgmt.Days(standby.window); a != b {
			d.setting(b > a, "DuplicateDetectionHistoryTimeWindow", mgmt.ValueOf(original.window), mgmt.ValueOf(standby.window))
		}
		// A partitioned entity takes one MessageID once for each PartitionKey.
		if mgmt.ValueOf(original.partitioned) && !mgmt.ValueOf(standby.partitioned) {
			d.setting(true, "with duplicate detection, EnablePartitioning", true, false)
		}
	}
}

func (d differences) forwarding(original, standby behaviour) {
	switch a, b := mgmt.ForwardPath(original.forward), mgmt.ForwardPath(standby.forward); {
	case !strings.EqualFold(a, b):
		d.setting(true, "ForwardTo", fmt.Sprintf("%q", a), fmt.Sprintf("%q", b))
	case a != "" && original.forwardIgnored != standby.forwardIgnored:
		side := "secondary"
		if original.forwardIgnored {
			side = "primary"
		}
		d.add(true, "ForwardTo has no effect on the %s, where it was written out of order: set it again in the portal", side)
	case original.target == nil:
	case standby.target == nil:
		d.add(true, "it forwards to %s, which is missing on the secondary", b)
	default:
		d.within("forwarded to", b).entity(original.target, standby.target, true)
	}
}

func (d differences) availability(original, standby behaviour, indirect bool) {
	if mgmt.Days(standby.idle) < mgmt.UnlimitedDays {
		d.add(indirect || mgmt.Days(standby.idle) < mgmt.Days(original.idle),
			"AutoDeleteOnIdle is %s on the secondary, and a standby is idle between outages", *standby.idle)
	}
	if standby.status != nil && *standby.status != admin.EntityStatusActive {
		d.add(indirect && takesNothing(standby.status) && !takesNothing(original.status), "Status is %s on the secondary", *standby.status)
	}
}

func takesNothing(status *admin.EntityStatus) bool {
	return mgmt.ValueOf(status) == admin.EntityStatusDisabled || mgmt.ValueOf(status) == admin.EntityStatusSendDisabled
}

// rules does not reason about filters: one that is written otherwise is taken to be narrower,
// unless it lets everything in.
func (d differences) rules(original, standby *mgmt.Subscription) {
	takesAll := slices.ContainsFunc(standby.Rules, func(r admin.RuleProperties) bool { return r.Action == nil && passesAll(r.Filter) })
	for _, rule := range original.Rules {
		_, passesNone := rule.Filter.(*admin.FalseFilter)
		covered := passesNone || takesAll && rule.Action == nil
		switch {
		case standby.HasRuleLike(rule):
		case standby.HasRuleNamed(rule.Name):
			d.add(!covered, "rule %s has another filter or action on the secondary", rule.Name)
		default:
			d.add(!covered, "rule %s is missing on the secondary", rule.Name)
		}
	}
	for _, rule := range standby.Rules {
		if !original.HasRuleLike(rule) && !original.HasRuleNamed(rule.Name) {
			d.add(false, "rule %s is only on the secondary", rule.Name)
		}
	}
}

func passesAll(filter admin.RuleFilter) bool {
	if sql, ok := filter.(*admin.SQLFilter); ok {
		return strings.ReplaceAll(sql.Expression, " ", "") == "1=1"
	}
	_, ok := filter.(*admin.TrueFilter)
	return ok
}
