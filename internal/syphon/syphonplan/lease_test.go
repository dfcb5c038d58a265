package syphonplan

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

func TestALeaseThatBreaksBeforeARenewalsAnswerIsReadIsAskedForAgainAtOnce(t *testing.T) {
	w := newWorld(t, 1)
	w.start()
	w.run(0, nil) // it has asked, and the answer is on its way
	asked := 0
	w.trace = func(_ *process, action Action) {
		if _, is := action.(KeepLease); is {
			asked++
		}
	}
	w.processes[0].step(LeaseBroken{})
	w.run(time.Second, nil)
	require.Equal(t, 1, asked)
}
