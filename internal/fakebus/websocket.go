package fakebus

import (
	"bufio"
	"context"
	"net"
	"net/http"

	"github.com/coder/websocket"
)

// webSocketPath is served with a slash at its end too, which Microsoft's Python SDK adds.
const webSocketPath = "/$servicebus/websocket"

// subprotocols are AMQP's name in the standard, and the one of its draft that the Python SDK asks for.
var subprotocols = []string{"amqp", "AMQPWSB10"}

// WebSocketURL returns where the port serves AMQP over a WebSocket without TLS,
// with the subprotocol "amqp". With wss in place of ws it does so with TLS.
func (l *Listener) WebSocketURL() string { return "ws://" + l.Addr() + webSocketPath }

// upgrade runs without the mutex. It reports whether the broker has taken the connection over.
func (l *Listener) upgrade(nc sniffed, req *http.Request) bool {
	ws, err := websocket.Accept(&upgrader{nc, http.Header{}}, req, &websocket.AcceptOptions{Subprotocols: subprotocols})
	if err != nil {
		return false
	}
	if ws.Subprotocol() != "" && l.ns.accept(webSocketConn{websocket.NetConn(context.Background(), ws, websocket.MessageBinary), ws, nc}) {
		return true
	}
	_ = ws.CloseNow()
	return false
}

// An upgrader is as much of an HTTP server as a WebSocket's handshake needs.
type upgrader struct {
	nc     sniffed
	header http.Header
}

func (u *upgrader) Header() http.Header { return u.header }

func (u *upgrader) WriteHeader(status int) {
	resp := http.Response{ProtoMajor: 1, ProtoMinor: 1, StatusCode: status, Header: u.header}
	_ = resp.Write(u.nc) // a broken connection shows at the next read
}

// Write drops the text of a refusal, since its header has announced no body.
func (u *upgrader) Write(p []byte) (int, error) { return len(p), nil }

func (u *upgrader) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	return u.nc, bufio.NewReadWriter(bufio.NewReader(u.nc), bufio.NewWriter(u.nc)), nil
}

type webSocketConn struct {
	net.Conn
	ws     *websocket.Conn
	socket net.Conn
}

func (c webSocketConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if err != nil {
		_ = c.ws.CloseNow()
	}
	return n, err
}

// Close skips the WebSocket's farewell, which could block.
func (c webSocketConn) Close() error { return c.socket.Close() }
