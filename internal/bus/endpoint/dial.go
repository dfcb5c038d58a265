package endpoint

import (
	"cmp"
	"context"
	"crypto/tls"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/coder/websocket"
)

const (
	tlsPort       = "5671"
	plainPort     = "5672"
	webSocketPath = "/$servicebus/websocket"
	// lateDial is how long a dial goes on once nobody waits for it: time for a resolver to
	// give up on several name servers.
	lateDial = time.Minute
)

// Dial connects as the SDK would, honouring the same options. ctx bounds the wait; the socket
// is cut when life ends.
func (e *Endpoint) Dial(ctx, life context.Context) (*Socket, error) {
	if err := cmp.Or(life.Err(), ctx.Err()); err != nil {
		return nil, err
	}
	// An application's WebSocket may end with the context of its dial, so this one lasts as long as the socket.
	lasting, end := context.WithCancel(context.WithoutCancel(ctx))
	var s *Socket
	var err error
	dialled, left := make(chan struct{}), make(chan struct{})
	if !e.spawn(func() {
		begun, stop := time.Now(), context.AfterFunc(e.life, end)
		s, err = e.connect(lasting)
		if stop(); err == nil {
			e.dialTime.Store(int64(time.Since(begun)))
			s.end = end
		}
		select {
		case dialled <- struct{}{}:
		case <-left:
			if err == nil {
				s.cut()
			}
			end()
		}
	}) {
		end()
		return nil, net.ErrClosed
	}
	select {
	case <-dialled:
		if err != nil {
			end()
			return nil, err
		}
		s.detach = context.AfterFunc(life, s.cut)
		return s, nil
	case <-ctx.Done():
	case <-life.Done():
	}
	close(left)
	e.leaveDial(lasting, end)
	return nil, cmp.Or(life.Err(), ctx.Err())
}

// leaveDial lets one abandoned dial at a time go on. From outside, a slow dial looks like a silent
// host: only its end tells them apart.
func (e *Endpoint) leaveDial(dial context.Context, end context.CancelFunc) {
	if !e.lateDial.CompareAndSwap(false, true) {
		end()
		return
	}
	limit := time.AfterFunc(lateDial, end)
	context.AfterFunc(dial, func() {
		limit.Stop()
		e.lateDial.Store(false)
	})
}

// DialTime is how long the last dial that worked took, even if nobody had waited for it. A timeout
// that covers a dial should allow this much more.
func (e *Endpoint) DialTime() time.Duration { return time.Duration(e.dialTime.Load()) }

func (e *Endpoint) connect(ctx context.Context) (*Socket, error) {
	address := cmp.Or(strings.TrimSuffix(e.options.CustomEndpoint, "/"), e.host)
	switch {
	case e.options.NewWebSocketConn != nil:
		conn, err := e.options.NewWebSocketConn(ctx, azservicebus.NewWebSocketConnArgs{Host: "wss://" + e.host + webSocketPath})
		return &Socket{Conn: conn, drop: func() error {
			_ = conn.SetDeadline(time.Now()) // its Close may wait on the peer
			return conn.Close()
		}}, err
	case e.secret != nil && e.secret.webSockets:
		return e.connectWebSocket(ctx, address)
	}
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(splitPort(address, usualPort(e.plaintext()))))
	if err != nil {
		return nil, err
	}
	if e.plaintext() {
		return &Socket{Conn: raw, drop: raw.Close}, nil
	}
	secured := tls.Client(raw, e.tlsConfig())
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, err
	}
	return &Socket{Conn: secured, drop: raw.Close}, nil
}

func (e *Endpoint) connectWebSocket(ctx context.Context, address string) (*Socket, error) {
	scheme, transport := "ws://", &http.Transport{}
	defer transport.CloseIdleConnections()
	if !e.plaintext() {
		scheme, transport.Proxy, transport.TLSClientConfig = "wss://", http.ProxyFromEnvironment, e.options.TLSConfig.Clone()
		if e.options.CustomEndpoint != "" { // otherwise net/http names the host, and an https proxy too
			transport.TLSClientConfig = e.tlsConfig()
		}
	}
	conn, _, err := websocket.Dial(ctx, scheme+address+webSocketPath, &websocket.DialOptions{ //nolint:bodyclose // the library closes it
		Subprotocols: []string{"amqp"}, Host: e.host, HTTPClient: &http.Client{Transport: transport},
	})
	if err != nil {
		return nil, err
	}
	return &Socket{Conn: websocket.NetConn(ctx, conn, websocket.MessageBinary), drop: conn.CloseNow}, nil
}

func (e *Endpoint) tlsConfig() *tls.Config {
	config := cmp.Or(e.options.TLSConfig.Clone(), &tls.Config{})
	if config.ServerName == "" {
		config.ServerName, _ = splitPort(e.host, "")
	}
	return config
}

func (e *Endpoint) plaintext() bool { return e.secret != nil && e.secret.emulator }

func usualPort(plaintext bool) string {
	if plaintext {
		return plainPort
	}
	return tlsPort
}

func splitPort(address, fallback string) (host, port string) {
	if host, port, err := net.SplitHostPort(address); err == nil {
		return host, port
	}
	return strings.Trim(address, "[]"), fallback
}
