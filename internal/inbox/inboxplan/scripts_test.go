package inboxplan

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"
	"github.com/stretchr/testify/require"
)

var (
	epoch     = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	sideNames = []string{"primary", "secondary"}
)

// TestScripts plays each file in testdata. After a change, go test -rewrite puts the new output in the files.
//
// The command "messages" starts a Flow whose sides are attached and 10 ms away, and "sessions
// handlers=N" starts Turns. A command's lines are events, and its output has what is planned after
// each. Besides "wait DURATION", the events are those of playMessages and playSessions.
func TestScripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			s := &script{T: t, now: epoch, messages: map[string]Message[string]{}, sessions: map[string]*Session[string]{}}
			play, plan := s.playMessages, s.planMessages
			if d.Cmd == "sessions" {
				var handlers int
				d.ScanArgs(t, "handlers", &handlers)
				s.turns, play, plan = NewTurns[string](handlers), s.playSessions, s.planSessions
			}
			for side := range Sides {
				s.flow.NoteAttached(side, 10*time.Millisecond)
			}
			next := plan()
			for line := range strings.Lines(d.Input) {
				words := strings.Fields(line)
				if words[0] != "wait" {
					s.print("%s", strings.TrimSpace(line))
					play(words[0], words[1:])
					next = plan()
					continue
				}
				length, err := time.ParseDuration(words[1])
				require.NoError(t, err)
				end := s.now.Add(length)
				for !next.IsZero() && !next.After(end) {
					s.now = next
					next = plan()
				}
				s.now = end
			}
			return s.out.String()
		})
	})
}

// A script names a message or a session by its side's first letter and its number or ID, as in p1 or sa.
type script struct {
	*testing.T
	now      time.Time
	out      strings.Builder
	flow     Flow[string]
	turns    *Turns[string]
	messages map[string]Message[string]
	sessions map[string]*Session[string]
}

func (s *script) print(format string, args ...any) {
	fmt.Fprintf(&s.out, "%7s %s\n", s.now.Sub(epoch), fmt.Sprintf(format, args...))
}

func (s *script) number(text string) int {
	n, err := strconv.Atoi(text)
	require.NoError(s, err)
	return n
}

func (s *script) side(name string) int {
	side := slices.IndexFunc(sideNames, func(side string) bool { return side[0] == name[0] })
	require.GreaterOrEqual(s, side, 0, name)
	return side
}

func (s *script) named(names []string) (messages []Message[string]) {
	for _, name := range names {
		require.Contains(s, s.messages, name)
		messages = append(messages, s.messages[name])
	}
	return messages
}

func (s *script) playMessages(event string, args []string) {
	f := &s.flow
	switch event {
	case "handlers":
		f.StartHandlers(s.number(args[0]))
	case "stop":
		f.StopHandlers()
	case "finish": // a handler returns, and its message is not yet settled
		f.NoteHandlerFree()
	case "settled":
		f.NoteSettled(s.side(args[0]))
	case "call":
		f.BeginCall(s.now, s.number(args[0]), 20*time.Millisecond, time.Time{})
	case "return":
		s.list("returns", f.EndCall(s.now, f.calls.want))
	case "arrive":
		for _, name := range args {
			s.messages[name] = Message[string]{Item: name, Side: s.side(name), Sequence: int64(s.number(name[1:])), LockedUntil: s.now.Add(time.Minute)}
		}
		f.NoteArrived(s.now, s.side(args[0]), len(args), s.named(args))
	case "reattach":
		f.NoteDetached(s.side(args[0]))
		f.NoteAttached(s.side(args[0]), 10*time.Millisecond)
	case "released":
		for _, m := range s.named(args) {
			f.NoteReleased(m)
		}
	case "unreleased":
		for _, m := range s.named(args) {
			f.NoteReleaseFailed(m)
		}
	case "renewed":
		f.NoteRenewed(s.now, s.side(args[0]), s.named(args), nil)
	default:
		s.Fatalf("no event is called %q", event)
	}
}

func (s *script) list(verb string, messages []Message[string]) {
	var names []string
	for _, m := range messages {
		names = append(names, m.Item)
	}
	if len(names) > 0 {
		s.print("  -> %s %s", verb, strings.Join(names, " "))
	}
}

func (s *script) planMessages() time.Time {
	plan := s.flow.Plan(s.now)
	s.list("handle", plan.Handle)
	for side, sidePlan := range plan.Sides {
		if sidePlan.Grant > 0 {
			s.print("  -> grant the %s %d", sideNames[side], sidePlan.Grant)
		}
		if sidePlan.Drain {
			s.print("  -> drain the %s", sideNames[side])
		}
		if sidePlan.Replace {
			s.print("  -> replace the %s's link", sideNames[side])
			s.flow.NoteDetached(side)
		}
		s.list("release", sidePlan.Release)
		s.list("renew", sidePlan.Renew)
	}
	return plan.Next
}

func (s *script) playSessions(event string, args []string) {
	switch name := args[0]; event {
	case "accepted": // with a message
		s.sessions[name] = &Session[string]{Item: name, Side: s.side(name), ID: name[1:]}
		s.turns.NoteFetched(s.side(name), 10*time.Millisecond, 10*time.Millisecond)
		s.turns.NoteAccepted(s.now, s.side(name))
		s.turns.NoteReady(s.now, s.sessions[name])
	case "next": // its next message has come
		if session := s.sessions[name]; session.TurnOver(s.now) {
			s.turns.NoteReady(s.now, session)
		}
	case "empty":
		s.turns.NoteEmpty(s.sessions[name])
	case "closed":
		s.turns.NoteClosed(s.sessions[name])
	default:
		s.Fatalf("no event is called %q", event)
	}
}

func (s *script) planSessions() time.Time {
	plan := s.turns.Plan(s.now)
	for _, session := range plan.Start {
		s.print("  -> start %s", session.Item)
	}
	for _, session := range plan.Close {
		s.print("  -> close %s", session.Item)
	}
	for side, count := range plan.Accept {
		if count > 0 {
			s.print("  -> accept %d from the %s", count, sideNames[side])
		}
	}
	return plan.Next
}
