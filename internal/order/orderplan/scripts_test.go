package orderplan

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

// TestScripts plays each file in testdata against the model, where a round trip takes 10 ms and the
// ordered entity is "orders". After a change, go test -rewrite puts the new output in the files.
//
// A command's lines are steps. Its output is what the process did meanwhile, narrowed by show=(a,b)
// to lines whose first word is listed: send, peek or lost.
//
//	put COUNT ENTITY [KEY]        another process parks
//	flow ENTITY RATE              and goes on, so many a second
//	start, max-keys N, round-trip D
//	send KEY...                   one batch
//	traffic RATE KEY..., quiet    sends, with one key after another
//	primary down|up, syphon RATE, stuck ENTITY|KEY, recreate
//	parks FAULT|well [D], peeks FAULT|well
//	wait D, status, tally         tally is what has happened since the last
func TestScripts(t *testing.T) {
	datadriven.Walk(t, "testdata", func(t *testing.T, path string) {
		s := &script{world: newWorld(t)}
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			s.TB, s.out = t, nil
			s.trace = func(line string) {
				if len(d.CmdArgs) > 0 && slices.Contains(d.CmdArgs[0].Vals, strings.Fields(line)[0]) {
					s.print("%s", line)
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
	out     []string
	silence int // counts the times that traffic has been ended
}

func (s *script) print(format string, args ...any) {
	s.out = append(s.out, fmt.Sprintf("%9s ", s.now.Sub(epoch).Round(time.Millisecond))+fmt.Sprintf(format, args...))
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

func (s *script) fault(name string) error {
	require.True(s, name == "well" || faults[name] != nil, name)
	return faults[name]
}

func (s *script) play(step string, args []string) {
	switch step {
	case "put":
		for range s.number(args[0]) {
			s.acknowledge(s.store(args[1], strings.Join(args[2:], "")))
		}
	case "flow":
		s.every(s.number(args[1]), func() bool { return s.store(args[0], "") != nil })
	case "start":
		s.start()
	case "max-keys":
		s.orders.Queue.maxKeys = s.number(args[0])
	case "round-trip":
		s.roundTrip = s.duration(args[0])
	case "send":
		s.send(args...)
	case "traffic":
		keys, sent, silence := args[1:], 0, s.silence
		s.every(s.number(args[0]), func() bool {
			s.send(keys[sent%len(keys)])
			sent++
			return s.silence == silence
		})
	case "quiet":
		s.silence++
	case "primary":
		s.primaryDown = args[0] == "down"
	case "syphon":
		s.startSyphon(s.number(args[0]))
	case "stuck":
		s.setStuck(args[0], true)
	case "recreate":
		s.recreate()
	case "parks":
		s.parkFault, s.parkTime = s.fault(args[0]), s.duration(append(args, "0s")[1])
	case "peeks":
		s.peekFault = s.fault(args[0])
	case "wait":
		s.run(s.duration(args[0]))
	case "status":
		status := s.orders.Status(s.now)
		s.print("following=%t keys=%d losses=%d lost=%v", status.Following, status.Keys, status.Losses, status.Lost)
	case "tally":
		s.print("sends %s, longest hold %s, %d credits", strings.TrimPrefix(fmt.Sprint(s.ways), "map"), s.longestHold.Round(time.Millisecond), s.credits)
		s.ways, s.longestHold, s.credits = map[string]int{}, 0, 0
	default:
		s.Fatalf("unknown step %q", step)
	}
}
