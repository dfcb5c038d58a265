package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
)

const (
	// readAhead lets the secondary be read a little faster than the primary is sent to, so that
	// credit which no message came for does not slow a drain.
	readAhead = 1.1
	// managementRate is the credits a second that peeks and recalls may take of a secondary that counts
	// them. A deferred message needs one of each, so this keeps up with the default rate.
	managementRate = 700
)

// readRate is the messages a second that may be received while the secondary has room. A low MaxRate
// spares the primary. It need not slow the way past a dead destination's messages.
func (c *Config) readRate() float64 { return readAhead * float64(max(c.MaxRate, capacity.DefaultRate)) }

// newFlows returns the syphon's draw on the primary, and on the secondary.
func (c *Config) newFlows() (sends, reads *capacity.Flow) {
	sending := capacity.Syphoning
	sending.Most = float64(c.MaxRate)
	// A receive takes one credit, and leaves about one to whoever parks. It needs no gentle start, as no
	// more is locked than will soon be sent.
	reading := capacity.Syphoning
	reading.Cost, reading.First, reading.Needed = capacity.MessageCost/readAhead, c.readRate(), c.readRate()
	return c.PrimaryCapacity.NewFlow(sending), c.SecondaryCapacity.NewFlow(reading)
}

// spendOnManagement pays for so many messages that are peeked at or recalled.
func (m *Machine) spendOnManagement(messages int) {
	const mostCost = 1.25 // in receives, so that a MaxRate beyond any credits is not held to managementRate
	m.reads.Spend(m.now, float64(messages)*min(m.readRate()/managementRate, mostCost))
}

// rateLimit is the messages a second up to which the syphon may rise now. It may be infinite.
func (m *Machine) rateLimit() float64 {
	return min(m.sends.Limit(m.now), m.reads.Limit(m.now)/readAhead)
}

// noteLive tells both flows how much of an accepted batch is live traffic: messages with an order to
// keep, which were parked while their entity was taking others. If they counted against the default, an
// entity that is sent more than that would never leave the backlog.
func (m *Machine) noteLive(acceptingSince time.Time, batch []*Message) {
	live := 0
	for _, msg := range batch {
		if msg.Key != "" && msg.Enqueued.After(acceptingSince) {
			live++
		}
	}
	m.sends.NoteLive(live)
	m.reads.NoteLive(live)
}
