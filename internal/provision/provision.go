// Package provision finds, creates and measures backlog queues through the management API.
package provision

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/azcore"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// forever is .NET's TimeSpan.MaxValue.
	forever = "P10675199DT2H48M5.4775807S"
	// parallel is how many management calls run at once: each costs ten of Standard's credits.
	parallel = 5
	// queueTimeout bounds the work on one queue, or on one page of a list, the SDK's retries included.
	queueTimeout = 30 * time.Second
)

var errNoAnswer = failure.NoAnswer("the management API", queueTimeout)

// A Provisioner works on the queues of one namespace.
type Provisioner struct {
	admin     *admin.Client
	log       *slog.Logger
	warnBasic sync.Once
	turn      chan struct{} // guards recreated
	recreated map[string]recreation
}

type recreation struct {
	at  time.Time
	err error
}

// New returns a Provisioner that logs its warnings to log.
func New(client *admin.Client, log *slog.Logger) *Provisioner {
	return &Provisioner{admin: client, log: log, turn: make(chan struct{}, 1), recreated: map[string]recreation{}}
}

// A Result is what became of one queue.
type Result struct {
	Queue   string
	Created bool
	Err     error // why the queue cannot be used
}

// EnsureAll calls Ensure for each queue. It fails if the credentials are bad, ctx ends, or no
// queue can be used.
func (p *Provisioner) EnsureAll(ctx context.Context, queues []string) ([]Result, error) {
	results := make([]Result, len(queues))
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for i, queue := range queues {
		group.Go(func() error {
			created, err := p.Ensure(groupCtx, queue)
			results[i] = Result{Queue: queue, Created: created, Err: err}
			if failure.KindOf(err) == failure.Denied {
				return fmt.Errorf("provisioning %s, which needs the Manage right: %w", queue, err)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("provisioning the backlog queues: %w", err)
	}
	for _, result := range results {
		if result.Err == nil {
			return results, nil
		}
	}
	return nil, fmt.Errorf("no backlog queue could be found or created: %s: %w", queues[0], results[0].Err)
}

// Ensure creates the queue if it is missing, and never updates it. It refuses one whose settings
// would lose or turn away parked messages.
func (p *Provisioner) Ensure(ctx context.Context, queue string) (created bool, err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, queueTimeout, errNoAnswer)
	defer cancel()
	const tries = 5
	for try := 1; ; try++ {
		found, err := p.admin.GetQueue(ctx, queue, nil)
		if err != nil {
			return false, judge(ctx, err)
		}
		if found != nil {
			return false, unfit(found.QueueProperties)
		}
		if err = p.create(ctx, queue); err == nil {
			return true, nil
		}
		// A conflict is another process at work on this queue, or on one beside it.
		if status(err) != http.StatusConflict || try == tries {
			return false, judge(ctx, err)
		}
		failure.Wait(ctx, time.Duration(try-1)*time.Second/2)
	}
}

// Recreate is Ensure for a queue that has gone, which many callers find out at once. They take
// turns, and share a result that is less than a second old.
func (p *Provisioner) Recreate(ctx context.Context, queue string) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if last := p.recreated[queue]; time.Since(last.at) < time.Second {
		return last.err
	}
	created, err := p.Ensure(ctx, queue)
	if created {
		p.log.Warn("a backlog queue had been deleted, and was created again", "queue", queue)
	}
	if ctx.Err() == nil {
		p.recreated[queue] = recreation{time.Now(), err}
	}
	return err
}

func (p *Provisioner) create(ctx context.Context, queue string) error {
	options := &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
		MaxSizeInMegabytes:               new(int32(5120)),
		MaxDeliveryCount:                 new(int32(2147483647)),
		DefaultMessageTimeToLive:         new(forever),
		AutoDeleteOnIdle:                 new(forever),
		LockDuration:                     new("PT1M"),
		DeadLetteringOnMessageExpiration: new(true),
		EnableBatchedOperations:          new(true),
	}}
	_, err := p.admin.CreateQueue(ctx, queue, options)
	if status(err) != http.StatusBadRequest {
		return err
	}
	options.Properties.DefaultMessageTimeToLive, options.Properties.AutoDeleteOnIdle = nil, nil
	if _, err = p.admin.CreateQueue(ctx, queue, options); err == nil {
		p.warnBasic.Do(func() {
			p.log.Warn("the secondary refuses an unlimited TimeToLive, as the Basic tier does: " +
				"a message parked for longer than its default (14 days on Basic) is dead-lettered")
		})
	}
	return err
}

func unfit(queue admin.QueueProperties) error {
	switch {
	case queue.RequiresSession != nil && *queue.RequiresSession:
		return errors.New("it requires sessions, and parked messages have none")
	case queue.RequiresDuplicateDetection != nil && *queue.RequiresDuplicateDetection:
		return errors.New("it detects duplicates, and would drop a message that shares its ID with one for another entity")
	case queue.ForwardTo != nil && *queue.ForwardTo != "":
		return errors.New("it forwards its messages, out of the syphon's reach")
	}
	return nil
}

// judge keeps the end of queueTimeout from passing for the caller's own deadline.
func judge(ctx context.Context, err error) error {
	judged := failure.Judge(err)
	if judged.Kind == failure.Dropped && errors.Is(context.Cause(ctx), errNoAnswer) {
		return errNoAnswer
	}
	return judged
}

func status(err error) int {
	if response, ok := errors.AsType[*azcore.ResponseError](err); ok {
		return response.StatusCode
	}
	return 0
}

// Depth is what a queue holds.
type Depth struct {
	Queue       string
	Missing     bool
	Parked      int64 // deferred and locked messages included
	DeadLetters int64
}

// Depths measures the queues.
func (p *Provisioner) Depths(ctx context.Context, queues []string) ([]Depth, error) {
	depths := make([]Depth, len(queues))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallel)
	for i, queue := range queues {
		group.Go(func() error {
			ctx, cancel := context.WithTimeoutCause(ctx, queueTimeout, errNoAnswer)
			defer cancel()
			found, err := p.admin.GetQueueRuntimeProperties(ctx, queue, nil)
			if err != nil {
				return fmt.Errorf("reading the depth of %s: %w", queue, judge(ctx, err))
			}
			depths[i] = Depth{Queue: queue, Missing: true}
			if found != nil {
				depths[i] = depthOf(queue, found.QueueRuntimeProperties)
			}
			return nil
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	return depths, nil
}

// List measures every queue of the namespace.
func (p *Provisioner) List(ctx context.Context) (depths []Depth, err error) {
	for pager := p.admin.NewListQueuesRuntimePropertiesPager(nil); pager.More(); {
		ctx, cancel := context.WithTimeoutCause(ctx, queueTimeout, errNoAnswer)
		page, err := pager.NextPage(ctx)
		cancel()
		if err != nil {
			return nil, judge(ctx, err)
		}
		for _, queue := range page.QueueRuntimeProperties {
			depths = append(depths, depthOf(queue.QueueName, queue.QueueRuntimeProperties))
		}
	}
	return depths, nil
}

func depthOf(queue string, counts admin.QueueRuntimeProperties) Depth {
	dead := int64(counts.DeadLetterMessageCount)
	return Depth{Queue: queue, Parked: max(counts.TotalMessageCount-dead, 0), DeadLetters: dead}
}
