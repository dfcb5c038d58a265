// Package failedsends logs sends that keep failing. A wrong key, a typo or throttling fails nothing
// over, so no other line tells of them.
package failedsends

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/failure"
)

const (
	// failuresToLog tells sends that keep failing from one that failed, and failed again when retried.
	failuresToLog = 3
	// episodeGap is how long after its last failure a success ends an episode. Under throttling, or
	// with some bad messages, successes come between the failures.
	episodeGap = time.Minute
	// maxEpisodes bounds the memory and the lines when every entity fails, as with a wrong key.
	maxEpisodes = 32
)

// A Log tells of the start and the end of each episode in which an entity's sends keep returning one
// kind of error.
type Log struct {
	log *slog.Logger

	mu       sync.Mutex
	episodes []*episode  // at most one for each entity and kind
	ongoing  atomic.Bool // episodes is not empty; it spares a healthy send the lock
}

// New returns a Log that writes to log.
func New(log *slog.Logger) *Log { return &Log{log: log} }

type episode struct {
	entity   string
	kind     failure.Kind
	failures int
	latest   time.Time
}

func (e *episode) quiet() bool { return time.Since(e.latest) >= episodeGap }

// Note takes the result of a send.
func (f *Log) Note(entity string, err error) {
	calledOff := errors.Is(err, context.Canceled) || errors.Is(err, namespace.ErrClosed)
	nothingToEnd := err == nil && !f.ongoing.Load()
	if calledOff || nothingToEnd {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if err == nil {
		f.succeeded(entity)
	} else {
		f.failed(entity, err)
	}
	f.ongoing.Store(len(f.episodes) > 0)
}

func (f *Log) succeeded(entity string) {
	f.episodes = slices.DeleteFunc(f.episodes, func(e *episode) bool {
		over := strings.EqualFold(e.entity, entity) && e.quiet()
		if over && e.failures >= failuresToLog {
			f.log.Info("sends have stopped failing", "entity", e.entity, "failures", e.failures)
		}
		return over
	})
}

func (f *Log) failed(entity string, err error) {
	kind := failure.KindOf(err)
	i := slices.IndexFunc(f.episodes, func(e *episode) bool { return e.kind == kind && strings.EqualFold(e.entity, entity) })
	if i < 0 {
		if len(f.episodes) == maxEpisodes {
			f.episodes = slices.DeleteFunc(f.episodes, (*episode).quiet)
		}
		if i = len(f.episodes); i == maxEpisodes {
			return
		}
		f.episodes = append(f.episodes, &episode{entity: entity, kind: kind})
	}
	e := f.episodes[i]
	e.failures, e.latest = e.failures+1, time.Now()
	if e.failures == failuresToLog {
		f.log.Error("sends keep failing", "entity", entity, "cause", err)
	}
}
