// Package provision finds, judges and creates the backlog queues and the lease queue.
package provision

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"golang.org/x/sync/semaphore"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// forever is .NET's TimeSpan.MaxValue.
	forever = "P10675199DT2H48M5.4775807S"
	// premiumKilobytes is the largest message that a Premium entity can be set to take.
	premiumKilobytes = 100 << 10
)

var (
	// ErrUnfit means that a queue's settings rule it out as a backlog queue.
	ErrUnfit = errors.New("it cannot be a backlog queue")
	// ErrFull means that a queue has reached its size.
	ErrFull = errors.New("it is full")
)

// A Provisioner looks after the queues that a pair needs on its secondary.
type Provisioner struct {
	*mgmt.Client
	log       *slog.Logger
	warnBasic sync.Once

	recreateMu *semaphore.Weighted // guards recreated
	recreated  map[string]recreation
}

// New returns a Provisioner that logs its warnings to log.
func New(secondary *mgmt.Client, log *slog.Logger) *Provisioner {
	return &Provisioner{Client: secondary, log: log, recreateMu: semaphore.NewWeighted(1), recreated: map[string]recreation{}}
}

// A Result is what became of one backlog queue.
type Result struct {
	Queue   string
	Created bool
	// Err tells why the queue cannot be used, or could not be looked at. It Is ErrMissing if the
	// queue is known not to exist.
	Err error
	// Flaws are the settings that put parked messages at risk.
	Flaws Flaws
	// MaxMessageBytes is zero if the service does not tell.
	MaxMessageBytes int64
	Partitioned     bool

	maxBytes int64
}

// EnsureAll creates the queues that are missing, and never updates one. It fails if the
// credentials are bad, ctx ends, or no queue can be used.
func (p *Provisioner) EnsureAll(ctx context.Context, queues []string) ([]Result, error) {
	results, err := examine(ctx, "provisioning", queues, p.Ensure)
	if err != nil {
		return nil, err
	}
	for _, result := range results {
		if result.Err == nil {
			return results, nil
		}
	}
	return nil, fmt.Errorf("no backlog queue could be found or created: %s: %w", queues[0], results[0].Err)
}

// InspectAll judges the queues and sees whether they are full, in two calls for each. It changes
// nothing, and fails only if the credentials are bad or ctx ends.
func (p *Provisioner) InspectAll(ctx context.Context, queues []string) ([]Result, error) {
	return examine(ctx, "inspecting", queues, p.inspect)
}

func examine(ctx context.Context, doing string, queues []string, one func(context.Context, string) Result) ([]Result, error) {
	results := make([]Result, len(queues))
	err := mgmt.ForEach(ctx, queues, func(ctx context.Context, i int, queue string) error {
		result := one(ctx, queue)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case failure.KindOf(result.Err) == failure.Denied:
			return result.Err
		}
		results[i] = result
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("%s the backlog queues: %w", doing, mgmt.ExplainDenial(err))
	}
	return results, nil
}

// Look judges one queue, in one call.
func (p *Provisioner) Look(ctx context.Context, queue string) Result {
	found, err := p.DescribeQueue(ctx, queue)
	switch {
	case err != nil:
		return Result{Queue: queue, Err: err}
	case found == nil:
		return Result{Queue: queue, Err: mgmt.ErrMissing}
	}
	return resultOf(queue, found.QueueProperties)
}

func resultOf(queue string, settings admin.QueueProperties) Result {
	return Result{
		Queue: queue, Err: unfit(settings), Flaws: flawsOf(settings),
		MaxMessageBytes: mgmt.ValueOf(settings.MaxMessageSizeInKilobytes) << 10,
		Partitioned:     mgmt.ValueOf(settings.EnablePartitioning),
		maxBytes:        int64(mgmt.ValueOf(settings.MaxSizeInMegabytes)) << 20,
	}
}

func (p *Provisioner) inspect(ctx context.Context, queue string) Result {
	result := p.Look(ctx, queue)
	if result.Err != nil || result.maxBytes == 0 {
		return result
	}
	counts, err := p.Counts(ctx, queue)
	switch {
	case err != nil:
		result.Err = err
	case counts != nil && counts.SizeInBytes >= result.maxBytes:
		result.Err = ErrFull
	}
	return result
}

// Ensure is Look that creates the queue if it is missing.
func (p *Provisioner) Ensure(ctx context.Context, queue string) Result {
	for try := 1; ; try++ {
		if result := p.Look(ctx, queue); !errors.Is(result.Err, mgmt.ErrMissing) {
			return result
		}
		settings, err := p.create(ctx, queue)
		if err == nil {
			result := resultOf(queue, settings)
			result.Created = true
			return result
		}
		// A conflict is another process at work on this queue, or on one beside it.
		if mgmt.HTTPStatus(err) != http.StatusConflict || try == mgmt.ConflictTries {
			return Result{Queue: queue, Err: fmt.Errorf("%w, and was not created: %w", mgmt.ErrMissing, err)}
		}
		failure.Wait(ctx, time.Duration(try-1)*time.Second/2)
	}
}

type recreation struct {
	at     time.Time
	result Result
}

// Recreate makes sure of a queue that was not found, which many callers learn at once. They go one at
// a time, and share a result that is less than a second old. Only one is told that it was Created.
func (p *Provisioner) Recreate(ctx context.Context, queue string) Result {
	if err := p.recreateMu.Acquire(ctx, 1); err != nil {
		return Result{Queue: queue, Err: err}
	}
	defer p.recreateMu.Release(1)
	if last := p.recreated[queue]; time.Since(last.at) < time.Second {
		last.result.Created = false
		return last.result
	}
	result := p.Ensure(ctx, queue)
	if ctx.Err() == nil {
		p.recreated[queue] = recreation{time.Now(), result}
	}
	return result
}

// create asks for the best queue that the tier has, and for less each time that is refused.
func (p *Provisioner) create(ctx context.Context, queue string) (admin.QueueProperties, error) {
	tier, err := p.Tier(ctx)
	if mgmt.Passing(err) { // the message size is set for good, so it is not left to a guess
		return admin.QueueProperties{}, err
	}
	want := admin.QueueProperties{
		MaxSizeInMegabytes:               new(int32(mgmt.LargestSize)),
		MaxDeliveryCount:                 new(int32(2147483647)),
		DefaultMessageTimeToLive:         new(forever),
		AutoDeleteOnIdle:                 new(forever),
		LockDuration:                     new("PT1M"),
		DeadLetteringOnMessageExpiration: new(true),
		EnableBatchedOperations:          new(true),
		EnablePartitioning:               new(false),
	}
	if tier == mgmt.Premium {
		want.MaxMessageSizeInKilobytes = new(int64(premiumKilobytes))
	}
	for {
		created, err := mgmt.Ask(ctx, p.Client, func(ctx context.Context) (admin.CreateQueueResponse, error) {
			return p.SDK.CreateQueue(ctx, queue, &admin.CreateQueueOptions{Properties: &want})
		})
		if err == nil && want.DefaultMessageTimeToLive == nil {
			p.warnBasic.Do(func() {
				p.log.Warn("the secondary refuses an unlimited TimeToLive, as the Basic tier does: " +
					"a message parked for longer than its default (14 days on Basic) is dead-lettered")
			})
		}
		switch {
		case mgmt.HTTPStatus(err) != http.StatusBadRequest:
			return created.QueueProperties, err
		case tier == mgmt.Premium && want.EnablePartitioning != nil: // a partitioned namespace leaves no choice
			want.EnablePartitioning = nil
		case want.MaxMessageSizeInKilobytes != nil:
			want.MaxMessageSizeInKilobytes = nil
		case want.DefaultMessageTimeToLive != nil:
			want.DefaultMessageTimeToLive, want.AutoDeleteOnIdle = nil, nil
		default:
			return created.QueueProperties, err
		}
	}
}
