package links

import (
	"sync"
	"sync/atomic"
	"time"
)

const maxIdleWorkers = 128

// workers run attempts, which must be able to outlive their callers. They are kept for the next
// one because a new goroutine grows its stack while it holds go-amqp's send lock, which halves
// the throughput of a link.
type workers struct {
	running sync.WaitGroup

	mu   sync.Mutex
	idle []chan *attempt
}

func (w *workers) run(a *attempt) {
	w.mu.Lock()
	var jobs chan *attempt
	if last := len(w.idle) - 1; last >= 0 {
		jobs, w.idle = w.idle[last], w.idle[:last]
	}
	w.mu.Unlock()
	if jobs == nil {
		jobs = make(chan *attempt, 1)
		w.running.Go(func() { w.work(jobs) })
	}
	jobs <- a
}

func (w *workers) work(jobs chan *attempt) {
	var current atomic.Pointer[attempt]
	watchdog := time.AfterFunc(time.Hour, func() {
		if a := current.Load(); a != nil {
			a.expire()
		}
	})
	defer watchdog.Stop()
	for a := range jobs {
		current.Store(a)
		watchdog.Reset(a.link.pool.timeout)
		err := a.run()
		// A watchdog that has fired might yet strike the next attempt.
		a.unwatched = watchdog.Stop()
		kept := a.unwatched && w.rest(jobs)
		current.Store(nil)
		if a.finish(err); !kept {
			return
		}
	}
}

func (w *workers) rest(jobs chan *attempt) (kept bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if kept = len(w.idle) < maxIdleWorkers; kept {
		w.idle = append(w.idle, jobs)
	}
	return kept
}

// stop is called once no attempt can start or is running.
func (w *workers) stop() {
	w.mu.Lock()
	for _, jobs := range w.idle {
		close(jobs)
	}
	w.idle = nil
	w.mu.Unlock()
	w.running.Wait()
}
