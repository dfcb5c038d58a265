package spooling

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

func TestMain(m *testing.M) {
	if orders := os.Getenv(childVariable); orders != "" {
		runChild(orders)
	}
	goleak.VerifyTestMain(m)
}

const parkAfter = 500 * time.Millisecond

// A service is a process that has a spool.
type service struct {
	*pairedns.Sender
	r   *rig.Rig
	dir string

	mu     sync.Mutex
	events []pairedns.Event
}

func start(r *rig.Rig, o rig.Options) *service { return startIn(r, r.TempDir(), o) }

func startIn(r *rig.Rig, dir string, o rig.Options) *service {
	return startWith(r, r.Factory(r.Primary), dir, nil, o)
}

func startWith(r *rig.Rig, primary *pairedns.Factory, dir string, spooling *pairspool.Options, o rig.Options) *service {
	spool, err := pairspool.Open(dir, spooling)
	require.NoError(r, err)
	s := &service{r: r, dir: dir}
	o.Spool = spool
	o.OnEvent = func(event pairedns.Event) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.events = append(s.events, event)
	}
	s.Sender = r.PairWith(primary, o)
	return s
}

func (s *service) send(entity string, bodies ...string) {
	s.r.Helper()
	s.r.Send(s.Sender, entity, bodies...)
}

func (s *service) stop() { require.NoError(s.r, s.Close(context.Background())) }

func (s *service) spooled() int { return int(s.Status().Spool.Messages) }

// emptied waits until nothing is spooled.
func (s *service) emptied() {
	s.r.Helper()
	emptied := within(10*time.Minute, s.isEmpty)
	require.True(s.r, emptied, "the spool never emptied: %+v", s.Status().Spool)
}

func (s *service) isEmpty() bool { return s.spooled() == 0 }

func awaitTenParked(r *rig.Rig) {
	r.Helper()
	require.True(r, within(10*time.Minute, func() bool { return len(r.Parked()) >= 10 }), "too few were parked")
}

// within lets time pass until done is true, and reports whether that took no longer than limit.
func within(limit time.Duration, done func() bool) bool {
	for end := time.Now().Add(limit); !done(); rig.Pass(100 * time.Millisecond) {
		if !time.Now().Before(end) {
			return false
		}
	}
	return true
}

func (s *service) told(kind pairedns.EventKind) []pairedns.Event {
	rig.Pass(0)
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.events), func(event pairedns.Event) bool { return event.Kind != kind })
}

func files(t testing.TB, dir, pattern string) []string {
	found, err := filepath.Glob(filepath.Join(dir, pattern))
	require.NoError(t, err)
	return found
}

func breakBoth(r *rig.Rig, fault rig.Fault) {
	r.Primary.Break("", fault)
	r.Secondary.Break("", fault)
}

func mendBoth(r *rig.Rig) {
	r.Primary.Mend("")
	r.Secondary.Mend("")
}

var outages = map[string]rig.Fault{"refusing": rig.Refuse, "silent": rig.Silent, "failing": rig.InternalError}

// firstCopies leaves out duplicates and pings.
func firstCopies(bodies []string) []string {
	seen := map[string]bool{"": true}
	return slices.DeleteFunc(bodies, func(body string) bool {
		again := seen[body]
		seen[body] = true
		return again
	})
}
