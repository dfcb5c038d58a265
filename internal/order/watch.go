package order

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// A watcher makes the peeks that one queue asks for.
type watcher struct {
	keeper *Keeper
	queue  *orderplan.Queue
	name   string
	woken  chan struct{}
	peeked chan struct{} // under the keeper's lock; closed and replaced at each answer
}

func newWatcher(k *Keeper, q *orderplan.Queue) *watcher {
	return &watcher{keeper: k, queue: q, name: k.config.Queues[q.Index], woken: make(chan struct{}, 1), peeked: make(chan struct{})}
}

func (w *watcher) wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

func (w *watcher) run(life context.Context) {
	mu, p := &w.keeper.mu, peeker{config: &w.keeper.config, queue: w.name}
	defer p.close()
	for life.Err() == nil {
		mu.Lock()
		peek, at := w.queue.BeginPeek(time.Now())
		mu.Unlock()
		if peek.Count > 0 {
			page, err := p.peek(life, peek)
			if len(page) > 0 && w.keeper.config.Partitioned(w.queue.Index) {
				page, err = nil, orderplan.ErrPartitioned
			}
			mu.Lock()
			w.queue.Peeked(time.Now(), page, err)
			w.reportPartitions()
			close(w.peeked)
			w.peeked = make(chan struct{})
			mu.Unlock()
			continue
		}
		var due <-chan time.Time
		if !at.IsZero() {
			due = time.After(time.Until(at))
		} else if !w.keeper.config.AcrossProcesses { // where the next send needs the connection
			p.close()
		}
		select {
		case <-due:
		case <-w.woken:
		case <-life.Done():
		}
	}
}

// reportPartitions reports the loss of order of each entity that has parked in a partitioned queue.
func (w *watcher) reportPartitions() {
	for _, e := range w.keeper.entities {
		if e.watcher == w && e.state.InPartitionedQueue() {
			e.lose(orderplan.ErrPartitioned)
		}
	}
}
