//go:build unix && !darwin

package main_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestEmptyPeeksHideNoDeadLetterFromAListing(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 2)
	w.buryAll()
	w.secondary.SetManners(fakebus.Manners{EmptyPeeks: 2})
	assert.Contains(t, w.run(0, "dead-letters").stdout.String(), "orders")
}

func TestEmptyPeeksDoNotEndADrain(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 20)
	w.secondary.SetManners(fakebus.Manners{EmptyPeeks: 3, StaleCounts: true})
	w.run(0, "syphon", "--until-empty", "--max-rate", "40")
	assert.Zero(t, w.secondary.Depth(queue0))
}

func TestEmptyPeeksHideNoAgeFromTheStatus(t *testing.T) {
	w := newWorld(t)
	w.park(queue0, "orders", 2)
	w.secondary.SetManners(fakebus.Manners{EmptyPeeks: 2})
	assert.Contains(t, w.run(0, "status", "--json").stdout.String(), `"oldest"`)
}
