// Package gate counts the users of something, so that it can be closed once they have left.
package gate

import "sync"

// A Gate admits users until it is shut. shut is closed exactly when cause is set, and empty once users
// is zero too. From then on users cannot rise.
type Gate struct {
	shut, empty chan struct{}

	mu    sync.Mutex
	users int
	cause error
}

// New returns an open gate.
func New() *Gate { return &Gate{shut: make(chan struct{}), empty: make(chan struct{})} }

// Enter admits a user, who must Leave, or returns why the gate is shut.
func (g *Gate) Enter() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.cause == nil {
		g.users++
	}
	return g.cause
}

// Leave undoes one successful Enter.
func (g *Gate) Leave() {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.users--; g.users == 0 && g.cause != nil {
		close(g.empty)
	}
}

// Shut turns new users away with cause, and reports whether the gate was open.
func (g *Gate) Shut(cause error) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.cause != nil {
		return false
	}
	g.cause = cause
	close(g.shut)
	if g.users == 0 {
		close(g.empty)
	}
	return true
}

// Err is nil while the gate is open, and then the cause that shut it.
func (g *Gate) Err() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.cause
}

// Done is closed when the gate is shut.
func (g *Gate) Done() <-chan struct{} { return g.shut }

// Empty is closed when the gate is shut and the last user has left.
func (g *Gate) Empty() <-chan struct{} { return g.empty }
