// Outage runs an outage from start to finish against two fake namespaces, and counts what arrives.
// It needs no account and no set-up.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strconv"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/pairtest"
)

const (
	queue    = "orders"
	perPhase = 100
)

func main() {
	ctx, cancel := context.WithTimeout(context.Background(), 12*time.Second)
	err := run(ctx, os.Stdout)
	cancel()
	if err != nil {
		fmt.Fprintln(os.Stderr, "outage:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out io.Writer) (err error) {
	fake := pairtest.NewPair()
	defer fake.Close()
	fake.Primary.CreateQueue(queue, nil)

	primary, err := fake.Primary.NewFactory()
	if err != nil {
		return err
	}
	secondary, err := fake.Secondary.NewFactory()
	if err != nil {
		return err
	}
	pair, err := pairedns.PairNamespace(ctx, primary, pairedns.SendAvailabilityOptions{
		Secondary:           secondary,
		FailoverInterval:    500 * time.Millisecond,
		PingPrimaryInterval: 500 * time.Millisecond,
		EnableSyphon:        true,
		Logger:              slog.New(slog.DiscardHandler),
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pair.Close(ctx)) }()

	t := tally{arrivals: map[string]int{}}
	report := func() {
		parked, _ := fake.Backlog()
		fmt.Fprintf(out, "   %s is %s: %d on the primary, %d parked\n",
			queue, pair.Status().Entities[0].State, fake.Primary.Depth(queue), parked)
	}

	fmt.Fprintf(out, "1. Paired, with %d backlog queues. Sending %d messages.\n", pair.BacklogQueueCount(), perPhase)
	t.send(ctx, pair)
	report()

	fmt.Fprintf(out, "2. Cutting the primary off. Sending %d more.\n", perPhase)
	fake.Primary.Cut()
	t.send(ctx, pair)
	t.parked, _ = fake.Backlog()
	report()

	fmt.Fprintln(out, "3. Mending the primary. A ping finds it, and the syphon carries the backlog home.")
	fake.Primary.Mend()
	for parked := t.parked; parked > 0 && ctx.Err() == nil; parked, _ = fake.Backlog() {
		time.Sleep(20 * time.Millisecond)
	}
	report()

	fmt.Fprintf(out, "4. Sending %d more.\n", perPhase)
	t.send(ctx, pair)
	report()

	fmt.Fprintln(out, "5. Receiving from the primary with the plain SDK.")
	if err := t.receive(ctx, primary.Client(), fake.Primary.Depth(queue)); err != nil {
		return err
	}
	return t.sum(out)
}

type tally struct {
	sent           []string // the bodies whose send returned nil
	failed, parked int
	arrivals       map[string]int // by body
}

func (t *tally) send(ctx context.Context, pair *pairedns.Sender) {
	for range perPhase {
		body := "order " + strconv.Itoa(len(t.sent)+t.failed)
		if err := pair.Send(ctx, queue, &azservicebus.Message{Body: []byte(body)}); err != nil {
			t.failed++
		} else {
			t.sent = append(t.sent, body)
		}
	}
}

func (t *tally) receive(ctx context.Context, client *azservicebus.Client, waiting int) error {
	receiver, err := client.NewReceiverForQueue(queue, nil)
	if err != nil {
		return err
	}
	for waiting > 0 {
		messages, err := receiver.ReceiveMessages(ctx, waiting, nil)
		if err != nil {
			return err
		}
		for _, m := range messages {
			if !pairedns.IsPing(m) {
				t.arrivals[string(m.Body)]++
			}
			if err := receiver.CompleteMessage(ctx, m, nil); err != nil {
				return err
			}
		}
		waiting -= len(messages)
	}
	return nil
}

func (t *tally) sum(out io.Writer) error {
	lost, duplicated := 0, 0
	for _, body := range t.sent {
		if t.arrivals[body] == 0 {
			lost++
		}
	}
	for _, count := range t.arrivals {
		duplicated += count - 1
	}
	fmt.Fprintf(out, "\nsent %d, failed %d, parked %d, delivered %d, lost %d, duplicated %d\n",
		len(t.sent), t.failed, t.parked, len(t.arrivals), lost, duplicated)
	if lost > 0 {
		return fmt.Errorf("%d messages were lost", lost)
	}
	return nil
}
