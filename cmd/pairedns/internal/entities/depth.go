package entities

import (
	"context"
	"errors"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
)

// An EntityDepth is a Depth, with the queue or topic to which its messages were sent.
type EntityDepth struct {
	Entity string
	mgmt.Depth
}

// TopicDepths measures every subscription of the namespace, and each topic that holds scheduled
// messages, which reach its subscriptions only when they are due.
func TopicDepths(ctx context.Context, client *mgmt.Client) (all []EntityDepth, err error) {
	topics, err := mgmt.ListAll(ctx, client, client.SDK.NewListTopicsRuntimePropertiesPager(nil),
		func(page admin.ListTopicsRuntimePropertiesResponse) []admin.TopicRuntimePropertiesItem {
			return page.TopicRuntimeProperties
		},
		func(topic admin.TopicRuntimePropertiesItem) string { return topic.TopicName })
	if err != nil {
		return nil, fmt.Errorf("listing the topics: %w", err)
	}
	for _, topic := range topics {
		depths, err := Waiting(ctx, client, topic.TopicName)
		if err != nil {
			return nil, err
		}
		if topic.ScheduledMessageCount > 0 {
			depths = append(depths, mgmt.Depth{Queue: topic.TopicName, Parked: int64(topic.ScheduledMessageCount)})
		}
		for _, depth := range depths {
			all = append(all, EntityDepth{Entity: topic.TopicName, Depth: depth})
		}
	}
	return all, nil
}

// HasTopics reports whether the namespace has any topic.
func HasTopics(ctx context.Context, client *mgmt.Client) (bool, error) {
	page, err := mgmt.Ask(ctx, client, client.SDK.NewListTopicsPager(&admin.ListTopicsOptions{MaxPageSize: 1}).NextPage)
	return len(page.Topics) > 0, err
}

// Waiting measures a queue, or each subscription of a topic. An entity that does not exist has
// one Depth, which is Missing.
func Waiting(ctx context.Context, client *mgmt.Client, name string) (depths []mgmt.Depth, err error) {
	switch found, err := client.Entity(ctx, name); {
	case errors.Is(err, mgmt.ErrMissing):
		return []mgmt.Depth{{Queue: name, Missing: true}}, nil
	case err != nil:
		return nil, fmt.Errorf("reading %s: %w", name, err)
	case found.Queue != nil:
		return client.Depths(ctx, []string{name})
	}
	subscriptions, err := mgmt.ListAll(ctx, client, client.SDK.NewListSubscriptionsRuntimePropertiesPager(name, nil),
		func(page admin.ListSubscriptionsRuntimePropertiesResponse) []admin.SubscriptionRuntimePropertiesItem {
			return page.SubscriptionRuntimeProperties
		},
		func(s admin.SubscriptionRuntimePropertiesItem) string { return s.SubscriptionName })
	if err != nil {
		return nil, fmt.Errorf("reading the subscriptions of %s: %w", name, err)
	}
	for _, s := range subscriptions {
		depths = append(depths, mgmt.DepthOf(mgmt.SubscriptionPath(name, s.SubscriptionName), s.TotalMessageCount, s.DeadLetterMessageCount))
	}
	return depths, nil
}
