package order

import (
	"context"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/alias"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/order/decide"
	"github.com/pairedns/pairedns/internal/reader"
)

// partitionSize is how many sequence numbers a partition has. Their top 16 bits name it.
const partitionSize = 1 << 48

// A watcher makes the peeks that one queue asks for.
type watcher struct {
	keeper *Keeper
	queue  *decide.Queue
	name   string
	woken  chan struct{}
	peeked chan struct{} // under the keeper's lock; closed and replaced at each answer
}

func newWatcher(k *Keeper, q *decide.Queue) *watcher {
	return &watcher{keeper: k, queue: q, name: k.config.Queues[q.Index], woken: make(chan struct{}, 1), peeked: make(chan struct{})}
}

func (w *watcher) wake() {
	select {
	case w.woken <- struct{}{}:
	default:
	}
}

func (w *watcher) run(life context.Context) {
	mu, p := &w.keeper.mu, peeker{config: &w.keeper.config, queue: w.queue.Index}
	defer p.close()
	for life.Err() == nil {
		mu.Lock()
		peek, at := w.queue.Next(time.Now())
		mu.Unlock()
		if peek.Count > 0 {
			page, err := p.peek(life, peek)
			mu.Lock()
			w.queue.Peeked(time.Now(), page, err)
			w.reportPartitions()
			close(w.peeked)
			w.peeked = make(chan struct{})
			mu.Unlock()
			continue
		}
		var due <-chan time.Time
		if at.IsZero() {
			p.close()
		} else {
			due = time.After(time.Until(at))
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
		if e.watcher == w && e.state.Scattered() {
			e.lose(decide.ErrPartitioned)
		}
	}
}

// A peeker opens a reader when it needs one.
type peeker struct {
	config *Config
	queue  int
	reader *reader.Reader
}

func (p *peeker) peek(life context.Context, peek decide.Peek) (page []decide.Message, err error) {
	fresh := p.reader == nil
	if fresh {
		if p.reader, err = reader.Open(life, p.config.Secondary, p.config.Queues[p.queue], p.config.Timeout); err != nil {
			return nil, err
		}
		p.reader.ThrottleRetries = 0 // the queue decides when to ask again
	}
	encoded, err := p.reader.Peek(peek.From, peek.Count)
	if kind := failure.KindOf(err); err != nil && kind != failure.Throttled {
		p.close()
		if !fresh && kind != failure.TimedOut { // it may only have been the reader, or its token
			return p.peek(life, peek)
		}
	}
	if len(encoded) > 0 && p.config.Partitioned(p.queue) {
		return nil, decide.ErrPartitioned
	}
	for _, m := range encoded {
		label := alias.ReadLabel(m)
		if label.Sequence >= partitionSize {
			return nil, decide.ErrPartitioned
		}
		unordered := label.Key == ""
		if label.Key == alias.SharedKey {
			label.Key = ""
		}
		page = append(page, decide.Message{
			Sequence: label.Sequence, Enqueued: label.Enqueued, Entity: names.Key(label.Path), Key: label.Key,
			Bytes: len(m), Deferred: label.Deferred, Unordered: unordered,
		})
	}
	return page, err
}

func (p *peeker) close() {
	if p.reader != nil {
		p.reader.Close()
		p.reader = nil
	}
}

// Check peeks with a new reader at each of the entities' queues that could be reached. Both lists
// hold an error, or nil, for each of the pair's queues.
func (k *Keeper) Check(ctx context.Context, reached []error) []error {
	errs := make([]error, len(k.config.Queues))
	var peeks sync.WaitGroup
	for _, w := range k.watchers {
		if reached[w.queue.Index] != nil {
			continue
		}
		if k.config.Partitioned(w.queue.Index) {
			errs[w.queue.Index] = decide.ErrPartitioned
			continue
		}
		peeks.Go(func() {
			p := peeker{config: &k.config, queue: w.queue.Index}
			defer p.close()
			_, errs[w.queue.Index] = p.peek(ctx, decide.Peek{Count: 1})
		})
	}
	peeks.Wait()
	return errs
}
