package fakebus_test

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type (
	message  = azservicebus.Message
	received = azservicebus.ReceivedMessage
)

// A bench is a namespace with a queue "q", and clients that do not retry.
type bench struct {
	*testing.T
	ctx    context.Context
	ns     *fakebus.Namespace
	client *azservicebus.Client
	admin  *admin.Client
}

// run runs a test in virtual time.
func run(t *testing.T, o *fakebus.Options, test func(b *bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(context.Background(), 24*time.Hour)
		t.Cleanup(cancel)
		b := &bench{T: t, ctx: ctx, ns: fakebus.New("test", o)}
		t.Cleanup(b.ns.Close)
		b.ns.CreateQueue("q", nil)
		b.connect(b.ns.ConnectionString())
		test(b)
	})
}

// connect replaces the clients. The old ones stay open.
func (b *bench) connect(connectionString string) {
	options := b.ns.ClientOptions()
	options.RetryOptions.MaxRetries = -1
	client, err := azservicebus.NewClientFromConnectionString(connectionString, options)
	require.NoError(b, err)
	b.use(client)

	adminOptions := b.ns.AdminOptions()
	adminOptions.Retry.MaxRetries = -1
	b.admin, err = admin.NewClientFromConnectionString(connectionString, adminOptions)
	require.NoError(b, err)
}

func (b *bench) use(client *azservicebus.Client) {
	b.client = client
	b.Cleanup(func() { _ = client.Close(b.within(time.Second)) })
}

func (b *bench) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(b.ctx, d)
	b.Cleanup(cancel)
	return ctx
}

func (b *bench) sender(entity string) *azservicebus.Sender {
	s, err := b.client.NewSender(entity, nil)
	require.NoError(b, err)
	return s
}

func (b *bench) receiver(o *azservicebus.ReceiverOptions) *azservicebus.Receiver {
	r, err := b.client.NewReceiverForQueue("q", o)
	require.NoError(b, err)
	return r
}

// try sends on a new link, and gives up after five seconds.
func (b *bench) try(entity string, m *message) error {
	return b.sender(entity).SendMessage(b.within(5*time.Second), m, nil)
}

func (b *bench) send(entity string, bodies ...string) {
	b.Helper()
	s := b.sender(entity)
	for _, body := range bodies {
		require.NoError(b, s.SendMessage(b.ctx, &message{Body: []byte(body)}, nil))
	}
}

func (b *bench) tryBatch(messages ...*message) error {
	s := b.sender("q")
	batch, err := s.NewMessageBatch(b.ctx, nil)
	require.NoError(b, err)
	for _, m := range messages {
		require.NoError(b, batch.AddMessage(m, nil))
	}
	return s.SendMessageBatch(b.ctx, batch, nil)
}

type messageSource interface {
	ReceiveMessages(context.Context, int, *azservicebus.ReceiveMessagesOptions) ([]*received, error)
}

func (b *bench) receive(r messageSource, n int) []*received {
	b.Helper()
	var all []*received
	for len(all) < n {
		got, err := r.ReceiveMessages(b.within(time.Hour), n-len(all), nil)
		require.NoError(b, err)
		require.NotEmpty(b, got)
		all = append(all, got...)
	}
	return all
}

func (b *bench) requireCondition(err error, want amqp.ErrCond) {
	b.Helper()
	// The SDK's own error type keeps the condition only in its text.
	require.ErrorContains(b, err, string(want))
}

func (b *bench) requireCode(err error, want azservicebus.Code) {
	b.Helper()
	var sbErr *azservicebus.Error
	require.ErrorAs(b, err, &sbErr)
	require.Equal(b, want, sbErr.Code, "%v", err)
}

func bodies(messages []*received) []string {
	var out []string
	for _, m := range messages {
		out = append(out, string(m.Body))
	}
	return out
}
