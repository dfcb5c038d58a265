package spoolplan

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/spool"
)

// A model is a spool whose transfers end at once, as answer says.
type model struct {
	*Plan
	now    time.Time
	lanes  []spool.Lane
	answer func(*Transfer) Outcome
	taken  [2]int // messages, by side
	log    []*Transfer

	recoveredAt time.Time
}

func newModel(messages int64, entities ...string) *model {
	m := &model{now: time.Unix(1, 0), answer: bySide(Accepted, Accepted)}
	m.seed(1)
	for _, entity := range entities {
		m.lanes = append(m.lanes, spool.Lane{LaneID: spool.LaneID{Entity: entity}, Name: entity, Messages: messages, Bytes: 100 * messages})
	}
	return m
}

func (m *model) seed(seed uint64) {
	m.Plan = New(Config{
		Flows:  [2]*capacity.Flow{capacity.New().NewFlow(capacity.Forwarding), capacity.New().NewFlow(capacity.Forwarding)},
		Random: rand.New(rand.NewPCG(seed, 0)).Float64, RecoveredAt: func(string) time.Time { return m.recoveredAt },
	})
}

func bySide(primary, secondary Outcome) func(*Transfer) Outcome {
	return func(t *Transfer) Outcome { return [2]Outcome{primary, secondary}[t.To] }
}

func (m *model) run(d time.Duration) {
	for end := m.now.Add(d); m.now.Before(end); {
		begin, wait := m.Next(m.now, m.lanes)
		if len(begin) > 0 {
			wait = time.Millisecond
		}
		m.now = m.now.Add(wait)
		for _, t := range begin {
			m.end(t)
		}
	}
}

func (m *model) end(t *Transfer) {
	result, emptied := Result{Outcome: m.answer(t), Count: t.Count}, false
	switch result.Outcome {
	case Throttled:
		result.Pause = 2 * time.Second
		m.Flows[t.To].NoteThrottled(m.now, t.Lane.Name, result.Pause)
	case Accepted:
		m.Flows[t.To].NoteSent(m.now, t.Lane.Name)
	}
	if result.Outcome == Accepted && t.Kind == Send {
		i := slices.IndexFunc(m.lanes, func(l spool.Lane) bool { return l.LaneID == t.Lane.LaneID })
		lane := &m.lanes[i]
		lane.Messages -= int64(t.Count)
		lane.Bytes = 100 * lane.Messages
		lane.Queue = [2]string{"", "backlog"}[t.To]
		m.taken[t.To] += t.Count
		m.log = append(m.log, t)
		if lane.Messages == 0 {
			emptied, m.lanes = true, slices.Delete(m.lanes, i, i+1)
		}
	}
	m.Done(m.now, t, result, emptied)
}

func TestThePaceStartsLowRisesAndSettlesLowerWhenTheNamespaceIsBusy(t *testing.T) {
	m := newModel(1e6, "orders")
	inASecond := func() float64 {
		before := m.taken[Primary]
		m.run(time.Second)
		return float64(m.taken[Primary] - before)
	}
	require.InDelta(t, capacity.Forwarding.First, inASecond(), 3)
	m.run(35 * time.Second)
	require.InDelta(t, capacity.DefaultRate, inASecond(), 20)

	m.answer = bySide(Throttled, Accepted)
	m.run(time.Second)
	m.answer = bySide(Accepted, Accepted)
	require.Zero(t, inASecond())
	m.run(2 * time.Second)
	require.InDelta(t, 0.93*capacity.DefaultRate, inASecond(), 15)
	require.Zero(t, m.taken[Secondary])
}

func TestWhenBothComeBackTogetherEverythingGoesToThePrimary(t *testing.T) {
	for outage := time.Second; outage < time.Minute; outage += 700 * time.Millisecond {
		m := newModel(10, "orders")
		m.answer = bySide(Unreachable, Unreachable)
		m.run(outage)
		require.True(t, m.Offline())
		m.answer = bySide(Accepted, Accepted)
		m.run(longestProbePause + time.Second)
		require.Equal(t, [2]int{10, 0}, m.taken, outage)
	}
}

func TestALaneThatHasBegunToParkGoesOnParking(t *testing.T) {
	m := newModel(500, "orders")
	m.answer = bySide(Failed, Accepted)
	m.run(3 * time.Second)
	require.Positive(t, m.taken[Secondary])
	m.answer = bySide(Accepted, Accepted)
	m.run(time.Minute)
	require.Equal(t, [2]int{0, 500}, m.taken)
}

func TestALaneOvertakesParkedMessagesOnlyAfterWaitingForTheSecondary(t *testing.T) {
	for _, secondary := range []Outcome{Unreachable, Failed} {
		m := newModel(1, "orders")
		m.answer = func(t *Transfer) Outcome {
			if t.To == Secondary {
				return secondary
			} else if t.Overtake || t.Kind != Send {
				return Accepted
			}
			return Behind
		}
		m.run(orderGrace - time.Second)
		require.Empty(t, m.log)
		m.run(longestProbePause + 2*time.Second)
		require.Equal(t, [2]int{1, 0}, m.taken)
	}
}

func TestTheWaitForTheSecondaryCountsOnlyWhileThePrimaryIsUp(t *testing.T) {
	m := newModel(1, "orders")
	m.lanes[0].Queue = "backlog"
	m.answer = bySide(Unreachable, Unreachable)
	m.run(orderGrace - time.Second)
	m.answer = bySide(Accepted, Unreachable)
	m.run(orderGrace / 2)
	m.answer = bySide(Accepted, Accepted)
	m.run(orderGrace)
	require.Equal(t, [2]int{0, 1}, m.taken)
}

func TestTheWaitForTheSecondaryBeginsAgainWhenTheEntityFailsOnThePrimary(t *testing.T) {
	m := newModel(1, "orders")
	m.lanes[0].Queue = "backlog"
	m.answer = bySide(Accepted, Failed)
	m.run(orderGrace / 2)
	m.answer = bySide(Failed, Failed)
	m.run(orderGrace * 3 / 4)
	m.answer = bySide(Accepted, Failed)
	m.run(orderGrace / 2)
	m.answer = bySide(Accepted, Accepted)
	m.run(orderGrace)
	require.Equal(t, [2]int{0, 1}, m.taken)
}

func TestALaneThatLearnsLateOfParkedMessagesTriesTheSecondaryBeforeItPassesThem(t *testing.T) {
	for seed := range uint64(200) {
		m := newModel(1, "orders")
		m.seed(seed)
		m.answer = bySide(Failed, Failed)
		m.run(2 * time.Minute)
		secondary := Failed
		m.answer = func(t *Transfer) Outcome {
			if t.To == Secondary {
				return secondary
			} else if t.Overtake || t.Kind != Send {
				return Accepted
			}
			return Behind
		}
		m.run(orderGrace / 2)
		secondary = Accepted
		m.run(time.Minute)
		require.Equal(t, [2]int{0, 1}, m.taken, seed)
	}
}

func TestManyFailingEntitiesLeaveRoomForOneThatWorks(t *testing.T) {
	var entities []string
	for i := range 200 {
		entities = append(entities, fmt.Sprint("dead", i))
	}
	m := newModel(20, append(entities, "orders")...)
	m.answer = func(t *Transfer) Outcome {
		if t.Lane.Name == "orders" || t.Kind == Probe {
			return Accepted
		}
		return Failed
	}
	m.run(15 * time.Second)
	require.Equal(t, 20, m.taken[Primary])
}

func TestMessagesThatOnlyFollowDoNotWaitForThePace(t *testing.T) {
	m := newModel(1000, "orders")
	m.run(time.Second)
	m.Followed(m.lanes[0].LaneID, 900)
	m.run(time.Second)
	require.Greater(t, m.taken[Primary], 900)
}

func TestALaneGoesAtOnceWhenItsEntityIsFoundToHaveRecovered(t *testing.T) {
	m := newModel(1, "orders")
	m.recoveredAt = m.now // before the lane's failures, so it ends none of them
	tries := 0
	m.answer = func(t *Transfer) Outcome {
		if t.To == Secondary {
			return Unreachable
		}
		tries++
		return Failed
	}
	m.run(2 * time.Minute)
	require.Less(t, tries, 15)
	for before := tries; tries == before; {
		m.run(recheck)
	}
	m.answer, m.recoveredAt = bySide(Accepted, Unreachable), m.now
	m.run(time.Second)
	require.Equal(t, 1, m.taken[Primary])
}
