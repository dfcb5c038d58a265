package sending

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/coder/websocket"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// useEveryConnection takes a message through both pools, a probe, the syphon's reader and the
// application's client.
func useEveryConnection(r *rig.Rig, connect func(*fakebus.Namespace, *fakebus.Listener) *pairedns.Factory) {
	listen := func(ns *fakebus.Namespace) *pairedns.Factory {
		listener, err := ns.Listen()
		require.NoError(r, err)
		return connect(ns, listener)
	}
	primary, ctx := listen(r.Primary), r.Within(30*time.Second)
	s := r.PairWith(primary, rig.Options{Secondary: listen(r.Secondary), EnableSyphon: true, BacklogQueueCount: 1, PingPrimaryInterval: 20 * time.Millisecond})
	r.Primary.Break("orders", rig.Fault{Error: rig.Disabled.Error, OnSend: true, Times: 2})
	large := make([]byte, 200_000)
	require.NoError(r, s.Send(ctx, "orders", &rig.Message{Body: large}))
	receiver, err := primary.Client().NewReceiverForQueue("orders", nil)
	require.NoError(r, err)
	received, err := receiver.ReceiveMessages(ctx, 1, nil)
	require.NoError(r, err)
	require.Equal(r, large, received[0].Body)
	require.Positive(r, r.Primary.Counts("orders").Pings)
	require.NoError(r, s.Close(ctx))
}

func TestAWebSocketThatEndsWithItsDialsContextWorksOnEveryConnection(t *testing.T) {
	r := rig.New(t, nil, nil)
	useEveryConnection(r, func(ns *fakebus.Namespace, listener *fakebus.Listener) *pairedns.Factory {
		return dialling(r, ns, func(ctx context.Context) (net.Conn, error) {
			conn, _, err := websocket.Dial(ctx, listener.WebSocketURL(), &websocket.DialOptions{Subprotocols: []string{"amqp"}}) //nolint:bodyclose // the library closes it
			if err != nil {
				return nil, err
			}
			return websocket.NetConn(ctx, conn, websocket.MessageBinary), nil
		})
	})
}

func TestAConnectionStringsPortServesWebSocketsToo(t *testing.T) {
	r := rig.New(t, nil, nil)
	useEveryConnection(r, func(_ *fakebus.Namespace, listener *fakebus.Listener) *pairedns.Factory {
		return r.Own(pairedns.NewFactoryFromConnectionString(listener.ConnectionString()+";TransportType=AmqpWebSockets", nil))
	})
}

// A tunnel is an HTTP proxy that knows the fakes' names.
type tunnel struct {
	addresses sync.Map
	opened    atomic.Int32
}

func (p *tunnel) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	address, known := p.addresses.Load(request.Host)
	if !known || request.Method != http.MethodConnect {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	server, err := new(net.Dialer).DialContext(request.Context(), "tcp", address.(string))
	if err != nil {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	defer server.Close()
	client, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	p.opened.Add(1)
	_, _ = io.WriteString(client, "HTTP/1.1 200 OK\r\n\r\n")
	go func() {
		defer client.Close()
		_, _ = io.Copy(client, server)
	}()
	_, _ = io.Copy(server, client)
}

func TestTransportTypeAmqpWebSocketsGoesThroughTheEnvironmentsProxy(t *testing.T) {
	const alone = "PAIREDNS_TEST_ALONE"
	if os.Getenv(alone) == "" { // net/http reads the proxy's variables once in a process
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), alone+"=1")
		output, err := child.CombinedOutput()
		require.NoError(t, err, "%s", output)
		return
	}
	var proxy tunnel
	server := httptest.NewServer(&proxy)
	defer server.Close()
	for name, value := range map[string]string{"HTTPS_PROXY": server.URL, "NO_PROXY": ""} {
		t.Setenv(name, value)
		t.Setenv(strings.ToLower(name), value)
	}
	r := rig.New(t, nil, nil)
	useEveryConnection(r, func(ns *fakebus.Namespace, listener *fakebus.Listener) *pairedns.Factory {
		proxy.addresses.Store(ns.Host()+":443", listener.Addr())
		return r.Own(pairedns.NewFactoryFromConnectionString(ns.KeyConnectionString()+";TransportType=AmqpWebSockets", &pairedns.FactoryOptions{
			Client: &azservicebus.ClientOptions{TLSConfig: listener.TLSConfig()}, Admin: ns.AdminOptions(),
		}))
	})
	require.GreaterOrEqual(t, int(proxy.opened.Load()), 5)
}
