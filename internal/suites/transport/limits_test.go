package transport

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

const (
	// overTokenLimit is more entities than one connection can hold tokens for.
	overTokenLimit = 1100
	// fewConnections is what one factory's Receivers may have.
	fewConnections = 5
)

func TestSendsToMoreEntitiesThanAConnectionHasTokensAreNotParked(t *testing.T) {
	rig.Cases(t, map[string]int{"links stay open": 2000, "links are closed in turn": 256}, func(r *rig.Rig, maxOpen int) {
		entities, s := rig.NumberedEntities(r.Primary, "queue", overTokenLimit), r.Pair(rig.Options{MaxOpenLinks: maxOpen})
		for range 2 {
			for some := range slices.Chunk(entities, 100) {
				sendToEach(r, s, some, time.Minute)
			}
		}
		requireNoneParked(r)
		if maxOpen > overTokenLimit {
			require.Equal(r, overTokenLimit, r.Primary.Counts("").Attaches)
		}
		connections, _ := r.Primary.Open()
		require.LessOrEqual(r, connections, fewConnections)
	})
}

func TestManagementTokensCountTowardsTheLimit(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := r.Pair(rig.Options{MaxOpenLinks: 2000})
		entities := rig.NumberedEntities(r.Primary, "queue", overTokenLimit/2)
		sendToEach(r, s, entities, time.Minute)
		atOnce(r, entities, func(entity string) error { return schedule(r.Within(time.Minute), r.Entity(s, entity)) })
		require.Equal(r, overTokenLimit, r.Primary.Counts("").Sent)
		require.Equal(r, len(entities), r.Primary.Counts("").Attaches)
	})
}

func TestTheSyphonReachesMoreEntitiesThanAConnectionHasTokens(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, rig.PremiumTier, func(r *rig.Rig) {
		for _, entity := range rig.NumberedEntities(r.Primary, "queue", overTokenLimit) {
			r.Fill(entity, 1)
		}
		s := r.Syphon(rig.SyphonOptions{})
		drainedWithin(r, time.Minute)
		require.NoError(r, s.Status().Syphon.LastError)
		require.Equal(r, overTokenLimit, r.Primary.Counts("").Sent)
		require.Equal(r, overTokenLimit, r.Primary.Counts("").Attaches)
	})
}

func TestMoreEntitiesThanAConnectionHasTokensAllFailBack(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		entities, s := rig.NumberedEntities(r.Primary, "queue", overTokenLimit), r.Pair(rig.Options{})
		r.Primary.Break("", rig.Refuse)
		sendToEach(r, s, entities, time.Minute)
		r.Primary.Mend("")
		rig.Pass(rig.PingInterval + rig.AttemptTimeout)
		for _, e := range s.Status().Entities {
			require.Equal(r, pairedns.StateHealthy, e.State, "%s: %v", e.Name, e.Cause)
		}
		require.Equal(r, overTokenLimit, r.Primary.Counts("").Pings)
	})
}

// receivers share one factory for each side.
type receivers struct {
	*rig.Rig
	entities []string
	of       map[string]*pairedns.Receiver
}

func openReceivers(r *rig.Rig, entities []string) receivers {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler))
	primary, secondary := r.Factory(r.Primary), r.Factory(r.Secondary)
	all := receivers{r, entities, map[string]*pairedns.Receiver{}}
	for _, entity := range entities {
		receiver, err := pairedns.NewReceiverForQueue(primary, secondary, entity, nil)
		require.NoError(r, err)
		r.Cleanup(func() { require.NoError(r, receiver.Close(context.Background())) })
		all.of[entity] = receiver
	}
	return all
}

// passOneThrough has each receive, renew and complete a message from one namespace.
func (r receivers) passOneThrough(ns *fakebus.Namespace) {
	r.Helper()
	for _, entity := range r.entities {
		put(r.Rig, ns, entity, "one")
	}
	ctx := r.Within(2 * time.Minute)
	atOnce(r.Rig, r.entities, func(entity string) error {
		receiver := r.of[entity]
		messages, err := receiver.ReceiveMessages(ctx, 1, nil)
		if err != nil {
			return err
		}
		return errors.Join(receiver.RenewMessageLock(ctx, messages[0], nil), receiver.CompleteMessage(ctx, messages[0], nil))
	})
}

// findNothing has each wait for a message that does not come.
func (r receivers) findNothing(wait time.Duration) {
	r.Helper()
	ctx := r.Within(wait)
	atOnce(r.Rig, r.entities, func(entity string) error {
		if _, err := r.of[entity].ReceiveMessages(ctx, 1, nil); !errors.Is(err, context.DeadlineExceeded) {
			return errors.Join(errors.New("the call ended early"), err)
		}
		return nil
	})
}

func TestTheReceiversOfAFactoryShareAFewConnections(t *testing.T) {
	rig.Cases(t, map[string]int{"100": 100, "more than a connection has tokens for": overTokenLimit / 2}, func(r *rig.Rig, count int) {
		rig.NumberedEntities(r.Secondary, "queue", count)
		all := openReceivers(r, rig.NumberedEntities(r.Primary, "queue", count))
		for _, ns := range []*fakebus.Namespace{r.Primary, r.Secondary} {
			all.passOneThrough(ns)
			require.LessOrEqual(r, ns.Counts("").Dials, fewConnections)
		}
	})
}

func TestClosingAReceiverEndsItsOwnLinksAlone(t *testing.T) {
	rig.Cases(t, map[string]time.Duration{"in time": time.Minute, "cut short": 0}, func(r *rig.Rig, patience time.Duration) {
		rig.NumberedEntities(r.Secondary, "queue", 2)
		all := openReceivers(r, rig.NumberedEntities(r.Primary, "queue", 2))
		all.findNothing(time.Second)
		before := r.Primary.Counts("")
		_ = all.of["queue0"].Close(r.Within(patience)) // it fails if it is cut short
		rig.Pass(time.Second)
		put(r, r.Primary, "queue0", "for another process")
		all.entities = all.entities[1:]
		all.passOneThrough(r.Primary)
		require.Zero(r, r.Primary.Counts("queue0").Delivered)
		require.Equal(r, before.Dials, r.Primary.Counts("").Dials)
		require.Equal(r, before.Attaches, r.Primary.Counts("").Attaches)
	})
}

func TestMissingStandbysCostReceiversNoDials(t *testing.T) {
	type standbys struct{ present, dials int }
	rig.Cases(t, map[string]standbys{
		"all but one": {present: 1, dials: 1},
		"all":         {present: 0, dials: 16}, // the service drops a connection on which it has taken no token for 20 s
	}, func(r *rig.Rig, c standbys) {
		rig.NumberedEntities(r.Secondary, "queue", c.present)
		all := openReceivers(r, rig.NumberedEntities(r.Primary, "queue", 50+c.present))
		all.findNothing(5 * time.Minute)
		require.ErrorContains(r, all.of["queue1"].Err(pairedns.SideSecondary), "could not be found")
		require.LessOrEqual(r, r.Secondary.Counts("").Dials, c.dials)

		for _, entity := range all.entities[c.present:] {
			r.Secondary.CreateQueue(entity, nil)
		}
		all.passOneThrough(r.Secondary)
	})
}

// A dial that is refused ends too soon to be shared, and only each Receiver's backoff bounds those.
func TestReceiversShareTheirDialsThroughAnOutage(t *testing.T) {
	rig.Cases(t, map[string]rig.Fault{"silent": rig.Silent, "failing": rig.InternalError}, func(r *rig.Rig, f rig.Fault) {
		rig.NumberedEntities(r.Secondary, "queue", 50)
		all := openReceivers(r, rig.NumberedEntities(r.Primary, "queue", 50))
		r.Primary.Break("", f)
		all.findNothing(5 * time.Minute)
		require.LessOrEqual(r, r.Primary.Counts("").Dials, 300, "one a second")

		r.Primary.Mend("")
		all.passOneThrough(r.Primary)
	})
}

func TestAMissingEntityCostsASenderNoDial(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		standbys := rig.NumberedEntities(r.Primary, "queue", 50)
		s := r.Pair(rig.Options{StandbyEntities: standbys, CheckInterval: -1})
		for _, entity := range standbys {
			require.NoError(r, s.FailOver(entity))
		}
		for range 10 {
			r.Send(s, "orders", "direct")
			require.ErrorContains(r, s.Send(r.Ctx, "ordres", rig.Text("mistyped")), "could not be found")
			sendToEach(r, s, standbys, time.Minute)
			rig.Pass(30 * time.Second)
		}
		require.Equal(r, 500, len(r.Parked()))
		require.Equal(r, []int{1, 1}, []int{r.Primary.Counts("").Dials, r.Secondary.Counts("").Dials})
	})
}
