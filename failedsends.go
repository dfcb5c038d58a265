package pairedns

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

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

// failedSends logs the start and the end of each episode in which an entity's sends keep returning
// one kind of error. A wrong key, a typo or throttling fails nothing over, so no other line tells of them.
type failedSends struct {
	log *slog.Logger

	mu       sync.Mutex
	episodes []*failureEpisode // at most one for each entity and kind
	ongoing  atomic.Bool       // episodes is not empty; it spares a healthy send the lock
}

type failureEpisode struct {
	entity   string
	kind     failure.Kind
	failures int
	latest   time.Time
}

func (e *failureEpisode) quiet() bool { return time.Since(e.latest) >= episodeGap }

// note takes the result of a send.
func (f *failedSends) note(entity string, err error) {
	calledOff := errors.Is(err, context.Canceled) || errors.Is(err, ErrClosed)
	if calledOff || err == nil && !f.ongoing.Load() {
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

func (f *failedSends) succeeded(entity string) {
	f.episodes = slices.DeleteFunc(f.episodes, func(e *failureEpisode) bool {
		over := strings.EqualFold(e.entity, entity) && e.quiet()
		if over && e.failures >= failuresToLog {
			f.log.Info("sends have stopped failing", "entity", e.entity, "failures", e.failures)
		}
		return over
	})
}

func (f *failedSends) failed(entity string, err error) {
	kind := failure.KindOf(err)
	i := slices.IndexFunc(f.episodes, func(e *failureEpisode) bool { return e.kind == kind && strings.EqualFold(e.entity, entity) })
	if i < 0 {
		if len(f.episodes) == maxEpisodes {
			f.episodes = slices.DeleteFunc(f.episodes, (*failureEpisode).quiet)
		}
		if i = len(f.episodes); i == maxEpisodes {
			return
		}
		f.episodes = append(f.episodes, &failureEpisode{entity: entity, kind: kind})
	}
	e := f.episodes[i]
	e.failures, e.latest = e.failures+1, time.Now()
	if e.failures == failuresToLog {
		f.log.Error("sends keep failing", "entity", entity, "cause", err)
	}
}
