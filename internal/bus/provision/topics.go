package provision

import (
	"context"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// An EntityDepth is a Depth, with the queue or topic to which its messages were sent.
type EntityDepth struct {
	Entity string
	Depth
}

// TopicDepths measures every subscription of the namespace, and each topic that holds scheduled
// messages, which reach its subscriptions only when they are due.
func (p *Provisioner) TopicDepths(ctx context.Context) (all []EntityDepth, err error) {
	topics, err := listAll(ctx, p, p.admin.NewListTopicsRuntimePropertiesPager(nil),
		func(page admin.ListTopicsRuntimePropertiesResponse) []admin.TopicRuntimePropertiesItem {
			return page.TopicRuntimeProperties
		},
		func(topic admin.TopicRuntimePropertiesItem) string { return topic.TopicName })
	if err != nil {
		return nil, fmt.Errorf("listing the topics: %w", err)
	}
	for _, topic := range topics {
		depths, err := p.Waiting(ctx, topic.TopicName)
		if err != nil {
			return nil, err
		}
		if topic.ScheduledMessageCount > 0 {
			depths = append(depths, Depth{Queue: topic.TopicName, Parked: int64(topic.ScheduledMessageCount)})
		}
		for _, depth := range depths {
			all = append(all, EntityDepth{topic.TopicName, depth})
		}
	}
	return all, nil
}
