package rig

import (
	"time"

	"github.com/stretchr/testify/require"
)

// RequireThrottledFor checks that a call takes the time that the service named, and up to half as much again.
func (r *Rig) RequireThrottledFor(named time.Duration, call func()) {
	r.Helper()
	took := Took(call)
	require.GreaterOrEqual(r, took, named)
	require.Less(r, took, named+named/2)
}
