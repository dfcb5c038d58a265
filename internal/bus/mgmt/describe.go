package mgmt

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore/policy"
	"github.com/Azure/azure-sdk-for-go/sdk/azcore/runtime"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// An Entity is a queue or a topic, as the management API describes it.
type Entity struct {
	Queue         *admin.QueueProperties // one of these two is nil
	Topic         *admin.TopicProperties
	Subscriptions []Subscription
	Target        *Entity // what a queue forwards to, if that exists
	Text          []byte  // its description, as the service wrote it
}

// A Subscription is one of a topic's.
type Subscription struct {
	Name     string
	Settings admin.SubscriptionProperties
	Rules    []admin.RuleProperties
	Target   *Entity // likewise
}

// Kind is "queue" or "topic".
func (e *Entity) Kind() string {
	if e.Queue != nil {
		return "queue"
	}
	return "topic"
}

// Subscription returns nil if there is none of that name.
func (e *Entity) Subscription(name string) *Subscription {
	i := slices.IndexFunc(e.Subscriptions, func(s Subscription) bool { return strings.EqualFold(s.Name, name) })
	if i < 0 {
		return nil
	}
	return &e.Subscriptions[i]
}

// HasRuleLike reports whether the subscription has a rule that does the same, under any name.
func (s *Subscription) HasRuleLike(rule admin.RuleProperties) bool {
	return slices.ContainsFunc(s.Rules, func(r admin.RuleProperties) bool {
		return reflect.DeepEqual(r.Filter, rule.Filter) && reflect.DeepEqual(r.Action, rule.Action)
	})
}

// HasRuleNamed compares names without case.
func (s *Subscription) HasRuleNamed(name string) bool {
	return slices.ContainsFunc(s.Rules, func(r admin.RuleProperties) bool { return strings.EqualFold(r.Name, name) })
}

// SubscriptionPath is the address of a subscription.
func SubscriptionPath(topic, name string) string { return topic + "/subscriptions/" + name }

// ForwardPath is the entity that a forwarding setting names, without its namespace.
func ForwardPath(target *string) string {
	if address, err := url.Parse(ValueOf(target)); err == nil {
		return strings.Trim(address.Path, "/")
	}
	return *target
}

// Entity reads a queue's or a topic's own settings, or returns ErrMissing.
func (c *Client) Entity(ctx context.Context, name string) (*Entity, error) {
	var answer *http.Response
	ctx = policy.WithCaptureResponse(ctx, &answer)
	queue, err := c.DescribeQueue(ctx, name)
	if err != nil {
		return nil, ExplainDenial(err)
	}
	if answer.Request != nil {
		c.host.Store(&answer.Request.URL.Host)
	}
	if queue == nil {
		return nil, ErrMissing
	}
	text, err := runtime.Payload(answer)
	if err != nil || IsQueue(queue.QueueProperties) {
		return &Entity{Queue: &queue.QueueProperties, Text: text}, err
	}
	topic, err := Ask(ctx, c, func(ctx context.Context) (*admin.GetTopicResponse, error) { return c.SDK.GetTopic(ctx, name, nil) })
	switch {
	case err != nil:
		return nil, err
	case topic == nil:
		return nil, ErrMissing
	}
	text, err = runtime.Payload(answer)
	return &Entity{Topic: &topic.TopicProperties, Text: text}, err
}

// Describe is [Client.Entity] with a topic's subscriptions, their rules, and whatever messages are
// forwarded to. side is for its errors.
func (c *Client) Describe(ctx context.Context, side, name string) (*Entity, error) {
	e, err := c.follow(ctx, name, 0)
	if err != nil {
		return nil, fmt.Errorf("reading %s on the %s: %w", name, side, err)
	}
	return e, nil
}

// maxHops is how often the service forwards a message before it dead-letters it.
const maxHops = 4

func (c *Client) follow(ctx context.Context, name string, hops int) (*Entity, error) {
	target := func(forwardTo *string) (*Entity, error) {
		path := ForwardPath(forwardTo)
		if path == "" || hops == maxHops {
			return nil, nil
		}
		found, err := c.follow(ctx, path, hops+1)
		if errors.Is(err, ErrMissing) {
			return nil, nil
		}
		return found, err
	}
	e, err := c.Entity(ctx, name)
	if err != nil {
		return nil, err
	}
	if e.Queue != nil {
		e.Target, err = target(e.Queue.ForwardTo)
		return e, err
	}
	e.Subscriptions, err = c.subscriptions(ctx, name)
	for i := 0; i < len(e.Subscriptions) && err == nil; i++ {
		s := &e.Subscriptions[i]
		s.Target, err = target(s.Settings.ForwardTo)
	}
	return e, err
}

func (c *Client) subscriptions(ctx context.Context, topic string) (found []Subscription, err error) {
	listed, err := ListAll(ctx, c, c.SDK.NewListSubscriptionsPager(topic, &admin.ListSubscriptionsOptions{MaxPageSize: pageSize}),
		func(page admin.ListSubscriptionsResponse) []admin.SubscriptionPropertiesItem {
			return page.Subscriptions
		},
		func(s admin.SubscriptionPropertiesItem) string { return s.SubscriptionName })
	for _, s := range listed {
		found = append(found, Subscription{Name: s.SubscriptionName, Settings: s.SubscriptionProperties})
	}
	for i := 0; i < len(found) && err == nil; i++ {
		s := &found[i]
		s.Rules, err = ListAll(ctx, c, c.SDK.NewListRulesPager(topic, s.Name, &admin.ListRulesOptions{MaxPageSize: pageSize}),
			func(page admin.ListRulesResponse) []admin.RuleProperties { return page.Rules },
			func(rule admin.RuleProperties) string { return rule.Name })
	}
	return found, err
}

// Partitioned reports whether the management API says that a queue is partitioned.
func (c *Client) Partitioned(ctx context.Context, queue string) bool {
	found, err := c.DescribeQueue(ctx, queue)
	return err == nil && found != nil && found.EnablePartitioning != nil && *found.EnablePartitioning
}

// DescribeQueue reads a queue's settings, or returns nil if it does not exist.
func (c *Client) DescribeQueue(ctx context.Context, queue string) (*admin.GetQueueResponse, error) {
	return Ask(ctx, c, func(ctx context.Context) (*admin.GetQueueResponse, error) { return c.SDK.GetQueue(ctx, queue, nil) })
}

// IsQueue sees through the SDK, which reads a topic as a queue with no settings.
func IsQueue(settings admin.QueueProperties) bool { return settings.LockDuration != nil }

// Status is the queue's or the topic's.
func (e *Entity) Status() admin.EntityStatus {
	if e.Topic != nil {
		return ValueOf(e.Topic.Status)
	}
	return ValueOf(e.Queue.Status)
}
