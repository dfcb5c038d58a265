package links

import (
	"context"
	"fmt"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"
	"github.com/Azure/go-amqp"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/fakebus"
	"github.com/pairedns/pairedns/internal/format/message"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type poolRig struct {
	*testing.T
	*Pool
	ns *fakebus.Namespace
}

// withPool runs a test in virtual time, with a link open to "orders" and one to "invoices".
func withPool(t *testing.T, wrap func(net.Conn) net.Conn, test func(r poolRig)) {
	synctest.Test(t, func(t *testing.T) {
		ns := fakebus.New("primary", nil)
		defer ns.Close()
		e, err := endpoint.FromConnectionString(ns.ConnectionString(), &azservicebus.ClientOptions{
			NewWebSocketConn: func(ctx context.Context, _ azservicebus.NewWebSocketConnArgs) (net.Conn, error) {
				conn, err := ns.Dial(ctx)
				if err == nil && wrap != nil {
					conn = wrap(conn)
				}
				return conn, err
			},
		})
		require.NoError(t, err)
		defer e.Close()
		life, end := context.WithCancel(t.Context())
		r := poolRig{t, NewPool(life, e, DefaultTimeout, 10), ns}
		defer r.Wait()
		defer end()
		for _, entity := range []string{"orders", "invoices"} {
			ns.CreateQueue(entity, nil)
			require.NoError(t, r.Do(t.Context(), Call{Entity: entity}))
		}
		test(r)
	})
}

func (r poolRig) message(size int) *message.Message {
	m, err := message.FromPlain(&azservicebus.Message{Body: make([]byte, size)})
	require.NoError(r, err)
	return m
}

func TestRetryTimeoutTriesOnceMoreOnAFreshConnectionAndRecordsOnce(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		var recorded []failure.Kind
		call := Call{Entity: "orders", Message: r.message(1), RetryTimeout: true, Record: func(err error) {
			recorded = append(recorded, failure.KindOf(err))
		}}
		r.ns.FreezeConnections()
		require.NoError(r, r.Do(r.Context(), call))

		r.ns.Break("orders", fakebus.Fault{Silent: true, OnSend: true})
		begun := time.Now()
		require.Error(r, r.Do(r.Context(), call))
		require.Equal(r, 2*DefaultTimeout, time.Since(begun))
		require.Equal(r, []failure.Kind{0, failure.TimedOut}, recorded)
		require.Equal(r, 3, r.ns.Counts("").Dials)
	})
}

func TestRedialMovesOneEntityToANewConnection(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		since := time.Now()
		time.Sleep(time.Second)
		for range 2 {
			r.Redial("Orders", since)
			for _, entity := range []string{"orders", "invoices"} {
				require.NoError(r, r.Do(r.Context(), Call{Entity: entity, Message: r.message(1)}))
			}
			require.Equal(r, 2, r.ns.Counts("").Dials)
			require.Equal(r, 2, r.ns.Counts("orders").Attaches)
			require.Equal(r, 1, r.ns.Counts("invoices").Attaches)
		}
	})
}

func TestConnectionsThatDieTogetherCostOneTimeout(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		r.Redial("orders", time.Now())
		require.NoError(r, r.Do(r.Context(), Call{Entity: "orders"}))
		require.Equal(r, 2, r.ns.Counts("").Dials)

		r.ns.FreezeConnections()
		require.Equal(r, failure.TimedOut, failure.KindOf(r.Do(r.Context(), Call{Entity: "orders", Message: r.message(1)})))
		require.NoError(r, r.Do(r.Context(), Call{Entity: "invoices", Message: r.message(1)}))
	})
}

func TestUntilEndsTheWaitAndNoLaterCall(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		r.ns.SetLatency(2 * time.Second)
		call := Call{Entity: "orders", Message: r.message(1), Until: time.Now().Add(3 * time.Second)}
		require.NoError(r, r.Do(r.Context(), call))
		require.NoError(r, r.Do(r.Context(), Call{Entity: "orders", Message: call.Message}))

		call.Until = time.Now().Add(time.Second)
		require.Equal(r, failure.Abandoned, failure.KindOf(r.Do(r.Context(), call)))
		require.Zero(r, time.Until(call.Until))
	})
}

// A queuedConn delivers 100 KB a second, from a buffer without limit.
type queuedConn struct {
	net.Conn
	free *time.Time
}

func (queuedConn) SetWriteDeadline(time.Time) error { return nil }

func (c queuedConn) Write(p []byte) (int, error) {
	held := string(p)
	*c.free = time.Now().Add(max(time.Until(*c.free), 0) + time.Duration(len(p))*time.Second/100_000)
	time.AfterFunc(time.Until(*c.free), func() { _, _ = c.Conn.Write([]byte(held)) })
	return len(p), nil
}

func TestManyBatchesAtOnceMayTakeLongerThanTheTimeout(t *testing.T) {
	withPool(t, func(conn net.Conn) net.Conn { return queuedConn{conn, new(time.Time)} }, func(r poolRig) {
		batch, begun := []*message.Message{r.message(50_000), r.message(50_000)}, time.Now()
		var sends errgroup.Group
		for range 40 {
			sends.Go(func() error {
				_, err := r.SendSome(r.Context(), Call{Entity: "orders"}, batch)
				return err
			})
		}
		require.NoError(r, sends.Wait())
		require.Greater(r, time.Since(begun), 3*DefaultTimeout)
	})
}

func TestTheServicesOwnErrorsLeadToANewConnectionOnceInATimeout(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		r.ns.Break("orders", fakebus.Fault{Error: amqp.ErrCondInternalError})
		for range 25 {
			require.Error(r, r.Do(r.Context(), Call{Entity: "orders", Message: r.message(1)}))
			time.Sleep(time.Second)
		}
		require.Equal(r, 3, r.ns.Counts("").Dials)
	})
}

func TestALinkLeavesARetiredConnectionOnlyBetweenTwoUses(t *testing.T) {
	withPool(t, nil, func(r poolRig) {
		r.Redial("invoices", time.Now()) // which leaves "orders" alone on its connection
		r.ns.WithholdCredit("orders", true)
		time.Sleep(time.Second)
		left := Call{Entity: "orders", Message: r.message(1), Until: time.Now().Add(time.Second)}
		require.Equal(r, failure.Abandoned, failure.KindOf(r.Do(r.Context(), left)))
		for i := range maxRetired + 1 {
			entity := fmt.Sprint("queue", i)
			r.ns.CreateQueue(entity, nil)
			r.Redial(entity, time.Now())
			time.Sleep(time.Second)
			require.NoError(r, r.Do(r.Context(), Call{Entity: entity}))
		}

		var behind errgroup.Group
		behind.Go(func() error { return r.Do(r.Context(), Call{Entity: "orders", Message: r.message(2)}) })
		synctest.Wait()
		require.Equal(r, 1, r.ns.Counts("orders").Attaches, "it could overtake the first")
		r.ns.WithholdCredit("orders", false)
		require.NoError(r, behind.Wait())
		synctest.Wait()
		connections, _ := r.ns.Open()
		require.Equal(r, maxRetired+1, connections)
	})
}
