package order

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/order/orderplan"
	"github.com/pairedns/pairedns/internal/pace"
)

// Check peeks, on the check's connection, at each of the entities' queues that could be reached. Both
// lists hold an error, or nil, for each of the pair's queues.
func (k *Keeper) Check(ctx context.Context, dialer *conn.Dialer, reached []error) []error {
	errs := make([]error, len(k.config.Queues))
	var peeks sync.WaitGroup
	for _, w := range k.watchers {
		switch index := w.queue.Index; {
		case reached[index] != nil:
		case k.config.Partitioned(index):
			errs[index] = orderplan.ErrPartitioned
		default:
			peeks.Go(func() {
				encoded, err := reader.New(ctx, dialer, w.name).Peek(0, 1)
				_, partitioned := readPage(encoded)
				errs[index] = cmp.Or(err, partitioned)
			})
		}
	}
	peeks.Wait()
	return errs
}

// misplacedPage is how far findMisplaced looks into a queue. Twenty replicas that start together on
// ten full queues then spend under a second's credits.
const misplacedPage = 4

// findMisplaced reports each ordered entity that has messages at the head of another backlog queue
// than its own, as it has after a change of their count. It goes on past the count, for as long as
// there are queues. It waits out a fault, as a process may start during one, and gives up if it is refused.
func (k *Keeper) findMisplaced(life context.Context) {
	p := peeker{config: &k.config}
	defer p.close()
	for index := 0; ; index++ {
		if len(k.watchers) == 1 && k.watchers[0].queue.Index == index {
			continue
		}
		p.queue = k.config.QueuePrefix + strconv.Itoa(index)
		page, err := p.awaitHead(life)
		if notCreatedYet := failure.KindOf(err) == failure.Missing && index < len(k.config.Queues); err != nil && !notCreatedYet {
			return
		}
		for _, m := range page {
			if e := k.byName[m.Entity]; e != nil && e.Queue() != index {
				e.Lose(fmt.Errorf("some of its messages are parked in %s, where new ones do not follow them: has BacklogQueueCount changed?", p.queue))
			}
		}
	}
}

// The pauses between findMisplaced's tries. They are long, as no send waits for it.
const firstMisplacedRetry, longestMisplacedRetry = 5 * time.Second, time.Minute

// awaitHead peeks at the first messages of the queue until it has a page, or an error that will not pass.
func (p *peeker) awaitHead(life context.Context) ([]orderplan.Message, error) {
	var retry pace.Backoff
	for p.config.Secondary.Capacity().Wait(life, misplacedPage) {
		page, err := p.peek(life, orderplan.Peek{Count: misplacedPage})
		switch failure.KindOf(err) {
		case 0, failure.Missing, failure.Denied, failure.Refused, failure.Blocked:
			return page, err
		}
		failure.Wait(life, retry.Next(firstMisplacedRetry, longestMisplacedRetry, nil))
	}
	return nil, life.Err()
}
