package fakebus

import (
	"strings"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// SASL outcomes.
const (
	saslOK     = 0
	saslDenied = 1
)

func (c *conn) onHeader(header string) {
	switch header {
	case frame.HeaderSASL:
		c.state = awaitingSASL
		c.sendEncoded([]byte(header))
		mechanisms := frame.Array(frame.Symbol("MSSBCBS"), frame.Symbol("PLAIN"), frame.Symbol("ANONYMOUS"))
		c.send(frame.Frame{Code: frame.CodeSASLMechanisms, Fields: frame.Fields{mechanisms}})
	case frame.HeaderAMQP:
		c.state = awaitingOpen
		c.sendEncoded([]byte(header))
	default:
		c.sendEncoded([]byte(frame.HeaderSASL))
		c.close(nil)
	}
}

func (c *conn) onSASLInit(init frame.Fields) {
	var outcome uint8 = saslDenied
	switch mechanism, response := frame.Text(init.At(0)), frame.Text(init.At(1)); mechanism {
	case "ANONYMOUS", "MSSBCBS":
		outcome = saslOK
	case "PLAIN":
		if !c.ns.denyAuth && strings.HasSuffix(response, "\x00"+rootKeyName+"\x00"+c.ns.keyFor(Manage)) {
			outcome = saslOK
			c.hadToken = true
			c.claims[""] = claim{Manage, c.ns.now.Add(longLife)}
		}
	}
	c.send(frame.Frame{Code: frame.CodeSASLOutcome, Fields: frame.Fields{frame.Ubyte(outcome)}})
	c.state = awaitingHeader
	if outcome != saslOK {
		c.close(nil)
	}
}

func (c *conn) onOpen(open frame.Open) {
	c.state, c.openedAt = opened, c.ns.now
	c.ns.clock.set(&c.alarm, c.openedAt.Add(tokenWait), c)
	c.maxOutFrame = int(max(min(open.MaxFrameSize, maxFrameSize), minFrameSize))
	c.send(frame.Frame{Code: frame.CodeOpen, Fields: frame.Open{ContainerID: c.ns.name, MaxFrameSize: maxFrameSize}.Fields()})
	// The open goes first, or a keep-alive could overtake it.
	c.flush()
	c.outbox.setKeepAlive(open.IdleTimeout / 2)
	if len(c.ns.conns) > maxConnections {
		c.close(tooManyConnections())
	}
}
