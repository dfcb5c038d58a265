package fakebus_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pairedns/pairedns/internal/fakebus"
)

func TestAPeekCanLagASend(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.ns.SetManners(fakebus.Manners{PeekLag: 2 * time.Second})
		b.send("q", "a")
		time.Sleep(time.Second)
		b.send("q", "b")
		assert.Empty(b, b.peek(0))
		time.Sleep(time.Second)
		assert.Equal(b, []string{"a"}, b.peek(0))
	})
}

func TestAPeekCanComeBackEmptyOrNotFound(t *testing.T) {
	run(t, nil, func(b *bench) {
		b.send("q", "a")
		ask := b.node(b.session(), "q/$management")
		answers := func(m fakebus.Manners, from int64, count int) (got []any) {
			b.ns.SetManners(m)
			for range count {
				reply := ask(map[string]any{"operation": "com.microsoft:peek-message"},
					map[string]any{"from-sequence-number": from, "message-count": int32(1)}).ApplicationProperties
				if condition, failed := reply["errorCondition"]; failed {
					assert.EqualValues(b, 404, reply["statusCode"])
					got = append(got, condition)
				} else {
					got = append(got, int(reply["statusCode"].(int32)))
				}
			}
			return got
		}
		assert.EqualValues(b, []any{204, 200}, answers(fakebus.Manners{EmptyPeeks: 1}, 0, 2))
		assert.EqualValues(b, "amqp:not-found", answers(fakebus.Manners{NotFoundPeeks: 1}, 0, 1)[0])
		assert.EqualValues(b, "com.microsoft:message-not-found", answers(fakebus.Manners{EmptyPeekGives404: true}, 2, 1)[0])

		byChance := fakebus.Manners{EmptyPeekRate: 0.5, PeekSeed: 7}
		first := answers(byChance, 0, 20)
		assert.Subset(b, first, []any{200, 204})
		assert.Equal(b, first, answers(byChance, 0, 20))
	})
}
