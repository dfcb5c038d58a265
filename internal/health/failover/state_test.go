package failover

import (
	"errors"
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pairedns/pairedns/internal/failure"
)

func init() { _ = flag.Set("rapid.seed", "1") } // the command line overrides it

// A machine drives a State with attempts that overlap in any way, and checks each step.
type machine struct {
	state    State
	now      time.Time
	interval time.Duration
	attempts []Ticket
}

func (m *machine) Begin(t *rapid.T) {
	before := m.state
	ticket, ok := m.state.Begin()
	switch {
	case before.Manual:
		require.False(t, ok)
	case before.Phase != FailedOver:
		require.True(t, ok)
	default:
		require.Equal(t, before.TrialOpen(), ok)
	}
	if ok {
		m.attempts = append(m.attempts, ticket)
	}
}

func (m *machine) Probe(t *rapid.T) {
	ticket, ok := m.state.Insist()
	require.Equal(t, !m.state.Manual, ok)
	if ok && rapid.Bool().Draw(t, "attaches only") {
		m.state.OfferTrial(ticket, m.now)
	} else if ok {
		m.attempts = append(m.attempts, ticket)
	}
}

func (m *machine) Finish(t *rapid.T) {
	if len(m.attempts) == 0 {
		t.Skip()
	}
	i := rapid.IntRange(0, len(m.attempts)-1).Draw(t, "attempt")
	ticket := m.attempts[i]
	m.attempts = slices.Delete(m.attempts, i, i+1)
	kind := failure.Kind(rapid.IntRange(0, int(failure.TooLarge)).Draw(t, "kind"))
	var err error
	if kind != 0 {
		err = &failure.Error{Kind: kind, Err: errors.New("failed")}
	}

	before := m.state
	if ticket.trial == noTrial && rapid.Bool().Draw(t, "a ping") {
		m.state.RecordProbe(ticket, err, m.now)
	} else {
		m.state.Record(ticket, err, m.now)
	}
	after := m.state
	qualifying := []failure.Kind{failure.Dropped, failure.Unreachable, failure.TimedOut, failure.Failed, failure.Blocked}
	switch {
	case ticket.generation != before.Generation:
		after.Accepted = before.Accepted
		require.Equal(t, before, after, "a late result changes nothing")
	case err == nil, kind == failure.Missing && before.Accepted == 0:
		require.Equal(t, Healthy, after.Phase)
	case before.Phase == Healthy && (slices.Contains(qualifying, kind) || kind == failure.Missing):
		require.Equal(t, Failing, after.Phase)
		require.Equal(t, m.now, after.Since)
	default:
		require.Equal(t, before.Phase, after.Phase)
		require.Equal(t, before.Since, after.Since, "further failures do not restart the timer")
	}
}

func (m *machine) Wait(t *rapid.T) {
	m.now = m.now.Add(time.Duration(rapid.IntRange(0, 12).Draw(t, "seconds")) * time.Second)
	before := m.state
	m.state.Expire(m.interval, m.now)
	want := before.Phase
	if want == Failing && !m.now.Before(before.Since.Add(m.interval)) {
		want = FailedOver
	}
	require.Equal(t, want, m.state.Phase)
}

func (m *machine) Control(t *rapid.T) {
	switch rapid.IntRange(0, 5).Draw(t, "control") {
	case 0:
		m.state.FailOver(errors.New("by hand"), m.now)
	case 1, 2, 3:
		m.state.FailBack(m.now)
		require.Equal(t, Healthy, m.state.Phase)
	}
}

func (m *machine) Check(t *rapid.T) {
	require.True(t, !m.state.Manual || m.state.Phase == FailedOver, "only FailBack ends a manual failover")
	trials := 0
	for _, ticket := range m.attempts {
		if ticket.trial != noTrial && ticket.generation == m.state.Generation {
			trials++
		}
	}
	require.LessOrEqual(t, trials, 1)
	require.Equal(t, trials == 1, m.state.trial == trialUnderWay, "a trial is neither lost nor shared")
}

func TestTheStateFollowsItsRulesHoweverAttemptsOverlap(t *testing.T) {
	for _, interval := range []time.Duration{0, time.Second, 10 * time.Second} {
		t.Run(interval.String(), rapid.MakeCheck(func(t *rapid.T) {
			t.Repeat(rapid.StateMachineActions(&machine{now: time.Unix(1e9, 0), interval: interval}))
		}))
	}
}
