package fakebus_test

import (
	"context"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/coder/websocket"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestOnePortServesAMQPWithAndWithoutTLSAndTheAdminAPI(t *testing.T) {
	b := &bench{T: t, ctx: context.Background(), ns: fakebus.New("test", nil)}
	t.Cleanup(b.ns.Close)
	l, err := b.ns.Listen()
	require.NoError(t, err)

	transport := &http.Transport{TLSClientConfig: l.TLSConfig()}
	defer transport.CloseIdleConnections()
	options := &admin.ClientOptions{}
	options.Transport, options.Retry.MaxRetries = &http.Client{Transport: transport}, -1
	b.admin, err = admin.NewClientFromConnectionString(l.ConnectionString(), options)
	require.NoError(t, err)
	require.NoError(t, b.create("q", admin.QueueProperties{}))
	b.requireStatus(b.create("q", admin.QueueProperties{}), 409)

	plain, err := azservicebus.NewClientFromConnectionString(l.ConnectionString(), nil)
	require.NoError(t, err)
	b.use(plain)
	b.send("q", "a")

	secure, err := azservicebus.NewClient(b.ns.Host(), b.ns.Credential(),
		&azservicebus.ClientOptions{CustomEndpoint: l.Addr(), TLSConfig: l.TLSConfig()})
	require.NoError(t, err)
	b.use(secure)
	assert.Equal(t, []string{"a"}, bodies(b.receive(b.receiver(nil), 1)))

	b.ns.Break("", fakebus.Fault{Refuse: true})
	_, err = b.admin.GetQueue(b.ctx, "q", nil)
	require.Error(t, err)

	b.ns.Close()
	_, err = b.ns.Listen()
	require.Error(t, err)
}

func TestThePortServesAMQPOverAWebSocket(t *testing.T) {
	b := &bench{T: t, ctx: t.Context(), ns: fakebus.New("test", nil)}
	t.Cleanup(b.ns.Close)
	b.ns.CreateQueue("q", nil)
	l, err := b.ns.Listen()
	require.NoError(t, err)
	transport := &http.Transport{TLSClientConfig: l.TLSConfig()}
	defer transport.CloseIdleConnections()

	secure := strings.Replace(l.WebSocketURL(), "ws", "wss", 1)
	for _, way := range []struct{ url, subprotocol string }{
		{l.WebSocketURL(), "amqp"}, {secure, "amqp"},
		{secure + "/", "amqp"}, {secure, "AMQPWSB10"}, // Microsoft's Python SDK differs in both
	} {
		client, err := azservicebus.NewClientFromConnectionString(l.ConnectionStringWith(fakebus.Send|fakebus.Listen), &azservicebus.ClientOptions{
			RetryOptions: azservicebus.RetryOptions{MaxRetries: -1},
			NewWebSocketConn: func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
				options := &websocket.DialOptions{Subprotocols: []string{way.subprotocol}, HTTPClient: &http.Client{Transport: transport}}
				ws, _, err := websocket.Dial(ctx, way.url, options) //nolint:bodyclose // the library owns the body
				if err != nil {
					return nil, err
				}
				assert.Equal(t, way.subprotocol, ws.Subprotocol())
				return websocket.NetConn(context.WithoutCancel(ctx), ws, websocket.MessageBinary), nil
			},
		})
		require.NoError(t, err)
		b.use(client)
		body := strings.Repeat("several frames ", 15000)
		b.send("q", body)
		assert.Equal(t, []string{body}, bodies(b.receive(b.receiver(&azservicebus.ReceiverOptions{ReceiveMode: azservicebus.ReceiveModeReceiveAndDelete}), 1)))
	}
}
