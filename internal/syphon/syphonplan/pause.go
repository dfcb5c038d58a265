package syphonplan

import (
	"time"

	"github.com/pairedns/pairedns/internal/bus/capacity"
)

// A pause is a pipeline's wait after one of its sends was throttled. The other pipelines go on.
//
// It lasts as long as the service asked, unless other calls show sooner that the credits are back. Credits
// cannot be saved up, so a busy ordered entity that lost two seconds each time would never catch up. Only
// the first pause since the pipeline's last success can end early, in case the trouble is the entity's own.
type pause struct {
	until    time.Time
	checkAt  time.Time // when to look whether it can end early; zero if it cannot
	riskAt   time.Time // when to try without a sign that the credits are back; zero for never
	repeated bool      // the next will not be the first
}

const (
	// creditPause is what the service asks for when it is out of credits. A longer pause has another cause.
	creditPause = 2 * time.Second
	// briefSpell is how long the credits stay out when a quarter more were asked for than there are.
	briefSpell = 200 * time.Millisecond
)

// begin starts a pause. If the messages keep an order, their entity's new ones may all be parked behind
// them, so that no other send can show the credits to be back. They are then tried after a briefSpell.
func (p *pause) begin(now time.Time, asked time.Duration, ordered bool) {
	next := pause{until: now.Add(asked), repeated: true}
	if !p.repeated {
		next.checkAt = now.Add(capacity.Tick)
		if ordered && asked <= creditPause {
			next.riskAt = now.Add(briefSpell)
		}
	}
	*p = next
}

func (m *Machine) endPauseIfRefilled(pl *pipeline) {
	p := &pl.pause
	worthRisking := !p.riskAt.IsZero() && m.passed(p.riskAt)
	switch {
	case p.checkAt.IsZero(), !m.passed(p.checkAt):
	case m.passed(p.until), m.PrimaryCapacity.Refilled(), worthRisking && !m.PrimaryCapacity.Premium():
		p.until, p.checkAt = m.now, time.Time{}
	default:
		p.checkAt = m.now.Add(capacity.Tick)
	}
}
