// Package entities is what the command alone does to queues and topics through the management API:
// it copies them to the secondary, switches their status, and measures their subscriptions.
package entities

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// standardPartitions is how many times its size a partitioned Basic or Standard entity reports.
const standardPartitions = 16

// Copied is one part of a standby.
type Copied struct {
	Kind    string // queue, topic, subscription or rule
	Path    string
	Created bool   // or else it was there
	Note    string // how it was made to differ from the primary's, if it was
}

// CopyStandby gives the secondary what it lacks of the primary's entity of that name: the queue or
// topic, its subscriptions and their rules. It changes nothing that exists. Access keys, Status and
// AutoDeleteOnIdle are not copied, and forwarding goes to the secondary's entity of the same name.
// With an error it returns the parts that it got to.
func CopyStandby(ctx context.Context, primary, secondary *mgmt.Client, name string) ([]Copied, error) {
	original, err := primary.Describe(ctx, "primary", name)
	if err != nil {
		return nil, err
	}
	standby, err := secondary.Describe(ctx, "secondary", name)
	switch {
	case errors.Is(err, mgmt.ErrMissing):
		standby = &mgmt.Entity{}
	case err != nil:
		return nil, err
	case original.Kind() != standby.Kind():
		return nil, fmt.Errorf("%s is a %s on the primary and a %s on the secondary", name, original.Kind(), standby.Kind())
	}
	c := &copier{to: secondary, name: name, host: secondary.Host()}
	if c.fromTier, err = primary.Tier(ctx); err != nil {
		return nil, fmt.Errorf("reading the primary's tier: %w", err)
	}
	if c.toTier, err = secondary.Tier(ctx); err != nil {
		return nil, fmt.Errorf("reading the secondary's tier: %w", err)
	}

	if original.Queue != nil {
		err = c.queue(ctx, *original.Queue, standby.Queue != nil)
	} else {
		err = c.topic(ctx, *original.Topic, standby.Topic != nil)
	}
	for i := 0; i < len(original.Subscriptions) && err == nil; i++ {
		s := original.Subscriptions[i]
		err = c.subscription(ctx, s, standby.Subscription(s.Name))
	}
	return c.done, err
}

// A copier makes one standby.
type copier struct {
	to               *mgmt.Client
	name, host       string
	fromTier, toTier string
	notes            []string // on the part in hand
	done             []Copied
}

// ensure creates a part unless it was there. Losing a race to do so is success.
func (c *copier) ensure(ctx context.Context, kind, path string, was bool, create func(context.Context) error, there func(context.Context) (bool, error)) (err error) {
	part, notes := Copied{Kind: kind, Path: path}, strings.Join(c.notes, "; ")
	c.notes = nil
	if !was {
		part.Created, err = c.to.Change(ctx, create, there)
	}
	switch {
	case err != nil && notes != "":
		return fmt.Errorf("creating the %s %s on the secondary (%s): %w", kind, path, notes, err)
	case err != nil:
		return fmt.Errorf("creating the %s %s on the secondary: %w", kind, path, err)
	case part.Created:
		part.Note = notes
	}
	c.done = append(c.done, part)
	return nil
}

func (c *copier) queue(ctx context.Context, q admin.QueueProperties, was bool) error {
	q.AuthorizationRules, q.Status = nil, nil
	c.fitSizes(&q.MaxSizeInMegabytes, &q.MaxMessageSizeInKilobytes, &q.EnablePartitioning)
	c.fitTimes(&q.DefaultMessageTimeToLive, &q.AutoDeleteOnIdle)
	c.redirect(&q.ForwardTo, &q.ForwardDeadLetteredMessagesTo)
	return c.ensure(ctx, "queue", c.name, was, func(ctx context.Context) error {
		_, err := c.to.SDK.CreateQueue(ctx, c.name, &admin.CreateQueueOptions{Properties: &q})
		return err
	}, func(ctx context.Context) (bool, error) { return mgmt.Exists(c.to.SDK.GetQueue(ctx, c.name, nil)) })
}

func (c *copier) topic(ctx context.Context, t admin.TopicProperties, was bool) error {
	t.AuthorizationRules, t.Status = nil, nil
	c.fitSizes(&t.MaxSizeInMegabytes, &t.MaxMessageSizeInKilobytes, &t.EnablePartitioning)
	c.fitTimes(&t.DefaultMessageTimeToLive, &t.AutoDeleteOnIdle)
	return c.ensure(ctx, "topic", c.name, was, func(ctx context.Context) error {
		_, err := c.to.SDK.CreateTopic(ctx, c.name, &admin.CreateTopicOptions{Properties: &t})
		return err
	}, func(ctx context.Context) (bool, error) { return mgmt.Exists(c.to.SDK.GetTopic(ctx, c.name, nil)) })
}

// subscription is given nil for a standby's subscription that does not exist.
func (c *copier) subscription(ctx context.Context, original mgmt.Subscription, standby *mgmt.Subscription) error {
	settings, path := original.Settings, mgmt.SubscriptionPath(c.name, original.Name)
	c.fitTimes(&settings.DefaultMessageTimeToLive, &settings.AutoDeleteOnIdle)
	c.redirect(&settings.ForwardTo, &settings.ForwardDeadLetteredMessagesTo)
	// A subscription is born with a rule, which lets everything in unless it is given another.
	settings.DefaultRule = &admin.RuleProperties{Name: "$Default", Filter: &admin.FalseFilter{}}
	if len(original.Rules) > 0 {
		settings.DefaultRule = &original.Rules[0]
	}
	born := false
	err := c.ensure(ctx, "subscription", path, standby != nil, func(ctx context.Context) error {
		_, err := c.to.SDK.CreateSubscription(ctx, c.name, original.Name, &admin.CreateSubscriptionOptions{Properties: &settings})
		born = err == nil
		return err
	}, func(ctx context.Context) (bool, error) {
		return mgmt.Exists(c.to.SDK.GetSubscription(ctx, c.name, original.Name, nil))
	})
	if born && len(original.Rules) == 0 {
		return c.deleteRule(ctx, original.Name, settings.DefaultRule.Name)
	}
	for i := 0; i < len(original.Rules) && err == nil; i++ {
		rule := original.Rules[i]
		rulePath := path + "/rules/" + rule.Name
		if born && i == 0 {
			c.done = append(c.done, Copied{Kind: "rule", Path: rulePath, Created: true})
			continue
		}
		was := standby != nil && (standby.HasRuleNamed(rule.Name) || standby.HasRuleLike(rule))
		err = c.ensure(ctx, "rule", rulePath, was, func(ctx context.Context) error {
			_, err := c.to.SDK.CreateRule(ctx, c.name, original.Name, &admin.CreateRuleOptions{Name: &rule.Name, Filter: rule.Filter, Action: rule.Action})
			return err
		}, func(ctx context.Context) (bool, error) {
			return mgmt.Exists(c.to.SDK.GetRule(ctx, c.name, original.Name, rule.Name, nil))
		})
	}
	return err
}

func (c *copier) deleteRule(ctx context.Context, subscription, rule string) error {
	_, err := c.to.Change(ctx, func(ctx context.Context) error {
		_, err := c.to.SDK.DeleteRule(ctx, c.name, subscription, rule, nil)
		return err
	}, func(ctx context.Context) (bool, error) {
		there, err := mgmt.Exists(c.to.SDK.GetRule(ctx, c.name, subscription, rule, nil))
		return !there, err
	})
	if err != nil {
		return fmt.Errorf("deleting the rule %s of %s on the secondary: %w", rule, mgmt.SubscriptionPath(c.name, subscription), err)
	}
	return nil
}

func (c *copier) note(format string, args ...any) {
	c.notes = append(c.notes, fmt.Sprintf(format, args...))
}

// fitSizes turns the sizes that the primary reports into ones that the secondary's tier takes.
func (c *copier) fitSizes(megabytes **int32, messageKilobytes **int64, partitioned **bool) {
	if size := mgmt.ValueOf(*megabytes); mgmt.ValueOf(*partitioned) && c.fromTier != mgmt.Premium && size > mgmt.LargestSize {
		*megabytes = new(size / standardPartitions)
	}
	if c.toTier == mgmt.Premium {
		*partitioned = nil // the namespace decides
	} else if mgmt.ValueOf(*megabytes) > mgmt.LargestSize {
		*megabytes = new(int32(mgmt.LargestSize))
		c.note("MaxSizeInMegabytes is %d, the most of the %s tier", mgmt.LargestSize, c.toTier)
	}
	if c.fromTier == mgmt.Premium && c.toTier != mgmt.Premium {
		c.note("it takes only the %s tier's 256 KB a message", c.toTier)
	}
	if c.fromTier != mgmt.Premium || c.toTier != mgmt.Premium {
		*messageKilobytes = nil
	}
}

func (c *copier) fitTimes(ttl, idle **string) {
	if mgmt.Days(*idle) < mgmt.UnlimitedDays {
		c.note("AutoDeleteOnIdle is left off, as a standby is idle between outages")
	}
	*idle = nil
	if c.toTier == mgmt.Basic && mgmt.Days(*ttl) > mgmt.BasicDays {
		*ttl = nil
		c.note("DefaultMessageTimeToLive is %d days, the most of the Basic tier", mgmt.BasicDays)
	}
}

func (c *copier) redirect(targets ...**string) {
	for _, target := range targets {
		if path := mgmt.ForwardPath(*target); path != "" {
			*target = new("sb://" + c.host + "/" + path)
			c.note("it forwards to %s on the secondary, which must exist", path)
		}
	}
}
