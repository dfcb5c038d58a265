package endpoint

import "sync"

// Connections tells of the AMQP connections that a namespace has accepted from this process, which
// is how work that has failed learns that the namespace is back. The zero value has seen none.
type Connections struct {
	mu     sync.Mutex
	opened bool
	next   chan struct{} // nil while nobody waits
}

// NoteOpened takes in a connection whose handshake has ended.
func (c *Connections) NoteOpened() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next != nil {
		close(c.next)
	}
	c.opened, c.next = true, nil
}

// Any reports whether there has been one.
func (c *Connections) Any() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.opened
}

// Next returns a channel that is closed by the next one.
func (c *Connections) Next() <-chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.next == nil {
		c.next = make(chan struct{})
	}
	return c.next
}
