package mgmt

import (
	"context"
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

// DepthOf takes the service's counts, whose total includes the dead letters.
func DepthOf(queue string, total int64, dead int32) Depth {
	return Depth{Queue: queue, Parked: max(total-int64(dead), 0), DeadLetters: int64(dead)}
}

// Depths measures the queues.
func (c *Client) Depths(ctx context.Context, queues []string) ([]Depth, error) {
	depths := make([]Depth, len(queues))
	err := ForEach(ctx, queues, func(ctx context.Context, i int, queue string) error {
		found, err := c.Counts(ctx, queue)
		if err != nil {
			return fmt.Errorf("reading the depth of %s: %w", queue, err)
		}
		depths[i] = Depth{Queue: queue, Missing: true}
		if found != nil {
			depths[i] = DepthOf(queue, found.TotalMessageCount, found.DeadLetterMessageCount)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return depths, nil
}

// Counts reads what a queue holds, or returns nil if it does not exist.
func (c *Client) Counts(ctx context.Context, queue string) (*admin.GetQueueRuntimePropertiesResponse, error) {
	return Ask(ctx, c, func(ctx context.Context) (*admin.GetQueueRuntimePropertiesResponse, error) {
		return c.SDK.GetQueueRuntimeProperties(ctx, queue, nil)
	})
}

// List measures every queue of the namespace.
func (c *Client) List(ctx context.Context) (depths []Depth, err error) {
	queues, err := ListAll(ctx, c, c.SDK.NewListQueuesRuntimePropertiesPager(nil),
		func(page admin.ListQueuesRuntimePropertiesResponse) []admin.QueueRuntimePropertiesItem {
			return page.QueueRuntimeProperties
		},
		func(queue admin.QueueRuntimePropertiesItem) string { return queue.QueueName })
	for _, queue := range queues {
		depths = append(depths, DepthOf(queue.QueueName, queue.TotalMessageCount, queue.DeadLetterMessageCount))
	}
	return depths, err
}
