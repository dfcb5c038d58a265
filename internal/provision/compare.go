package provision

import (
	"context"
	"fmt"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// CompareStandby tells, a sentence each, the ways in which the standby of that name would treat a
// message otherwise than the primary's entity does. Its error Is ErrMissing if either side lacks it.
func CompareStandby(ctx context.Context, primary, secondary *Provisioner, name string) ([]string, error) {
	standby, err := secondary.describe(ctx, "secondary", name)
	if err != nil {
		return nil, err
	}
	original, err := primary.describe(ctx, "primary", name)
	if err != nil {
		return nil, err
	}
	var d differences
	if original.kind() != standby.kind() {
		d.add("it is a %s on the primary and a %s on the secondary", original.kind(), standby.kind())
		return d, nil
	}
	d.compare("", original.behaviour(), standby.behaviour())
	for _, s := range original.subscriptions {
		d.compareSubscription(&s, standby.subscription(s.name))
	}
	for _, s := range standby.subscriptions {
		if original.subscription(s.name) == nil {
			d.add("subscription %s is only on the secondary", s.name)
		}
	}
	return d, nil
}

// behaviour is the settings of a queue, topic or subscription that decide a message's fate.
type behaviour struct {
	sessions, duplicates, keepsExpired *bool
	window, ttl, idle, forward         *string
	status                             *admin.EntityStatus
}

func (e *entity) behaviour() behaviour {
	if t := e.topic; t != nil {
		return behaviour{
			duplicates: t.RequiresDuplicateDetection, window: t.DuplicateDetectionHistoryTimeWindow,
			ttl: t.DefaultMessageTimeToLive, idle: t.AutoDeleteOnIdle, status: t.Status,
		}
	}
	q := e.queue
	return behaviour{
		sessions: q.RequiresSession, duplicates: q.RequiresDuplicateDetection, window: q.DuplicateDetectionHistoryTimeWindow,
		ttl: q.DefaultMessageTimeToLive, keepsExpired: q.DeadLetteringOnMessageExpiration,
		idle: q.AutoDeleteOnIdle, forward: q.ForwardTo, status: q.Status,
	}
}

func (s *subscription) behaviour() behaviour {
	return behaviour{
		sessions: s.settings.RequiresSession, ttl: s.settings.DefaultMessageTimeToLive, keepsExpired: s.settings.DeadLetteringOnMessageExpiration,
		idle: s.settings.AutoDeleteOnIdle, forward: s.settings.ForwardTo, status: s.settings.Status,
	}
}

type differences []string

func (d *differences) add(format string, args ...any) { *d = append(*d, fmt.Sprintf(format, args...)) }

func (d *differences) compare(where string, original, standby behaviour) {
	differs := func(setting string, primary, secondary any) {
		d.add("%s%s is %v on the primary and %v on the secondary", where, setting, primary, secondary)
	}
	if a, b := valueOf(original.sessions), valueOf(standby.sessions); a != b {
		differs("RequiresSession", a, b)
	}
	if a, b := valueOf(original.duplicates), valueOf(standby.duplicates); a != b {
		differs("RequiresDuplicateDetection", a, b)
	} else if a && days(original.window) != days(standby.window) {
		differs("DuplicateDetectionHistoryTimeWindow", valueOf(original.window), valueOf(standby.window))
	}
	if days(standby.ttl) < min(days(original.ttl), basicDays) {
		differs("DefaultMessageTimeToLive", valueOf(original.ttl), *standby.ttl)
	}
	if valueOf(original.keepsExpired) && !valueOf(standby.keepsExpired) {
		differs("DeadLetteringOnMessageExpiration", true, false)
	}
	if a, b := forwardPath(original.forward), forwardPath(standby.forward); !strings.EqualFold(a, b) {
		differs("ForwardTo", fmt.Sprintf("%q", a), fmt.Sprintf("%q", b))
	}
	if days(standby.idle) < unlimitedDays {
		d.add("%sAutoDeleteOnIdle is %s on the secondary, and a standby is idle between outages", where, *standby.idle)
	}
	if standby.status != nil && *standby.status != admin.EntityStatusActive {
		d.add("%sStatus is %s on the secondary", where, *standby.status)
	}
}

func (d *differences) compareSubscription(original, standby *subscription) {
	if standby == nil {
		d.add("subscription %s is missing on the secondary", original.name)
		return
	}
	where := "subscription " + original.name + ": "
	d.compare(where, original.behaviour(), standby.behaviour())
	for _, rule := range original.rules {
		switch {
		case standby.hasRuleLike(rule):
		case standby.hasRuleNamed(rule.Name):
			d.add("%srule %s has another filter or action on the secondary", where, rule.Name)
		default:
			d.add("%srule %s is missing on the secondary", where, rule.Name)
		}
	}
	for _, rule := range standby.rules {
		if !original.hasRuleLike(rule) && !original.hasRuleNamed(rule.Name) {
			d.add("%srule %s is only on the secondary", where, rule.Name)
		}
	}
}
