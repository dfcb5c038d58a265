package simulation

import (
	"context"
	"math/rand/v2"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus"
)

// strike gives a namespace one fault after another.
func strike(ctx context.Context, r *rand.Rand, ns *fakebus.Namespace, entities []string) {
	for sleep(ctx, upTo(r, 15*time.Second)) {
		inflict(ctx, r, ns, entities)
	}
}

// strikeInTurn leaves time between faults for a send to finish, so that each has one namespace
// that is up throughout.
func (w *world) strikeInTurn(ctx context.Context, r *rand.Rand) {
	for sleep(ctx, 6*attemptTimeout+upTo(r, 5*time.Second)) {
		if r.IntN(2) == 0 {
			inflict(ctx, r, w.primary, entityNames())
		} else {
			inflict(ctx, r, w.secondary, w.secondary.Queues())
		}
	}
}

// changeManners has the namespaces take up one reading of the service's behaviour after another.
func (w *world) changeManners(ctx context.Context, r *rand.Rand) { w.keepChanging(ctx, r, false) }

// changeMannersAndPeeks also has peeks lag, come back empty, or say that nothing was found.
func (w *world) changeMannersAndPeeks(ctx context.Context, r *rand.Rand) {
	w.keepChanging(ctx, r, true)
}

func (w *world) keepChanging(ctx context.Context, r *rand.Rand, peeks bool) {
	defer w.secondary.SetManners(fakebus.Manners{})
	w.primary.SetManners(fakebus.Manners{EnvelopeApplies: r.IntN(2) == 0})
	for sometimes := func() bool { return r.IntN(6) == 0 }; sleep(ctx, upTo(r, 30*time.Second)); {
		manners := fakebus.Manners{
			IgnoreDrains: sometimes(), StallReceivers: sometimes(), ThrottleSettlements: sometimes(), BadTokenFailsAll: sometimes(),
			StuckPeeks: sometimes(), RecallWithoutToken: sometimes(), RecallGives500: sometimes(), StampEverything: sometimes(),
		}
		switch {
		case peeks && w.ordered != nil: // as much as the promise of order allows for
			manners.PeekLag, manners.EmptyPeeks, manners.EmptyPeekGives404 = upTo(r, 100*time.Millisecond), r.IntN(2), r.IntN(2) == 0
		case peeks:
			manners.PeekLag, manners.EmptyPeekRate = pick(r, 0, 0, upTo(r, 5*time.Second)), pick(r, 0, 0, 0.3)
			manners.EmptyPeekGives404, manners.PeekSeed = r.IntN(2) == 0, r.Uint64()
		}
		w.secondary.SetManners(manners)
	}
}

// inflict causes one fault, and mends it.
func inflict(ctx context.Context, r *rand.Rand, ns *fakebus.Namespace, entities []string) {
	where, lasting := pick(r, "", pick(r, entities...)), upTo(r, 30*time.Second)
	switch r.IntN(8) {
	case 0:
		ns.DropConnections()
	case 1:
		ns.FreezeConnections()
	case 2:
		// The SDK reopens a detached link while holding a mutex, and virtual time stands still
		// for whoever waits on one. So no such link is left for a later fault to slow down.
		ns.DetachLinks(where)
		sleep(ctx, lasting/4)
		ns.DropConnections()
	case 3:
		ns.SetLatency(upTo(r, attemptTimeout/25))
		sleep(ctx, lasting)
		ns.SetLatency(0)
	case 4:
		ns.Break("", pick(r, fakebus.Fault{Refuse: true}, fakebus.Fault{Silent: true}))
		sleep(ctx, lasting)
		ns.Mend("")
	default:
		fault := pick(r,
			fakebus.Fault{Silent: true}, fakebus.Fault{LoseAck: true}, fakebus.Fault{LoseAck: true},
			fakebus.Fault{Error: amqp.ErrCondInternalError}, fakebus.Fault{Error: amqp.ErrCondResourceLimitExceeded},
			fakebus.Fault{Error: "com.microsoft:entity-disabled"}, fakebus.Fault{Error: "com.microsoft:server-busy"},
			fakebus.Fault{Error: "com.microsoft:timeout"},
			fakebus.Fault{Error: amqp.ErrCondNotAllowed, Description: "The link is closing."})
		fault.OnSend, fault.Times = r.IntN(2) == 0, pick(r, 0, 0, 1, 3)
		ns.Break(where, fault)
		sleep(ctx, lasting)
		ns.Mend(where)
	}
}
