// Package order keeps each key of an ordered entity in order through an outage. Package orderplan says
// how. This one adds the lock, the clock and the peeks.
package order

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/endpoint"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// Config is what a Keeper must know.
type Config struct {
	Entities  []string
	Queues    []string // all of the pair's backlog queues
	Secondary *endpoint.Endpoint
	Timeout   time.Duration
	// AcrossProcesses has each send ask what other processes have parked.
	AcrossProcesses bool
	// QueuePrefix and an index name a backlog queue, also one past the count.
	QueuePrefix string
	// Partitioned tells whether a queue is known to be partitioned, which its messages may not show.
	Partitioned func(queue int) bool
	// Lost is told when an episode of lost order begins. It must not block.
	Lost func(entity, queue string, cause error)
}

// A Keeper is a pair's ordered entities.
type Keeper struct {
	config   Config
	entities []*Entity
	byName   map[string]*Entity
	watchers []*watcher
	ended    chan struct{} // closed when Run returns

	mu sync.Mutex // over the whole tracker, as its queues share their credits
}

// New does no I/O.
func New(config Config) *Keeper {
	k := &Keeper{config: config, byName: map[string]*Entity{}, ended: make(chan struct{})}
	tracker := orderplan.New(time.Now(), orderplan.Config{
		Entities: config.Entities, QueueCount: len(config.Queues), AcrossProcesses: config.AcrossProcesses, Capacity: config.Secondary.Capacity(),
	})
	watchers := map[*orderplan.Queue]*watcher{}
	for _, q := range tracker.Queues {
		watchers[q] = newWatcher(k, q)
		k.watchers = append(k.watchers, watchers[q])
	}
	for _, state := range tracker.Entities {
		e := &Entity{keeper: k, watcher: watchers[state.Queue], state: state}
		k.entities, k.byName[names.Key(state.Name)] = append(k.entities, e), e
	}
	return k
}

// Run watches the entities' queues until life ends.
func (k *Keeper) Run(life context.Context) {
	defer close(k.ended)
	var watching sync.WaitGroup
	for _, w := range k.watchers {
		watching.Go(func() { w.run(life) })
	}
	if len(k.entities) > 0 {
		k.findMisplaced(life)
	}
	watching.Wait()
}

// AwaitStart returns when it is known what earlier processes have left parked, or that this cannot
// be found out quickly, or when ctx or Run ends.
func (k *Keeper) AwaitStart(ctx context.Context) {
	for _, w := range k.watchers {
		for ctx.Err() == nil {
			k.mu.Lock()
			starting, peeked := w.queue.Starting(), w.peeked
			k.mu.Unlock()
			if !starting {
				break
			}
			select {
			case <-peeked:
			case <-k.ended:
				return
			case <-ctx.Done():
			}
		}
	}
}

// Entities returns them all, in the order given.
func (k *Keeper) Entities() []*Entity { return k.entities }

// Queues returns the indexes of the backlog queues that the entities park in.
func (k *Keeper) Queues() (indexes []int) {
	for _, w := range k.watchers {
		indexes = append(indexes, w.queue.Index)
	}
	return indexes
}

// Entity returns nil for one that is not ordered.
func (k *Keeper) Entity(path string) *Entity {
	if len(k.byName) == 0 {
		return nil
	}
	return k.byName[names.Key(path)]
}

// An Entity is an ordered queue or topic.
type Entity struct {
	keeper  *Keeper
	watcher *watcher
	state   *orderplan.Entity
}

// Name is as the options spell it.
func (e *Entity) Name() string { return e.state.Name }

// Queue is the index of the backlog queue that it parks in.
func (e *Entity) Queue() int { return e.state.Queue.Index }

var errParkedUnseen = errors.New("a send had to return before other processes could be sure to see its parked message")

// Park has send put the first n of the messages, which are in the backlog's format, in the entity's
// queue, and follows their keys. Across processes it returns only when a peek would show them.
func (e *Entity) Park(ctx context.Context, messages []*message.Message, send func() (n int, err error)) (n int, err error) {
	k := e.keeper
	k.mu.Lock()
	parking := e.state.BeginParking(parkedKeys(messages))
	k.mu.Unlock()

	n, err = send()
	keys := parkedKeys(messages[:n])

	k.mu.Lock()
	e.state.EndParking(time.Now(), parking, keys, err)
	if knownPartitioned := err == nil && k.config.Partitioned(e.Queue()); knownPartitioned || e.state.InPartitionedQueue() {
		e.lose(orderplan.ErrPartitioned)
	}
	k.mu.Unlock()
	e.watcher.wake()

	if othersMustSee := k.config.AcrossProcesses && err == nil && len(keys) > 0; othersMustSee && !failure.Wait(ctx, orderplan.PeekLag) {
		e.Lose(errParkedUnseen)
	}
	return n, err
}

func parkedKeys(messages []*message.Message) (keys []string) {
	for _, m := range messages {
		if key, scheduled := alias.KeyOf(m); !scheduled {
			keys = append(keys, names.SessionKey(key))
		}
	}
	return keys
}

// NoteParkResult takes the result of an attempt on the entity's queue, even if its caller has left.
func (e *Entity) NoteParkResult(begun time.Time, err error) {
	e.keeper.mu.Lock()
	defer e.keeper.mu.Unlock()
	e.state.Queue.NoteParkResult(time.Now(), time.Since(begun), err)
}

// Avoided returns the error of the entity's queue while sends should not wait for it, or else nil.
func (e *Entity) Avoided() error {
	e.keeper.mu.Lock()
	defer e.keeper.mu.Unlock()
	return e.state.Queue.Avoided(time.Now())
}

// Lose notes that a send has gone out of order, or may have.
func (e *Entity) Lose(cause error) {
	e.keeper.mu.Lock()
	defer e.keeper.mu.Unlock()
	e.lose(cause)
}

func (e *Entity) lose(cause error) {
	if e.state.Lose(time.Now(), cause) {
		e.keeper.config.Lost(e.Name(), e.watcher.name, cause)
	}
}

// LoseInSyphon notes that this process's syphon has broken an entity's order, or may have. It does
// nothing for one that is not ordered.
func (k *Keeper) LoseInSyphon(entity, queue string, cause error) {
	e := k.Entity(entity)
	if e == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	if e.state.LoseInSyphon(time.Now(), cause) {
		k.config.Lost(e.Name(), queue, cause)
	}
}

// Status is [orderplan.Entity.Status].
func (e *Entity) Status() orderplan.Status {
	e.keeper.mu.Lock()
	defer e.keeper.mu.Unlock()
	status := e.state.Status(time.Now())
	status.BacklogQueue = e.watcher.name
	return status
}
