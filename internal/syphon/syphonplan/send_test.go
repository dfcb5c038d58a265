package syphonplan

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/format/alias"
)

func TestAnExpiredMessageStaysWhileAnOlderOneOfItsKeyIsNotHome(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	older := Label{Label: alias.Label{Key: "a", Sequence: 1}}
	for name, arrange := range map[string]func(*pipeline){
		"":                       func(*pipeline) {},
		"it is being sent":       func(l *pipeline) { l.sendingKeys["a"] = true },
		"another has it locked":  func(l *pipeline) { l.awaited.replace(now, only(1), 1) },
		"it waits for next pass": func(l *pipeline) { r, _ := l.failures.note(now, &older, false); l.failures.block(r) },
	} {
		m := New(Config{Queues: []string{"q"}, MaxBytes: 1 << 20, PrimaryCapacity: capacity.New(), SecondaryCapacity: capacity.New()})
		m.now, m.queues[0].accountedTo = now, 2
		expired := &Message{Label: Label{Label: alias.Label{Key: "a", Sequence: 2, Enqueued: now.Add(-time.Hour)}, Entity: "orders"}, TTL: time.Minute}
		m.admit(m.queues[0], []*Message{expired}, false)
		arrange(expired.pipeline)
		m.dropExpired(expired.pipeline)
		require.Equal(t, name == "", expired.Reason == ReasonExpired, name)
	}
}
