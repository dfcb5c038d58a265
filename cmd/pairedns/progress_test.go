//go:build unix && !darwin

package main_test

import (
	"io"
	"regexp"
	"sync"
	"testing"

	"github.com/creack/pty"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// onTerminal starts a command whose stderr is a terminal, and collects what that is sent.
func (w *world) onTerminal(command string, arguments ...string) *process {
	return w.typing("", command, arguments...)
}

// typing is onTerminal with the terminal as stdin too, and some keys pressed, unless there are none.
func (w *world) typing(keys, command string, arguments ...string) *process {
	screen, terminal, err := pty.Open()
	if err != nil {
		w.Skipf("this machine gives no terminal: %v", err)
	}
	defer terminal.Close()
	var reading sync.WaitGroup
	w.Cleanup(func() { // after the process has ended, which ends the copy
		reading.Wait()
		require.NoError(w, screen.Close())
	})
	if keys != "" {
		w.stdin = terminal
		_, err := screen.WriteString(keys)
		require.NoError(w, err)
	}
	p := w.startOn(terminal, command, arguments...)
	reading.Go(func() { _, _ = io.Copy(&p.stderr, screen) })
	return p
}

func TestUntilEmptyDrawsABarOnATerminal(t *testing.T) {
	for name, c := range map[string]struct {
		canMeasure bool
		bar        string
	}{
		"of the total":              {true, `\rwaiting +60% .*\(3/5\)`},
		"without Manage, of counts": {false, `\r.*waiting .*\(3/-\)`},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			w.secondary.DenyManage(!c.canMeasure)
			w.primary.CreateQueue("invoices", nil)
			w.primary.Break("invoices", disabled)
			w.park(queue0, "orders", 3)
			w.park(queue1, "invoices", 2)

			p := w.onTerminal("syphon", "--until-empty", "--skip-provisioning", "--ping-interval=50ms")
			bar := regexp.MustCompile(c.bar)
			w.await(c.bar, func() bool { return bar.MatchString(p.stderr.String()) })
			w.primary.Mend("invoices")
			assert.Equal(t, "Delivered 5 messages; 0 dead-lettered.\n", p.exits(0).stdout.String())
		})
	}
}
