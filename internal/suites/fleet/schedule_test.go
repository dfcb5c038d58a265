package fleet

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// The entities of a simulated fleet share its load evenly.
const (
	simOrdered = "orders"   // keeps its order, if the schedule says so
	simStandby = "invoices" // has a standby, if the schedule says so
	simPlain   = "audit"
)

var simEntities = []string{simOrdered, simStandby, simPlain}

const (
	simCredits        = 1000 // a second, on Standard
	simCreditsPerSend = 2    // the send and its consumer's receive
)

type simDisturbance string

const (
	simBurst   simDisturbance = "burst"
	simRefusal simDisturbance = "refusal"
	simSilence simDisturbance = "silence"
	simDead    simDisturbance = "dead entity"
	simRestart simDisturbance = "rolling restart"
)

type simSides string

const (
	simPrimary   simSides = "primary"
	simSecondary simSides = "secondary"
	simBoth      simSides = "both"
)

// A simSchedule is everything that a seed decides.
type simSchedule struct {
	Seed     uint64
	Replicas int
	Load     int // in percent of the primary's credits
	Rule     fakebus.CreditRule

	ParkAfter, FailoverInterval, PingInterval time.Duration

	SyphonInEach, Standby, Ordered, AcrossProcesses, Spool, WithoutPings bool

	Disturbance simDisturbance
	Sides       simSides // that a burst, a refusal or a silence strikes
	Dead        string   // the entity that stays disabled, if any
	Lasts       time.Duration
}

func drawSchedule(seed uint64) simSchedule {
	dice := rand.New(rand.NewPCG(seed, 0))
	coin := func() bool { return dice.IntN(2) == 0 }
	disturbances := []simDisturbance{simBurst, simRefusal, simSilence, simDead, simRestart}
	s := simSchedule{
		Seed:             seed,
		Replicas:         1 + dice.IntN(simPick(dice, 5, 50)),
		Load:             30 + dice.IntN(61),
		Rule:             simPick(dice, fakebus.StrictCredits, fakebus.OverdrawnCredits),
		ParkAfter:        simPick(dice, 0, 2*time.Second),
		FailoverInterval: simPick(dice, 0, 10*time.Second),
		// The default of a minute is drawn less often, since it only makes the backlog and the run longer.
		PingInterval: simPick(dice, 2*time.Second, 2*time.Second, 5*time.Second, 5*time.Second, 10*time.Second, time.Minute),
		SyphonInEach: coin(), Standby: coin(), Ordered: coin(), Spool: coin(), WithoutPings: coin(),
		Disturbance: disturbances[seed%uint64(len(disturbances))],
		Sides:       simPick(dice, simPrimary, simPrimary, simPrimary, simSecondary, simBoth),
		Lasts:       time.Duration(2+dice.IntN(19)) * time.Second,
	}
	s.AcrossProcesses = s.Ordered && coin()
	if s.Disturbance == simDead {
		s.Dead = simPick(dice, simEntities...)
	}
	return s
}

func simPick[T any](dice *rand.Rand, choices ...T) T { return choices[dice.IntN(len(choices))] }

func (s simSchedule) sendsPerSecond() float64 {
	return float64(s.Load) / 100 * simCredits / simCreditsPerSend
}

// sparePerSecond is how many more messages the primary's credits would pay for.
func (s simSchedule) sparePerSecond() float64 {
	return simCredits/simCreditsPerSend - s.sendsPerSecond()
}

func (s simSchedule) String() string {
	type fields simSchedule // without this method
	return fmt.Sprintf("%+v", fields(s))
}
