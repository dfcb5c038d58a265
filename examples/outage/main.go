// Outage runs an outage from start to finish against two fake Standard namespaces, with the tier's
// 1,000 credits a second. It needs no account and no set-up.
//
// It shows both ways side by side. Orders are one session: they are parked, and syphoned home in the
// order sent. Payments go to a standby, so their consumer never stops. At the end both namespaces
// are cut off, and sends go on into a spool on disk.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"os"
	"strconv"
	"sync"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairspool"
	"github.com/pairedns/pairedns/pairtest"
)

const (
	orders, payments = "orders", "payments"
	ticksASecond     = 50
)

func main() {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	err := run(ctx, os.Stdout)
	cancel()
	if err != nil {
		fmt.Fprintln(os.Stderr, "outage:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) (err error) {
	fake := pairtest.NewPairWithOptions(&pairtest.Options{Credits: true})
	defer fake.Close()
	fake.Primary.CreateQueue(orders, nil)
	fake.Primary.CreateQueue(payments, nil)
	fake.Secondary.CreateQueue(payments, nil) // the standby

	options := fake.Primary.FactoryOptions()
	options.Client.RetryOptions.RetryDelay = 100 * time.Millisecond // so that the SDK's receiver is soon back
	primary, err := pairedns.NewFactoryFromConnectionString(fake.Primary.ConnectionString(), options)
	if err != nil {
		return err
	}
	secondary, err := fake.Secondary.NewFactory()
	if err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "spool") // a real service needs a folder that outlives it
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	spool, err := pairspool.Open(dir, nil)
	if err != nil {
		return err
	}
	pair, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary:           secondary,
		Spool:               spool,
		ParkAfter:           300 * time.Millisecond,
		PingPrimaryInterval: 500 * time.Millisecond,
		EnableSyphon:        true,
		OrderedEntities:     []string{orders},
		StandbyEntities:     []string{payments},
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pair.Close(ctx)) }()

	fromPrimary, err := primary.Client().NewReceiverForQueue(orders, nil)
	if err != nil {
		return err
	}
	fromBoth, err := pairedns.NewReceiverForQueue(primary, secondary, payments, nil)
	if err != nil {
		return err
	}
	s := &shop{fake: fake, pair: pair, out: out, tally: newTally()}
	open, shut := context.WithCancel(ctx)
	var consumers sync.WaitGroup
	consumers.Go(func() { s.consume(open, orders, fromPrimary) })
	consumers.Go(func() { s.consume(open, payments, fromBoth) })
	s.play(ctx)
	shut()
	consumers.Wait()
	return errors.Join(fromBoth.Close(ctx), s.tally.sum(out))
}

type shop struct {
	fake  *pairtest.Pair
	pair  *pairedns.Sender
	out   io.Writer
	tally *tally
}

func (s *shop) play(ctx context.Context) {
	fmt.Fprintln(s.out, "Each line is one second.   orders: sent received parked   payments: sent received   spooled")
	fmt.Fprintln(s.out, "1. Both namespaces are up.")
	s.second(ctx, 1)
	s.catchUp(ctx)

	fmt.Fprintln(s.out, "2. The primary is cut off, in a rush of orders. Those are parked; payments go on.")
	s.fake.Primary.Cut()
	for range 3 {
		s.second(ctx, 8)
	}

	fmt.Fprintf(s.out, "3. The primary is back. The syphon speeds up to %.0f a second. New orders wait their turn.\n", s.pair.Status().Syphon.Rate)
	s.fake.Primary.Mend()
	for range 5 {
		s.second(ctx, 1)
	}
	s.catchUp(ctx)

	fmt.Fprintln(s.out, "4. Both namespaces are cut off. Orders and payments are spooled to disk.")
	s.fake.Primary.Cut()
	s.fake.Secondary.Cut()
	s.second(ctx, 1)

	fmt.Fprintln(s.out, "5. Both are back. The spool empties gently, as other replicas may be emptying theirs.")
	s.fake.Primary.Mend()
	s.fake.Secondary.Mend()
	for range 3 {
		s.second(ctx, 1)
	}
	fmt.Fprintln(s.out, "6. The sends have stopped, and the rest of the spool follows.")
	s.catchUp(ctx)
}

// second sends for a second, at each tick one payment and so many orders, and reports on it.
func (s *shop) second(ctx context.Context, ordersATick int) {
	before := s.tally.counts()
	ticker := time.NewTicker(time.Second / ticksASecond)
	defer ticker.Stop()
	for range ticksASecond {
		s.send(ctx, payments)
		for range ordersATick {
			s.send(ctx, orders)
		}
		<-ticker.C
	}
	now := s.tally.counts()
	parked, _ := s.fake.Backlog()
	fmt.Fprintf(s.out, "%39d %8d %6d %16d %8d %9d\n",
		now[orders].sent-before[orders].sent, now[orders].received-before[orders].received, parked,
		now[payments].sent-before[payments].sent, now[payments].received-before[payments].received, s.pair.Status().Spool.Messages)
}

func (s *shop) send(ctx context.Context, queue string) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	body := s.tally.next()
	message := &azservicebus.Message{Body: []byte(body)}
	if queue == orders {
		message.SessionID = new("one customer")
	}
	s.tally.sent(queue, body, s.pair.Send(ctx, queue, message))
}

// catchUp waits until the consumers have had all that was sent.
func (s *shop) catchUp(ctx context.Context) {
	for s.tally.missing() > 0 && ctx.Err() == nil {
		time.Sleep(20 * time.Millisecond)
	}
}

// A receiver is the SDK's, or pairedns's.
type receiver interface {
	ReceiveMessages(context.Context, int, *azservicebus.ReceiveMessagesOptions) ([]*azservicebus.ReceivedMessage, error)
	CompleteMessage(context.Context, *azservicebus.ReceivedMessage, *azservicebus.CompleteMessageOptions) error
}

func (s *shop) consume(ctx context.Context, queue string, from receiver) {
	for ctx.Err() == nil {
		// The SDK gives back what comes between two calls, and receiving it again costs credits.
		messages, err := from.ReceiveMessages(ctx, 1, nil)
		if err != nil {
			time.Sleep(100 * time.Millisecond) // the SDK's receiver fails during the outage
		}
		for _, m := range messages {
			_ = from.CompleteMessage(ctx, m, nil) // or it comes again, and is counted as a duplicate
			if !pairedns.IsPing(m) {
				s.tally.received(queue, string(m.Body))
			}
		}
	}
}

type count struct{ sent, received int }

// A tally follows each message by its body.
type tally struct {
	mu                     sync.Mutex
	issued, failed         int
	acknowledged           []string
	latestOrder, overtaken int // the highest number received, and how many orders came after a higher
	arrivals               map[string]int
	byQueue                map[string]count
}

func newTally() *tally { return &tally{arrivals: map[string]int{}, byQueue: map[string]count{}} }

func (t *tally) next() (body string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.issued++
	return strconv.Itoa(t.issued)
}

func (t *tally) sent(queue, body string, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		t.failed++
		return
	}
	t.acknowledged = append(t.acknowledged, body)
	t.byQueue[queue] = count{t.byQueue[queue].sent + 1, t.byQueue[queue].received}
}

func (t *tally) received(queue, body string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.arrivals[body]++
	if queue == orders && t.arrivals[body] == 1 {
		number, _ := strconv.Atoi(body) // which next has made
		if number < t.latestOrder {
			t.overtaken++
		}
		t.latestOrder = max(t.latestOrder, number)
	}
	t.byQueue[queue] = count{t.byQueue[queue].sent, t.byQueue[queue].received + 1}
}

func (t *tally) counts() map[string]count {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.byQueue)
}

func (t *tally) missing() (n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, body := range t.acknowledged {
		if t.arrivals[body] == 0 {
			n++
		}
	}
	return n
}

// sum is called once the consumers have stopped.
func (t *tally) sum(out io.Writer) error {
	lost, duplicated := t.missing(), 0
	for _, copies := range t.arrivals {
		duplicated += copies - 1
	}
	fmt.Fprintf(out, "\nsent %d, failed %d, delivered %d, lost %d, duplicated %d\n",
		len(t.acknowledged), t.failed, len(t.arrivals), lost, duplicated)
	fmt.Fprintf(out, "the session of %d orders arrived with %d out of order\n", t.byQueue[orders].sent, t.overtaken)
	if lost > 0 {
		return fmt.Errorf("%d messages were lost", lost)
	}
	return nil
}
