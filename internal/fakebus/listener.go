package fakebus

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
)

// tlsHandshakeRecord is the first byte that a TLS client sends.
const tlsHandshakeRecord = 0x16

// A Listener serves a namespace on one loopback port: AMQP, bare or over a
// WebSocket, and the admin API, each with or without TLS. Closing the namespace
// closes it.
//
// A fault applies once a client has shown its protocol, so even a refusing
// namespace completes the TCP and TLS handshakes.
type Listener struct {
	ns      *Namespace
	socket  net.Listener
	cert    tls.Certificate
	certPEM []byte
	conns   map[net.Conn]struct{} // those that are not the broker's; guarded by ns.mu
}

// Listen opens a port on 127.0.0.1. It cannot be used under testing/synctest.
func (ns *Namespace) Listen() (*Listener, error) {
	cert, certPEM, err := selfSign(ns.Host())
	if err != nil {
		return nil, err
	}
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	l := &Listener{ns: ns, socket: socket, cert: cert, certPEM: certPEM, conns: map[net.Conn]struct{}{}}

	ns.lock()
	defer ns.unlock()
	if ns.closed {
		l.close()
		return nil, errClosed
	}
	ns.listeners = append(ns.listeners, l)
	ns.workers.Go(l.acceptAll)
	return l, nil
}

// Addr returns the host and port.
func (l *Listener) Addr() string { return l.socket.Addr().String() }

// ConnectionString returns a connection string with the namespace's key, which
// makes an SDK speak AMQP without TLS. The Go admin client uses TLS regardless.
func (l *Listener) ConnectionString() string { return l.ConnectionStringWith(Manage) }

// ConnectionStringWith is like ConnectionString, but its key has only some rights.
func (l *Listener) ConnectionStringWith(rights Rights) string {
	return l.ns.keyConnectionString(l.Addr(), rights) + ";UseDevelopmentEmulator=true"
}

// CertPEM returns the certificate, which is its own root. It is valid for
// 127.0.0.1, localhost and the namespace's Host.
func (l *Listener) CertPEM() []byte { return bytes.Clone(l.certPEM) }

// TLSConfig returns a new client configuration that trusts the certificate.
func (l *Listener) TLSConfig() *tls.Config {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(l.certPEM)
	return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}
}

func (l *Listener) close() {
	_ = l.socket.Close()
	for nc := range l.conns {
		_ = nc.Close()
	}
}

// acceptAll runs without the mutex, as do the methods after it.
func (l *Listener) acceptAll() {
	for {
		nc, err := l.socket.Accept()
		if err != nil {
			return
		}
		l.ns.lock()
		if l.ns.closed {
			_ = nc.Close()
		} else {
			l.conns[nc] = struct{}{}
			l.ns.workers.Go(func() { l.serve(nc) })
		}
		l.ns.unlock()
	}
}

func (l *Listener) serve(socket net.Conn) {
	nc := sniffed{socket, bufio.NewReader(socket), socket}
	if nc.startsWith(tlsHandshakeRecord) {
		secure := tls.Server(nc, &tls.Config{Certificates: []tls.Certificate{l.cert}, MinVersion: tls.VersionTLS12})
		nc = sniffed{secure, bufio.NewReader(secure), socket}
	}
	if nc.startsWith('A') { // of "AMQP", and of no HTTP method
		l.ns.accept(nc)
	} else if upgraded := l.serveHTTP(nc); !upgraded {
		_ = nc.Close()
	}
	l.ns.lock()
	defer l.ns.unlock()
	delete(l.conns, socket)
}

// serveHTTP does without http.Server, which cannot be made to wait for its
// goroutines when a request is never answered.
func (l *Listener) serveHTTP(nc sniffed) (upgraded bool) {
	for {
		req, err := http.ReadRequest(nc.reader)
		if err != nil {
			return false
		}
		if strings.TrimSuffix(req.URL.Path, "/") == webSocketPath {
			return l.upgrade(nc, req)
		}
		resp, err := l.ns.serveAdmin(req)
		if errors.Is(err, errSilent) {
			_, _ = io.Copy(io.Discard, nc.reader)
		}
		if err != nil {
			return false
		}
		out := bufio.NewWriter(nc)
		if errors.Join(resp.Write(out), resp.Body.Close(), out.Flush()) != nil || req.Close {
			return false
		}
	}
}

// sniffed is a connection whose first bytes can be looked at.
type sniffed struct {
	net.Conn
	reader *bufio.Reader
	socket net.Conn
}

func (s sniffed) startsWith(b byte) bool {
	first, err := s.reader.Peek(1)
	return err == nil && first[0] == b
}

func (s sniffed) Read(p []byte) (int, error) { return s.reader.Read(p) }

// Close skips TLS's farewell, which could block.
func (s sniffed) Close() error { return s.socket.Close() }
