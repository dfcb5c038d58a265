package provision

import (
	"context"
	"errors"
	"fmt"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
)

// Depth is what a queue or a subscription holds.
type Depth struct {
	Queue       string
	Missing     bool
	Parked      int64 // deferred, scheduled and locked messages included
	DeadLetters int64
}

func depthOf(queue string, total int64, dead int32) Depth {
	return Depth{Queue: queue, Parked: max(total-int64(dead), 0), DeadLetters: int64(dead)}
}

// Depths measures the queues.
func (p *Provisioner) Depths(ctx context.Context, queues []string) ([]Depth, error) {
	depths := make([]Depth, len(queues))
	err := forEach(ctx, queues, func(ctx context.Context, i int, queue string) error {
		found, err := p.counts(ctx, queue)
		if err != nil {
			return fmt.Errorf("reading the depth of %s: %w", queue, err)
		}
		depths[i] = Depth{Queue: queue, Missing: true}
		if found != nil {
			depths[i] = depthOf(queue, found.TotalMessageCount, found.DeadLetterMessageCount)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return depths, nil
}

func (p *Provisioner) counts(ctx context.Context, queue string) (*admin.GetQueueRuntimePropertiesResponse, error) {
	return ask(ctx, p, func(ctx context.Context) (*admin.GetQueueRuntimePropertiesResponse, error) {
		return p.admin.GetQueueRuntimeProperties(ctx, queue, nil)
	})
}

// List measures every queue of the namespace.
func (p *Provisioner) List(ctx context.Context) (depths []Depth, err error) {
	queues, err := listAll(ctx, p, p.admin.NewListQueuesRuntimePropertiesPager(nil),
		func(page admin.ListQueuesRuntimePropertiesResponse) []admin.QueueRuntimePropertiesItem {
			return page.QueueRuntimeProperties
		},
		func(queue admin.QueueRuntimePropertiesItem) string { return queue.QueueName })
	for _, queue := range queues {
		depths = append(depths, depthOf(queue.QueueName, queue.TotalMessageCount, queue.DeadLetterMessageCount))
	}
	return depths, err
}

// HasTopics reports whether the namespace has any topic.
func (p *Provisioner) HasTopics(ctx context.Context) (bool, error) {
	page, err := ask(ctx, p, p.admin.NewListTopicsPager(&admin.ListTopicsOptions{MaxPageSize: 1}).NextPage)
	return len(page.Topics) > 0, err
}

// Waiting measures a queue, or each subscription of a topic. An entity that does not exist has
// one Depth, which is Missing.
func (p *Provisioner) Waiting(ctx context.Context, name string) (depths []Depth, err error) {
	switch found, err := p.entity(ctx, name); {
	case errors.Is(err, ErrMissing):
		return []Depth{{Queue: name, Missing: true}}, nil
	case err != nil:
		return nil, fmt.Errorf("reading %s: %w", name, err)
	case found.queue != nil:
		return p.Depths(ctx, []string{name})
	}
	subscriptions, err := listAll(ctx, p, p.admin.NewListSubscriptionsRuntimePropertiesPager(name, nil),
		func(page admin.ListSubscriptionsRuntimePropertiesResponse) []admin.SubscriptionRuntimePropertiesItem {
			return page.SubscriptionRuntimeProperties
		},
		func(s admin.SubscriptionRuntimePropertiesItem) string { return s.SubscriptionName })
	if err != nil {
		return nil, fmt.Errorf("reading the subscriptions of %s: %w", name, err)
	}
	for _, s := range subscriptions {
		depths = append(depths, depthOf(subscriptionPath(name, s.SubscriptionName), s.TotalMessageCount, s.DeadLetterMessageCount))
	}
	return depths, nil
}
