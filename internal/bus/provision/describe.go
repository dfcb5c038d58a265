package provision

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

// An entity is a queue or a topic, as the management API describes it.
type entity struct {
	queue         *admin.QueueProperties // one of these two is nil
	topic         *admin.TopicProperties
	subscriptions []subscription
	target        *entity // what a queue forwards to, if that exists
	text          []byte  // its description, as the service wrote it
}

type subscription struct {
	name     string
	settings admin.SubscriptionProperties
	rules    []admin.RuleProperties
	target   *entity // likewise
}

func (e *entity) kind() string {
	if e.queue != nil {
		return "queue"
	}
	return "topic"
}

// subscription returns nil if there is none of that name.
func (e *entity) subscription(name string) *subscription {
	i := slices.IndexFunc(e.subscriptions, func(s subscription) bool { return strings.EqualFold(s.name, name) })
	if i < 0 {
		return nil
	}
	return &e.subscriptions[i]
}

// hasRuleLike reports whether the subscription has a rule that does the same, under any name.
func (s *subscription) hasRuleLike(rule admin.RuleProperties) bool {
	return slices.ContainsFunc(s.rules, func(r admin.RuleProperties) bool {
		return reflect.DeepEqual(r.Filter, rule.Filter) && reflect.DeepEqual(r.Action, rule.Action)
	})
}

func (s *subscription) hasRuleNamed(name string) bool {
	return slices.ContainsFunc(s.rules, func(r admin.RuleProperties) bool { return strings.EqualFold(r.Name, name) })
}

func subscriptionPath(topic, name string) string { return topic + "/subscriptions/" + name }

// forwardPath is the entity that a forwarding setting names, without its namespace.
func forwardPath(target *string) string {
	if address, err := url.Parse(valueOf(target)); err == nil {
		return strings.Trim(address.Path, "/")
	}
	return *target
}

// entity reads a queue's or a topic's own settings, or returns ErrMissing.
func (p *Provisioner) entity(ctx context.Context, name string) (*entity, error) {
	var answer *http.Response
	ctx = policy.WithCaptureResponse(ctx, &answer)
	queue, err := p.describeQueue(ctx, name)
	if err != nil {
		return nil, explainDenial(err)
	}
	if answer.Request != nil {
		p.host.Store(&answer.Request.URL.Host)
	}
	if queue == nil {
		return nil, ErrMissing
	}
	text, err := runtime.Payload(answer)
	if err != nil || isQueue(queue.QueueProperties) {
		return &entity{queue: &queue.QueueProperties, text: text}, err
	}
	topic, err := ask(ctx, p, func(ctx context.Context) (*admin.GetTopicResponse, error) { return p.admin.GetTopic(ctx, name, nil) })
	switch {
	case err != nil:
		return nil, err
	case topic == nil:
		return nil, ErrMissing
	}
	text, err = runtime.Payload(answer)
	return &entity{topic: &topic.TopicProperties, text: text}, err
}

// describe is entity with a topic's subscriptions, their rules, and whatever messages are
// forwarded to. side is for its errors.
func (p *Provisioner) describe(ctx context.Context, side, name string) (*entity, error) {
	e, err := p.follow(ctx, name, 0)
	if err != nil {
		return nil, fmt.Errorf("reading %s on the %s: %w", name, side, err)
	}
	return e, nil
}

// maxHops is how often the service forwards a message before it dead-letters it.
const maxHops = 4

func (p *Provisioner) follow(ctx context.Context, name string, hops int) (*entity, error) {
	target := func(forwardTo *string) (*entity, error) {
		path := forwardPath(forwardTo)
		if path == "" || hops == maxHops {
			return nil, nil
		}
		found, err := p.follow(ctx, path, hops+1)
		if errors.Is(err, ErrMissing) {
			return nil, nil
		}
		return found, err
	}
	e, err := p.entity(ctx, name)
	if err != nil {
		return nil, err
	}
	if e.queue != nil {
		e.target, err = target(e.queue.ForwardTo)
		return e, err
	}
	e.subscriptions, err = p.subscriptions(ctx, name)
	for i := 0; i < len(e.subscriptions) && err == nil; i++ {
		s := &e.subscriptions[i]
		s.target, err = target(s.settings.ForwardTo)
	}
	return e, err
}

func (p *Provisioner) subscriptions(ctx context.Context, topic string) (found []subscription, err error) {
	listed, err := listAll(ctx, p, p.admin.NewListSubscriptionsPager(topic, &admin.ListSubscriptionsOptions{MaxPageSize: pageSize}),
		func(page admin.ListSubscriptionsResponse) []admin.SubscriptionPropertiesItem {
			return page.Subscriptions
		},
		func(s admin.SubscriptionPropertiesItem) string { return s.SubscriptionName })
	for _, s := range listed {
		found = append(found, subscription{name: s.SubscriptionName, settings: s.SubscriptionProperties})
	}
	for i := 0; i < len(found) && err == nil; i++ {
		s := &found[i]
		s.rules, err = listAll(ctx, p, p.admin.NewListRulesPager(topic, s.name, &admin.ListRulesOptions{MaxPageSize: pageSize}),
			func(page admin.ListRulesResponse) []admin.RuleProperties { return page.Rules },
			func(rule admin.RuleProperties) string { return rule.Name })
	}
	return found, err
}
