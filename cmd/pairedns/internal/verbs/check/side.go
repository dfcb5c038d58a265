package check

import (
	"context"
	"fmt"
	"strings"
	"sync"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/exit"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/output"
	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
)

// A side is one namespace under check, and what has been learnt of it.
type side struct {
	*pair.Backlog
	report   *checkReport
	role     string
	endpoint *endpoint.Endpoint
	admin    *mgmt.Client
	close    func()

	admitted     bool // it answers, and knows the credentials
	hasBacklog   bool
	settingsRead bool              // of every backlog queue that exists
	tier         string            // empty unless its management API has answered
	limits       map[string]uint64 // the largest message of each entity that can be sent to
}

func newSide(b *pair.Backlog, report *checkReport, role string, e *endpoint.Endpoint) (*side, error) {
	admin, done, err := b.Management(e)
	if err != nil {
		return nil, err
	}
	return &side{Backlog: b, report: report, role: role, endpoint: e, admin: admin, close: done, limits: map[string]uint64{}}, nil
}

func (s *side) note(check string, result verdict, detail, remedy string) {
	s.report.add(s.role, check, result, detail, remedy)
}

func (s *side) pass(check, format string, arguments ...any) {
	s.note(check, passed, fmt.Sprintf(format, arguments...), "")
}

func (s *side) attach(ctx context.Context, entity string) error {
	_, err := s.TrySender(ctx, s.endpoint, entity)
	return err
}

// attachEach also learns the entities' size limits.
func (s *side) attachEach(ctx context.Context, entities []string) []error {
	var mu sync.Mutex
	return pair.TryEach(entities, func(entity string) error {
		limit, err := s.TrySender(ctx, s.endpoint, entity)
		if limit > 0 {
			mu.Lock()
			defer mu.Unlock()
			s.limits[entity] = limit
		}
		return err
	})
}

// checkReach asks for a link to an entity, which need not exist, to see who answers.
func (s *side) checkReach(ctx context.Context, entity string) {
	err := s.attach(ctx, entity)
	kind := failure.KindOf(err)
	unanswered := kind == failure.Unreachable || kind == failure.TimedOut || kind == failure.Dropped
	if unanswered || failure.Firewalled(err) {
		s.note("reach", failed, exit.OneLine(err), remedy(err, ""))
		return
	}
	s.pass("reach", "%s answers over AMQP", s.endpoint.Host())
	if kind == failure.Denied && !failure.LacksRight(err) {
		s.note("credentials", failed, exit.OneLine(err), remedy(err, ""))
		return
	}
	s.pass("credentials", "accepted")
	s.admitted = true
}

// checkRight gives one line for the entities that passed, and one for each kind of failure.
func (s *side) checkRight(right string, entities []string, results []error) {
	for _, g := range pair.GroupByKind(entities, results) {
		if g.Err == nil {
			s.pass(strings.ToLower(right), "allowed on %s", output.FirstFew(g.Entities))
			continue
		}
		advice := remedy(g.Err, right)
		bothRolesAssumed := !s.report.gate && s.endpoint == s.Secondary
		if bothRolesAssumed && failure.LacksRight(g.Err) {
			advice += "; if the service only sends or only syphons, say so with --role"
		}
		s.note(strings.ToLower(right), failed, output.FirstFew(g.Entities)+": "+exit.OneLine(g.Err), advice)
	}
}

// checkTier notes the tier as well as the rights show it. A lack of them gets the given verdict.
func (s *side) checkTier(ctx context.Context, without verdict, advice string) {
	var err error
	switch s.tier, err = s.admin.Tier(ctx); {
	case err == nil:
		s.pass("manage", "allowed")
	case failure.Firewalled(err):
		s.note("manage", without, "no settings are checked: "+exit.OneLine(err), remedy(err, "Manage"))
	case failure.LacksRight(err):
		s.note("manage", without, "not allowed, so no settings are checked", advice)
	default:
		s.note("manage", without, "no settings are checked: "+exit.OneLine(err), "open port 443 to "+s.endpoint.Host()+", and try again")
	}
	switch _, limit := s.leastLimit(); {
	case s.tier == mgmt.Basic && s.endpoint == s.Secondary:
		s.note("tier", warning, "Basic: it has no lease and no topics, and dead-letters what is parked for 14 days", "use Standard, or run just one syphon")
	case s.tier != "":
		s.pass("tier", "%s", s.tier)
	case limit > message.StandardSize:
		s.pass("tier", "Premium, going by its size limit")
	case limit > 0:
		s.pass("tier", "Basic or Standard, going by its size limit")
	}
}

// leastLimit is zero if none is known.
func (s *side) leastLimit() (entity string, least uint64) {
	for name, limit := range s.limits {
		winsTie := limit == least && name < entity // so that the map's order does not show
		if least == 0 || limit < least || winsTie {
			entity, least = name, limit
		}
	}
	return entity, least
}

var roles = map[string]string{"Send": "Sender", "Listen": "Receiver", "Manage": "Owner"}

// remedy says what to do about the failure of something that needs the given right.
func remedy(err error, right string) string {
	switch kind := failure.KindOf(err); {
	case failure.Firewalled(err):
		return "add this machine's address to the namespace's firewall rules, or connect from a network that they admit; no key or role will help"
	case failure.LacksRight(err):
		return fmt.Sprintf("give the key the %s right, or the identity the role Azure Service Bus Data %s", right, roles[right])
	case kind == failure.Denied:
		return "copy the connection string afresh from this namespace, or sign in with an identity of its tenant"
	case kind == failure.Missing:
		return "check the name, or create it"
	case kind == failure.Refused && right == "Listen":
		return "name a queue, or a subscription as TOPIC/subscriptions/NAME"
	case kind == failure.Blocked:
		return "enable it, or make room in it"
	case kind == failure.Throttled, kind == failure.Failed:
		return "the service is busy or in trouble: try again"
	}
	return "check the host's name, the namespace's firewall, and that port 5671 is open; TransportType=AmqpWebSockets in a connection string needs only 443"
}
