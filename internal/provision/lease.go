package provision

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/failure"
)

// EnsureLease creates the queue whose session lock elects a syphon, if it is missing. An error of
// kind Refused means that the namespace cannot hold a lease under that name, as Basic cannot.
func (p *Provisioner) EnsureLease(ctx context.Context, queue string) (created bool, err error) {
	found, err := p.describeQueue(ctx, queue)
	switch {
	case err != nil:
		return false, err
	case found != nil && (found.RequiresSession == nil || !*found.RequiresSession):
		return false, &failure.Error{Kind: failure.Refused, Err: errors.New("the queue exists, but does not require sessions")}
	case found != nil:
		return false, nil
	}
	_, err = ask(ctx, p, func(ctx context.Context) (admin.CreateQueueResponse, error) {
		// A crashed holder's lock lasts this long, which decides how soon another takes over.
		return p.admin.CreateQueue(ctx, queue, &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
			RequiresSession: new(true), LockDuration: new("PT1M"), MaxSizeInMegabytes: new(int32(1024)),
		}})
	})
	switch {
	case err == nil, status(err) == http.StatusConflict: // another process got there first
		return err == nil, nil
	case status(err) == http.StatusBadRequest:
		return false, fmt.Errorf("the secondary refuses a queue with sessions, as the Basic tier does: %w", err)
	}
	return false, err
}

// Partitioned reports whether the management API says that a queue is partitioned.
func (p *Provisioner) Partitioned(ctx context.Context, queue string) bool {
	found, err := p.describeQueue(ctx, queue)
	return err == nil && found != nil && found.EnablePartitioning != nil && *found.EnablePartitioning
}

func (p *Provisioner) describeQueue(ctx context.Context, queue string) (*admin.GetQueueResponse, error) {
	return ask(ctx, p, func(ctx context.Context) (*admin.GetQueueResponse, error) { return p.admin.GetQueue(ctx, queue, nil) })
}
