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
	repeated bool      // the next will not be the first
}

func (p *pause) begin(now time.Time, asked time.Duration) {
	next := pause{until: now.Add(asked), repeated: true}
	if !p.repeated {
		next.checkAt = now.Add(capacity.Tick)
	}
	*p = next
}

func (m *Machine) endPauseIfRefilled(pl *pipeline) {
	switch p := &pl.pause; {
	case p.checkAt.IsZero(), !m.passed(p.checkAt):
	case m.passed(p.until), m.PrimaryCapacity.Refilled():
		p.until, p.checkAt = m.now, time.Time{}
	default:
		p.checkAt = m.now.Add(capacity.Tick)
	}
}
