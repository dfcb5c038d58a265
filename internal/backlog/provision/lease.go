package provision

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
)

// EnsureLease creates the queue whose session lock elects a syphon, if it is missing. An error of
// kind Refused means that the namespace cannot hold a lease under that name, as Basic cannot.
func (p *Provisioner) EnsureLease(ctx context.Context, queue string) (created bool, err error) {
	found, err := p.DescribeQueue(ctx, queue)
	if err == nil && found == nil {
		created, err = p.Change(ctx, func(ctx context.Context) error {
			// A crashed holder's lock lasts this long, which decides how soon another takes over.
			_, err := p.SDK.CreateQueue(ctx, queue, &admin.CreateQueueOptions{Properties: &admin.QueueProperties{
				RequiresSession: new(true), LockDuration: new("PT1M"), MaxSizeInMegabytes: new(int32(1024)),
			}})
			return err
		}, func(ctx context.Context) (_ bool, err error) {
			found, err = p.SDK.GetQueue(ctx, queue, nil)
			return found != nil, err
		})
		if mgmt.HTTPStatus(err) == http.StatusBadRequest {
			return false, fmt.Errorf("the secondary refuses a queue with sessions, as the Basic tier does: %w", err)
		}
	}
	if err == nil && found != nil && !mgmt.ValueOf(found.RequiresSession) {
		return false, &failure.Error{Kind: failure.Refused, Err: errors.New("the queue exists, but does not require sessions")}
	}
	return created, err
}
