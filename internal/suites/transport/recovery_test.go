package transport

import (
	"fmt"
	"testing"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

var (
	scopes = map[string]fakebus.Scope{"link": fakebus.Link, "session": fakebus.Session, "connection": fakebus.Connection}
	roles  = map[string]fakebus.Role{
		"sending": fakebus.Sending, "receiving": fakebus.Receiving, "management": fakebus.Managing, "tokens": fakebus.Authorizing,
	}
)

// eachEnding runs a test for each way in which the broker can end links of the named roles.
func eachEnding(t *testing.T, names []string, test func(r *rig.Rig, end func(*fakebus.Namespace))) {
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, scopes, func(r *rig.Rig, scope fakebus.Scope) {
				test(r, func(ns *fakebus.Namespace) {
					if ns.End(scope, roles[name]) == 0 {
						require.Equal(r, "tokens", name, "only the links to $cbs may be closed between uses")
					}
					rig.Pass(time.Second)
				})
			})
		})
	}
}

func TestASenderOutlivesWhateverTheBrokerEnds(t *testing.T) {
	eachEnding(t, []string{"sending", "management", "tokens"}, func(r *rig.Rig, end func(*fakebus.Namespace)) {
		s := r.Pair(rig.Options{})
		for _, fresh := range rig.NumberedEntities(r.Primary, "queue", 3) {
			sendToEach(r, s, []string{"orders", fresh}, time.Second)
			require.NoError(r, schedule(r.Within(time.Second), r.Entity(s, "orders")))
			r.RequireState(s, "orders", pairedns.StateHealthy)
			end(r.Primary)
		}
		requireNoneParked(r)
		require.Equal(r, 6, r.Primary.Depth("orders"))
	})
}

func TestParkingOutlivesWhateverTheBrokerEnds(t *testing.T) {
	eachEnding(t, []string{"sending", "tokens"}, func(r *rig.Rig, end func(*fakebus.Namespace)) {
		s := r.FailedOver(rig.Options{})
		r.Send(s, "orders", "first")
		end(r.Secondary)
		entities := rig.NumberedEntities(r.Primary, "queue", 20)
		for _, entity := range entities {
			require.NoError(r, s.FailOver(entity))
		}
		sendToEach(r, s, append(entities, "orders"), time.Second)
		require.Empty(r, rig.OutOfRotation(s))
		require.Len(r, r.Parked(), 22)
	})
}

func TestAReceiverOutlivesWhateverTheBrokerEnds(t *testing.T) {
	eachEnding(t, []string{"receiving", "management", "tokens"}, func(base *rig.Rig, end func(*fakebus.Namespace)) {
		r := base.WithStandby()
		for range 3 {
			m := r.TakeFrom(r.This)
			require.NoError(r, r.RenewMessageLock(r.Ctx, m, nil))
			end(r.Primary)
			require.NoError(r, r.RenewMessageLock(r.Within(5*time.Second), m, nil))
			require.NoError(r, r.CompleteMessage(r.Within(5*time.Second), m, nil))
			r.Primary.DetachLinks("") // so that the next link needs a token
		}
		r.TakeFrom(r.This)
		require.NoError(r, r.Err(r.This.Side))
		require.Equal(r, 3, r.Primary.Counts("orders").Completed)
	})
}

func TestAnEndInAnswerToATokenCostsOneMoreTry(t *testing.T) {
	rig.Cases(t, scopes, func(base *rig.Rig, scope fakebus.Scope) {
		r := base.WithStandby()
		ending := rig.Fault{Error: amqp.ErrCondDetachForced, Closes: scope, Times: 1}
		r.Primary.Break(fakebus.TokenNode, ending)
		require.NoError(r, r.SendWithin(r.Pair(rig.Options{}), "invoices", time.Second))
		requireNoneParked(base)

		r.Primary.Break(fakebus.TokenNode, ending)
		require.Less(r, rig.Took(func() { r.TakeFrom(r.This) }), 2*time.Second)
	})
}

func TestTokensAreStillRefreshedAfterTheirLinksHaveEnded(t *testing.T) {
	eachEnding(t, []string{"tokens"}, func(base *rig.Rig, end func(*fakebus.Namespace)) {
		r := base.WithStandby()
		primary := r.Own(pairedns.NewFactory(r.Primary.Host(), r.Primary.Credential(), rig.FactoryOptions(r.Primary)))
		r.Adopt(pairedns.NewReceiverForQueue(primary, r.Other.Factory, "orders", nil))
		r.FindNothing(1, time.Second)
		end(r.Primary)
		r.FindNothing(1, time.Minute)
		attaches := r.Primary.Counts("orders").Attaches
		r.FindNothing(1, 90*time.Minute)
		r.TakeFrom(r.This)
		require.Equal(r, attaches, r.Primary.Counts("orders").Attaches, "the link's token ran out")
	})
}

func TestTheSyphonOutlivesWhateverTheBrokerEnds(t *testing.T) {
	eachEnding(t, []string{"receiving", "management", "tokens"}, func(r *rig.Rig, end func(*fakebus.Namespace)) {
		parked := r.Fill("orders", 3)
		r.Primary.Break("orders", rig.Disabled) // so that it has locks to renew, or messages to recall
		s := r.Syphon(rig.SyphonOptions{})
		rig.Pass(10 * time.Second)
		end(r.Secondary)
		rig.Pass(2 * time.Minute)
		r.Primary.Mend("orders")
		drainedWithin(r, 3*time.Minute)
		require.ElementsMatch(r, parked, r.Arrived("orders"))

		r.Fill("invoices", 1)
		drainedWithin(r, 5*time.Second)
		rig.Pass(time.Second)
		require.NoError(r, s.Status().Syphon.Blocked)
	})
}

// leftBehind is how a host may go on answering once the namespace's name has left it.
var leftBehind = map[string]rig.Fault{
	"failing": rig.InternalError, "timing out": {Error: "com.microsoft:timeout"}, "silent": rig.OnSend(rig.Silent),
	"disabled": rig.Disabled, "not found": {Error: amqp.ErrCondNotFound},
}

// move gives a namespace's name to a replica with the same queues. The old host keeps its
// connections, ends their links, and answers with a fault.
func move(r *rig.Rig, ns *fakebus.Namespace, f rig.Fault) *fakebus.Namespace {
	replica := ns.Replica()
	r.Cleanup(replica.Close)
	for _, queue := range ns.Queues() {
		replica.CreateQueue(queue, rig.SoundQueue(func(*fakebus.QueueOptions) {}))
		if f.Silent {
			ns.Break(queue, rig.Silent)
		}
	}
	ns.MoveTo(replica)
	ns.Break("", f)
	ns.DetachLinks("")
	return replica
}

// followTime bounds how long a moved name may go unnoticed. An answer that speaks of one entity is
// far more often just that, so it is worth a dial only now and then.
func followTime(f rig.Fault) time.Duration {
	if f.Error == rig.Disabled.Error || f.Error == amqp.ErrCondNotFound {
		return 15 * time.Minute
	}
	return 2 * time.Minute
}

func TestAReceiverFollowsANameThatMoves(t *testing.T) {
	rig.OnEachSideWith(t, leftBehind, func(r *rig.ReceiverRig, f rig.Fault) {
		require.NoError(r, r.CompleteMessage(r.Ctx, r.TakeFrom(r.This), nil))
		put(r.Rig, move(r.Rig, r.This.Namespace, f), "orders", "on the new host")
		messages, err := r.ReceiveMessages(r.Within(followTime(f)), 1, nil)
		require.NoError(r, err)
		require.Equal(r, "on the new host", string(messages[0].Body))
		require.NoError(r, r.RenewMessageLock(r.Ctx, messages[0], nil))
		require.NoError(r, r.CompleteMessage(r.Ctx, messages[0], nil))
	})
}

func TestSendsFollowANameThatMoves(t *testing.T) {
	rig.Cases(t, leftBehind, func(r *rig.Rig, f rig.Fault) {
		s := r.Pair(rig.Options{})
		e := r.Entity(s, "orders")
		r.Send(s, "orders", "warm-up")
		require.NoError(r, schedule(r.Ctx, e))
		replica := move(r, r.Primary, f)
		r.Send(s, "orders", "parked, or not")
		rig.Pass(rig.PingInterval + rig.AttemptTimeout)
		r.Send(s, "orders", "direct")
		require.NoError(r, schedule(r.Within(time.Second), e))
		require.Subset(r, rig.Bodies(replica.Messages("orders")), []string{"direct", "scheduled"})
	})
}

func TestParkingFollowsANameThatMoves(t *testing.T) {
	rig.Cases(t, leftBehind, func(r *rig.Rig, f rig.Fault) {
		s := r.FailedOver(rig.Options{BacklogQueueCount: 1})
		r.Send(s, "orders", "warm-up")
		replica := move(r, r.Secondary, f)
		for begun := time.Now(); s.Send(r.Ctx, "orders", rig.Text("parked")) != nil; rig.Pass(5 * time.Second) {
			require.Less(r, time.Since(begun), followTime(f))
		}
		require.Equal(r, []string{"parked"}, rig.Bodies(replica.Messages(rig.FirstQueue)))
	})
}

func TestTheSyphonFollowsNamesThatMove(t *testing.T) {
	rig.Cases(t, leftBehind, func(r *rig.Rig, f rig.Fault) {
		r.Fill("orders", 1)
		r.Syphon(rig.SyphonOptions{})
		r.Drained()

		r.Secondary = move(r, r.Secondary, f)
		r.Fill("orders", 1)
		drainedWithin(r, followTime(f))

		r.Primary = move(r, r.Primary, f)
		parked := r.Fill("orders", 1)
		drainedWithin(r, followTime(f))
		require.Equal(r, parked, r.Arrived("orders"))
	})
}

func TestInvalidUTF8InASettlementEndsNoConnection(t *testing.T) {
	const invalid = "half of a \xe2\x82"
	for name, c := range map[string]struct {
		options      azservicebus.DeadLetterOptions
		mayBeRefused bool // a text is for people and can be mended, but a property is the application's data
	}{
		"the reason":        {azservicebus.DeadLetterOptions{Reason: new(invalid)}, false},
		"the description":   {azservicebus.DeadLetterOptions{ErrorDescription: new(invalid)}, false},
		"a property":        {azservicebus.DeadLetterOptions{PropertiesToModify: map[string]any{"note": invalid}}, true},
		"a property's name": {azservicebus.DeadLetterOptions{PropertiesToModify: map[string]any{invalid: 1}}, true},
	} {
		t.Run(name, func(t *testing.T) {
			rig.Cases(t, map[string]bool{"on the link": false, "by lock token": true}, func(base *rig.Rig, detach bool) {
				r := base.WithStandby()
				held := takeAll(r, 2)
				if detach {
					r.This.DetachLinks("")
					rig.Pass(time.Second)
				}
				if err := r.DeadLetterMessage(r.Ctx, held[0], &c.options); err != nil && c.mayBeRefused {
					require.ErrorContains(r, err, "UTF-8")
					require.NoError(r, r.DeadLetterMessage(r.Ctx, held[0], nil))
				} else {
					require.NoError(r, err)
					require.Contains(r, fmt.Sprint(r.This.DeadLetters("orders")[0].ApplicationProperties), "half of a ")
				}
				require.NoError(r, r.CompleteMessage(r.Ctx, held[1], nil))
				require.Len(r, r.This.DeadLetters("orders"), 1)
				require.Equal(r, 1, r.This.Counts("").Dials)
			})
		})
	}
}
