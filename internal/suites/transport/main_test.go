package transport

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/fakebus/frame"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const roundTrip = 20 * time.Millisecond

// readmeOptions are those that the README starts with.
var readmeOptions = rig.Options{ParkAfter: 2 * time.Second, FailoverInterval: 10 * time.Second, EnableSyphon: true}

// atOnce calls f for all entities side by side, and requires that no call fails.
func atOnce(r *rig.Rig, entities []string, f func(entity string) error) {
	r.Helper()
	errs := make([]error, len(entities))
	var calls sync.WaitGroup
	for i, entity := range entities {
		calls.Go(func() { errs[i] = f(entity) })
	}
	calls.Wait()
	if errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil }); len(errs) > 0 {
		r.Fatalf("%d of %d failed, the first with: %v", len(errs), len(entities), errs[0])
	}
}

func sendToEach(r *rig.Rig, s *pairedns.Sender, entities []string, deadline time.Duration) {
	r.Helper()
	atOnce(r, entities, func(entity string) error { return r.SendWithin(s, entity, deadline) })
}

func requireNoneParked(r *rig.Rig) {
	r.Helper()
	require.Zero(r, len(r.Parked()), "messages were parked")
}

func schedule(ctx context.Context, e *pairedns.EntitySender) error {
	_, err := e.ScheduleMessages(ctx, []*rig.Message{rig.Text("scheduled")}, time.Now().Add(24*time.Hour), nil)
	return err
}

func batchOf(r *rig.Rig, e *pairedns.EntitySender, bodies ...string) *pairedns.MessageBatch {
	batch, err := e.NewMessageBatch(r.Ctx, &azservicebus.MessageBatchOptions{MaxBytes: 200_000})
	require.NoError(r, err)
	for _, body := range bodies {
		require.NoError(r, batch.AddMessage(rig.Text(body), nil))
	}
	return batch
}

func put(r *rig.Rig, ns *fakebus.Namespace, entity, body string) {
	encoded, err := amqp.NewMessage([]byte(body)).MarshalBinary()
	require.NoError(r, err)
	require.NoError(r, ns.Put(entity, encoded))
}

// drainedWithin waits until the first backlog queue is empty.
func drainedWithin(r *rig.Rig, d time.Duration) {
	r.Helper()
	require.NoError(r, r.Secondary.WaitDepth(r.Within(d), rig.FirstQueue, 0))
}

// A sentAttach is an attach that a client has sent.
type sentAttach struct {
	address  string
	receives bool
}

func linkOf(attach frame.Attach) sentAttach {
	if attach.Receiver {
		return sentAttach{frame.Address(attach.Source), true}
	}
	return sentAttach{frame.Address(attach.Target), false}
}

// attached returns the address of each link that clients have asked for.
func attached(recording *fakebus.Recording) (addresses []string) {
	for _, f := range slices.Concat(recording.Connections()...) {
		if f.Code == frame.CodeAttach {
			addresses = append(addresses, linkOf(frame.ParseAttach(f.Fields)).address)
		}
	}
	return addresses
}
