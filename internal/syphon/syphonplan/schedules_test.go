package syphonplan

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

var (
	schedules = flag.Uint64("schedules", 1500, "how many schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the first schedule's seed")
	verbose   = flag.Bool("trace", false, "print each schedule's actions and faults")
)

// A schedule is a storm of faults drawn from a seed, and the calm after it.
type schedule struct {
	*world
	*rand.Rand
	// orderly schedules have one syphon at a time and no outage of the secondary, so no
	// message may arrive twice.
	orderly bool
	// vague faults may be taken for a message's own, after which one without a key is overtaken.
	vague bool
	// hindered is set if a syphon that stops or makes way may be unable to give its locks back.
	hindered bool
	ackLoss  bool
	entities []string
	// ambushes is how many more faults may be aimed at a moment when messages are in hand.
	ambushes int
}

const storm = 2 * time.Minute

func TestNoScheduleLosesAMessageOrDeadLettersAGoodOne(t *testing.T) {
	var messages, deferred, dead int
	for seed := *firstSeed; seed < *firstSeed+*schedules; seed++ {
		func() {
			defer func() {
				if t.Failed() {
					t.Logf("to repeat: go test ./internal/syphon/syphonplan -run NoSchedule -seed %d -schedules 1 -trace", seed)
				}
			}()
			for _, queue := range runSchedule(t, seed).backlog {
				for _, m := range queue {
					messages++
					if m.deferred {
						deferred++
					}
					if m.reason != "" {
						dead++
					}
				}
			}
		}()
	}
	t.Logf("%d schedules: %d messages, %d deferred, %d bad ones dead-lettered", *schedules, messages, deferred, dead)
	if *schedules >= 100 {
		require.Positive(t, min(deferred, dead), "the schedules must bite")
	}
}

func oneOf[T any](s *schedule, choices ...T) T { return choices[s.IntN(len(choices))] }

func (s *schedule) upTo(limit time.Duration) time.Duration {
	return time.Duration(s.Int64N(int64(limit)))
}

func runSchedule(t *testing.T, seed uint64) *world {
	s := &schedule{Rand: rand.New(rand.NewPCG(seed, 0)), orderly: seed%2 == 0, entities: []string{"orders", "invoices", "events"}}
	s.world = newWorld(t, 1+s.IntN(3))
	s.trace = s.watch
	slowest := oneOf(s, time.Millisecond, 30*time.Millisecond, 400*time.Millisecond)
	s.delay = func() time.Duration { return s.upTo(slowest) }
	s.config.Timeout, s.config.MaxRetry = oneOf(s, 2*time.Second, 10*time.Second), oneOf(s, 5*time.Second, time.Minute)
	s.config.MaxRate, s.config.MaxBytes = oneOf(s, 0, 0, 2, 20), oneOf[int64](s, 1, 30<<10, 64<<20)
	s.config.GiveUpAfter, s.checksInactive = 2*storm, s.IntN(6) == 0
	s.partitioned, s.premium, s.large, s.noLease = s.IntN(8) == 0, s.IntN(3) == 0, s.IntN(2) == 0, !s.orderly && s.IntN(3) == 0
	s.rules = map[string]grouping{"events": oneOf(s, anyKeys, oneKey, singly)}
	if !s.orderly {
		s.ambushes, s.leaseDuration = s.IntN(4), oneOf(s, time.Minute, 6*time.Second) // the second ends before a dead syphon's locks
	}
	if s.IntN(3) == 0 {
		s.fits = func() int { return 1 + s.IntN(8) }
	}
	if s.IntN(3) == 0 {
		s.checksInactive = false // it would read a change of health before the news of it
		s.queued = func() time.Duration { return oneOf(s, 0, s.upTo(time.Second/4)) }
	}
	if s.IntN(3) == 0 {
		s.spoilsPeek = func() bool { return s.IntN(8) == 0 }
		s.peekLag = oneOf(s, 0, time.Second, 5*time.Second)
	}
	if s.partitioned {
		s.config.MaxBytes = 64 << 20 // or a bad message, kept in hand, would fill it
	}

	for range s.IntN(6) + 1 {
		s.after(oneOf(s, 0, s.upTo(storm)), s.parkSome)
	}
	for at := s.upTo(storm / 4); at < storm; at += s.upTo(storm / 4) {
		s.after(at, s.strike)
	}
	for range oneOf(s, 1, 1, 2, 3) {
		s.start()
	}
	s.run(storm+proofTime, nil)
	s.run(12*time.Hour, func() bool { return s.left == 0 })
	for _, p := range s.living() {
		require.Zero(t, s.left, "messages are stranded: %+v", p.machine.Status(s.now))
		p.step(Stop{})
	}
	s.run(4*s.config.Timeout, func() bool { return len(s.living()) == 0 })
	require.Empty(t, s.living(), "a syphon does not stop")
	s.audit()
	return s.world
}

func (s *schedule) parkSome() {
	queue, keyed, bad := s.IntN(len(s.backlog)), s.IntN(2) == 0, s.IntN(4) == 0
	gap := oneOf(s, 0, 0, s.upTo(100*time.Millisecond))
	for i := range oneOf(s, 1, 5, 40) {
		m := &parked{queue: queue, entity: oneOf(s, s.entities...)}
		if keyed {
			m.key = oneOf(s, "a", "b", "c")
		}
		switch {
		case !bad || s.IntN(10) > 0:
		case s.IntN(4) == 0:
			m.entity = ""
		default:
			m.poison = faults[oneOf(s, "refusing", "failing", "silent")]
		}
		taken := !s.orderly && s.IntN(40) == 0
		s.after(time.Duration(i)*gap, func() {
			s.park(m)
			if taken {
				s.lockElsewhere(m, s.upTo(10*time.Second))
			}
		})
	}
}

// strike causes one fault. None lasts as long as proofTime: a message that fails alone for so long,
// while its entity takes others, is bad by definition.
func (s *schedule) strike() {
	lasting := s.upTo(proofTime - time.Second)
	toggle := func(name string, fault *bool) {
		s.log(name, lasting)
		*fault = true
		s.after(lasting, func() {
			*fault = false
			for queue := range s.backlog {
				s.deliver(queue)
			}
		})
	}
	switch choice := s.IntN(12); {
	case choice < 5:
		name := oneOf(s, "unreachable", "disabled", "missing", "denied", "full", "busy", "failing", "silent", "refusing", "losing-acks")
		where := oneOf(s, "", oneOf(s, s.entities...))
		if name == "failing" && s.IntN(2) == 0 {
			where, lasting = oneOf(s, s.entities...)+"/a", s.upTo(storm)
		}
		s.log(where+" "+name, lasting)
		s.vague = s.vague || name == "failing" || name == "silent" || name == "refusing" || name == "losing-acks"
		s.ackLoss = s.ackLoss || name == "losing-acks"
		s.faults[where] = faults[name]
		s.after(lasting, func() { delete(s.faults, where) })
	case choice == 5:
		toggle("settlements are throttled", &s.busySettling)
		s.hindered = true
	case choice == 6:
		toggle("links stall", &s.stalled)
		s.hindered = true
	case choice == 7 && s.IntN(2) == 0:
		p, entity := oneOf(s, s.living()...), oneOf(s, s.entities...)
		lasting = oneOf(s, s.delay(), lasting)
		s.log(p.name+" fails "+entity+" over by hand", lasting)
		p.holdOver(entity, lasting)
	case choice == 7: // a live send
		p, entity := oneOf(s, s.living()...), oneOf(s, s.entities...)
		if err := s.fault(entity); err == nil {
			p.record(entity, nil)
		}
	case choice == 8 && !s.orderly:
		toggle("the secondary is busy", &s.busy)
	case choice == 9 && !s.orderly:
		toggle("the secondary is down", &s.down)
		s.cutAll()
	case choice == 10 && !s.orderly:
		s.crash(oneOf(s, s.living()...))
	default:
		p := oneOf(s, s.living()...)
		s.log(p.name+" stops", 0)
		s.start()
		p.step(Stop{})
	}
}

func (s *schedule) crash(p *process) {
	s.log(p.name+" crashes", 0)
	p.dead = true
	s.start()
}

// watch sees each action, and aims faults at the short moments that chance would seldom hit.
func (s *schedule) watch(p *process, action Action) {
	if *verbose {
		s.Log(p.describe(action))
	}
	_, recall := action.(Recall)
	_, send := action.(Send)
	if s.ambushes == 0 || !recall && !send || s.IntN(8) > 0 {
		return
	}
	s.ambushes--
	s.after(s.delay(), func() {
		if s.IntN(2) == 0 && s.left > 0 && !p.dead {
			s.crash(p)
			return
		}
		s.log("locks are lost, with the connections", 0)
		s.cutAll()
		s.loseLocks(func(*parked) bool { return s.IntN(2) == 0 })
	})
}

func (s *schedule) log(what string, lasting time.Duration) {
	if *verbose {
		s.Log(s.now.Sub(epoch), what, "for", lasting)
	}
}

func (s *schedule) audit() {
	if s.orderly && s.lapsed && !s.hindered {
		s.Fatal("a lock ran out")
	}
	s.orderly = s.orderly && !s.lapsed
	for _, queue := range s.backlog {
		for _, m := range queue {
			switch good := m.poison == nil && m.entity != ""; {
			case good && (m.reason != "" || m.arrivals == 0):
				s.Fatalf("a good message did not arrive: %+v", m)
			case good && s.orderly && !s.ackLoss && m.arrivals > 1:
				s.Fatalf("a message arrived twice: %+v", m)
			case !good && m.reason == "":
				s.Fatalf("a bad message is no dead letter: %+v", m)
			}
		}
	}
	if s.noLease || s.partitioned && !s.orderly {
		return
	}
	// The first copies keep their order through crashes, lost locks and syphons that overlap.
	last, copied := map[string]int64{}, map[*parked]bool{}
	for _, m := range s.arrived {
		if copied[m] {
			continue
		}
		group := fmt.Sprint(m.queue, m.entity, m.key)
		if m.sequence < last[group] && (m.key != "" || !s.vague) {
			s.Fatalf("a message was overtaken by number %d: %+v", last[group], m)
		}
		last[group], copied[m] = m.sequence, true
	}
}
