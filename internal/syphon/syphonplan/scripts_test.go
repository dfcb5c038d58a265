package syphonplan

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/bus/capacity"
	"github.com/pairedns/pairedns/internal/bus/reader"
)

// TestScripts plays each file in testdata against the model, where an answer takes 10 ms. After a
// change, go test -rewrite puts the new output in the files, for git diff to show.
//
// A command's lines are steps. Its output is what the syphons did meanwhile, narrowed by show=(a,b)
// to actions whose first word is listed.
//
//	set queues|rate|deduct|give-up|grace|premium|partitioned|no-lease|busy-lease|one-key|fits|lock|delay [value]
//	park COUNT ENTITY [queue=N] [keys=a,b] [ttl=D] [poison=FAULT] [deferred] [every=D]
//	break ENTITY[/KEY]|* FAULT, mend ENTITY[/KEY]|*
//	secondary down|busy-settling|stalled|well
//	unlock SEQUENCE, lock SEQUENCE DURATION, remove SEQUENCE (the last two as another receiver)
//	start, stop NAME, crash NAME, live NAME ENTITY (a sender's message is accepted)
//	wait DURATION, status, arrived
func TestScripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &script{world: newWorld(t, 1)}
		s.config.MaxRate = capacity.DefaultRate // which spares a script the gentle start, unless it sets the rate to 0
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			var show []string
			for _, arg := range d.CmdArgs {
				show = append(show, arg.Vals...)
			}
			s.TB, s.out = t, nil
			s.trace = func(p *process, a Action) {
				line := p.describe(a)
				for _, word := range show {
					if strings.Fields(line)[2] == word {
						s.out = append(s.out, line)
					}
				}
			}
			for line := range strings.Lines(d.Input) {
				words := strings.Fields(line)
				s.play(words[0], words[1:])
			}
			return strings.Join(append(s.out, ""), "\n")
		})
	})
}

type script struct {
	*world
	out []string
}

func (s *script) number(text string) int {
	n, err := strconv.Atoi(text)
	require.NoError(s, err)
	return n
}

func (s *script) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	require.NoError(s, err)
	return d
}

func (s *script) named(name string) *process { return s.processes[name[0]-'A'] }

func (s *script) play(step string, args []string) {
	switch step {
	case "set":
		s.set(args[0], args[len(args)-1])
	case "park":
		s.parkAs(s.number(args[0]), args[1], args[2:])
	case "break":
		require.Contains(s, faults, args[1])
		s.faults[strings.Trim(args[0], "*")] = faults[args[1]]
	case "mend":
		delete(s.faults, strings.Trim(args[0], "*"))
	case "secondary":
		require.Contains(s, []string{"down", "busy-settling", "stalled", "well"}, args[0])
		s.down, s.busySettling, s.stalled = args[0] == "down", args[0] == "busy-settling", args[0] == "stalled"
		if s.down {
			s.cutAll()
		}
		s.deliver(0)
	case "unlock":
		s.loseLocks(func(m *parked) bool { return m.sequence == int64(s.number(args[0])) })
	case "lock":
		s.lockElsewhere(s.backlog[0][s.number(args[0])-1], s.duration(args[1]))
	case "remove":
		s.backlog[0][s.number(args[0])-1].gone = true
	case "start":
		s.start()
	case "stop":
		s.named(args[0]).step(Stop{})
	case "crash":
		s.named(args[0]).dead = true
	case "live":
		s.named(args[0]).record(args[1], nil)
	case "wait":
		s.run(s.duration(args[0]), nil)
	case "status":
		for _, p := range s.living() {
			st := p.machine.Status(s.now)
			s.out = append(s.out, fmt.Sprintf("%s: waiting=%t rate=%.0f delivered=%d held=%d failing=%d blocked=%v",
				p.name, st.Waiting, st.Rate, st.Delivered, st.Held, st.Failing, st.Blocked))
		}
	case "arrived":
		s.out = append(s.out, "arrived: "+runs(s.arrived, func(m *parked) int64 { return m.sequence }))
	default:
		s.Fatalf("unknown step %q", step)
	}
}

func (s *script) set(name, value string) {
	switch name {
	case "queues":
		fresh := newWorld(s.TB, s.number(value))
		s.config.Queues, s.backlog = fresh.config.Queues, fresh.backlog
	case "rate":
		s.config.MaxRate = s.number(value)
	case "deduct":
		s.config.DeductTime = true
	case "give-up":
		s.config.GiveUpAfter = s.duration(value)
	case "grace":
		s.config.MissingGrace = s.duration(value)
	case "premium":
		s.premium, s.large, s.config.MaxRate = true, true, 0
	case "partitioned":
		s.partitioned = true
	case "no-lease":
		s.noLease = value != "false"
	case "busy-lease":
		s.busyLease = true
	case "lock":
		s.lockDuration = s.duration(value)
	case "delay":
		s.delay = func() time.Duration { return s.duration(value) }
	case "fits":
		s.fits = func() int { return s.number(value) }
	case "one-key":
		s.rules = map[string]grouping{value: oneKey}
	default:
		s.Fatalf("unknown setting %q", name)
	}
}

func (s *script) parkAs(count int, entity string, args []string) {
	options := map[string]string{}
	for _, arg := range args {
		name, value, _ := strings.Cut(arg, "=")
		options[name] = cmp.Or(value, "yes")
	}
	keys := strings.Split(options["keys"], ",")
	for i := range count {
		s.park(&parked{
			queue: s.number(cmp.Or(options["queue"], "0")), entity: entity, key: keys[i%len(keys)],
			ttl: s.duration(cmp.Or(options["ttl"], "0s")), poison: faults[options["poison"]], deferred: options["deferred"] != "",
		})
		if options["every"] != "" {
			s.run(s.duration(options["every"]), nil)
		}
	}
}

// runs spells numbers as 1-3,5.
func runs[T any](items []T, number func(T) int64) string {
	var parts []string
	for i := 0; i < len(items); i++ {
		first := number(items[i])
		for i+1 < len(items) && number(items[i+1]) == number(items[i])+1 {
			i++
		}
		if last := number(items[i]); last > first {
			parts = append(parts, fmt.Sprint(first, "-", last))
		} else {
			parts = append(parts, fmt.Sprint(first))
		}
	}
	return strings.Join(parts, ",")
}

func sequences(messages []*Message) string {
	return runs(messages, func(m *Message) int64 { return m.Sequence })
}

// describe gives the time, the syphon and the action.
func (p *process) describe(action Action) string {
	var text string
	switch a := action.(type) {
	case Grant:
		text = fmt.Sprintf("grant q%d %d", a.Queue, a.Credit)
	case Peek:
		text = fmt.Sprintf("peek q%d %d from %d", a.Queue, a.Count, a.From)
	case Recall:
		text = fmt.Sprintf("recall q%d %s", a.Queue, runs(a.Sequences, func(n int64) int64 { return n }))
	case Settle:
		verb := map[reader.Outcome]string{reader.Complete: "complete", reader.Abandon: "abandon", reader.Defer: "defer"}[a.Outcome]
		text = strings.TrimSpace(fmt.Sprintf("%s q%d %s %s", cmp.Or(verb, "dead-letter"), a.Queue, sequences(a.Messages), a.Messages[0].Reason))
	case Renew:
		text = fmt.Sprintf("renew q%d %s", a.Queue, sequences(a.Messages))
	case Send:
		text = fmt.Sprintf("send q%d %s to %s", a.Queue, sequences(a.Messages), a.Entity)
		if a.Messages[0].Left > 0 {
			text += fmt.Sprint(" with ", a.Messages[0].Left, " to live")
		}
	case Attach:
		text = "attach " + a.Entity
	case StartReceiving:
		text = fmt.Sprint("startreceiving q", a.Queue)
	case ReportFailure:
		text = "report-failure " + a.Entity
	case Log:
		text = strings.TrimSpace(fmt.Sprint("log ", a.Change, " ", a.Subject))
	default:
		name, fields, _ := strings.Cut(strings.TrimPrefix(fmt.Sprintf("%T %+v", a, a), "syphonplan."), " ")
		text = strings.ToLower(name) + strings.TrimSuffix(" "+fields, " {}")
	}
	return fmt.Sprintf("%9s %s %s", p.now.Sub(epoch).Round(time.Millisecond), p.name, text)
}
