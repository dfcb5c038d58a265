package endpoint

import (
	"context"
	"crypto/tls"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
)

const (
	tlsPort   = "5671"
	plainPort = "5672"
)

// A Socket is a connection to a namespace, ready for AMQP. The library dials for the SDK because
// the SDK can neither tell that a connection has gone quiet nor close one without waiting on it.
type Socket struct {
	net.Conn
	raw    net.Conn // beneath TLS, whose own Close waits on the peer
	detach func() bool
	born   time.Time
	heard  atomic.Int64 // when bytes last came, in nanoseconds since born, plus one
	closed atomic.Bool
}

// Dial connects as the SDK would, honouring the same options. ctx bounds the dial; the socket
// is cut when life ends.
func (e *Endpoint) Dial(ctx, life context.Context) (*Socket, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(life, cancel)()
	if err := life.Err(); err != nil {
		return nil, err
	}
	conn, raw, err := e.connect(ctx)
	if err != nil {
		return nil, err
	}
	s := &Socket{Conn: conn, raw: raw, born: time.Now()}
	s.detach = context.AfterFunc(life, s.cut)
	return s, nil
}

func (e *Endpoint) connect(ctx context.Context) (conn, raw net.Conn, err error) {
	if webSocket := e.options.NewWebSocketConn; webSocket != nil {
		raw, err = webSocket(ctx, azservicebus.NewWebSocketConnArgs{Host: "wss://" + e.host + "/$servicebus/websocket"})
		return raw, raw, err
	}
	address, port := e.host, tlsPort
	if e.options.CustomEndpoint != "" {
		address = strings.TrimSuffix(e.options.CustomEndpoint, "/")
	}
	if e.plaintext() {
		port = plainPort
	}
	raw, err = new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(splitPort(address, port)))
	if err != nil || e.plaintext() {
		return raw, raw, err
	}
	config := e.options.TLSConfig.Clone()
	if config == nil {
		config = &tls.Config{}
	}
	if config.ServerName == "" {
		config.ServerName, _ = splitPort(e.host, "")
	}
	secured := tls.Client(raw, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, nil, err
	}
	return secured, raw, nil
}

func (e *Endpoint) plaintext() bool { return e.secret != nil && e.secret.emulator }

func splitPort(address, fallback string) (host, port string) {
	if host, port, err := net.SplitHostPort(address); err == nil {
		return host, port
	}
	return strings.Trim(address, "[]"), fallback
}

func (s *Socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 {
		s.heard.Store(int64(time.Since(s.born)) + 1)
	}
	if err != nil { // go-amqp never reads again after an error
		s.closed.Store(true)
	}
	return n, err
}

// Close cuts the connection without waiting for the peer.
func (s *Socket) Close() error {
	if s.detach() {
		s.cut()
	}
	return nil
}

func (s *Socket) cut() {
	s.closed.Store(true)
	_ = s.raw.SetDeadline(time.Now()) // a WebSocket's Close may wait on the peer
	_ = s.raw.Close()
}

// Closed reports whether the connection has ended, from either side.
func (s *Socket) Closed() bool { return s.closed.Load() }

// Quiet tells how long ago the peer last sent anything, and whether it ever has.
func (s *Socket) Quiet() (since time.Duration, ever bool) {
	heard := s.heard.Load()
	return time.Since(s.born) - time.Duration(heard), heard > 0
}
