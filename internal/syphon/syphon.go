// Package syphon carries parked messages from the backlog queues to the primary.
//
// Each queue has one pump, which works in shifts: one connection to the secondary, and one
// goroutine that owns all the state and leaves the I/O to tasks. A shift sorts messages into a lane
// for each entity, and a lane sends one batch at a time, in order, while the next arrives and the
// last is completed. Messages for an entity that cannot take them are deferred, which sets them
// aside in their queue, and recalled when it can. No lane outlives its shift: a new
// one finds what was set aside, by any process, by peeking.
package syphon

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/endpoint"
	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/links"
	"github.com/pairedns/pairedns/internal/message"
)

// Config is what a Syphon works with. Its functions must not block, except for Recreate.
type Config struct {
	Queues    []string
	Secondary *endpoint.Endpoint
	Primary   *links.Pool
	Entities  *failover.Table

	Timeout      time.Duration   // for one request
	MaxRetry     time.Duration   // the longest wait before an entity is tried again
	MissingGrace time.Duration   // how long an entity may be missing before its messages are given up
	MaxBytes     int64           // shared evenly by the queues
	Allowed      map[string]bool // by names.Key; nil allows all
	DeductTime   bool

	// Recreate, if set, is called for a queue that turns out not to exist.
	Recreate     func(ctx context.Context, queue string) error
	Delivered    func(Delivery)
	DeadLettered func(DeadLetter)
	Log          *slog.Logger
}

// Why a message is dead-lettered.
const (
	ReasonNoDestination      = "NoDestination"
	ReasonInvalidDestination = "InvalidDestination"
	ReasonNotAllowed         = "DestinationNotAllowed"
	ReasonNotFound           = "DestinationNotFound"
	ReasonMalformed          = "MalformedMessage"
	ReasonRefused            = "RefusedByPrimary"
	ReasonKeepsFailing       = "KeepsFailing"
	ReasonExpired            = "ExpiredInBacklog"
)

// The defaults that the library's options and the command's flags share.
const (
	DefaultMissingEntityGrace = time.Hour
	DefaultGiveUpAfter        = 24 * time.Hour
	DefaultMaxBytes           = 64 << 20
)

// A Delivery is a parked message that the primary has accepted.
type Delivery struct {
	Queue, Entity          string
	Message                *message.Message // restored; it must not be modified
	Parked, Sent, Accepted time.Time
}

// A DeadLetter is a message that was moved to its backlog queue's dead-letter queue.
type DeadLetter struct {
	Queue, Entity, MessageID, Reason string
	Cause                            error
}

// Stats is a Syphon's account of itself.
type Stats struct {
	Delivered, SetAside, DeadLettered uint64
	Held                              int
	HeldBytes                         int64
	LastProgress                      time.Time
	LastError                         error
	LastErrorAt                       time.Time
	Blocked                           error // why some messages cannot move now
	Waiting                           bool
	Rate                              float64
	Failing                           int
}

// A Syphon is the pumps of all the backlog queues.
type Syphon struct {
	Config
	batching sync.Map // entity key to batching, for the entities that refuse mixed batches

	mu    sync.Mutex
	stats Stats
	pumps []*pump
}

// New returns a syphon that is ready to Run.
func New(config Config) *Syphon {
	s := &Syphon{Config: config}
	for _, queue := range config.Queues {
		s.pumps = append(s.pumps, &pump{
			Syphon: s, queue: queue, budget: config.MaxBytes / int64(len(config.Queues)), blocked: errStarting,
		})
	}
	return s
}

// Run works until stop ends, then finishes or releases what it holds. When life ends it drops
// everything, and the locks run out by themselves. stop must end no later than life.
func (s *Syphon) Run(life, stop context.Context) {
	var pumps sync.WaitGroup
	for _, p := range s.pumps {
		pumps.Go(func() { p.run(life, stop) })
	}
	pumps.Wait()
}

// Stats returns a snapshot.
func (s *Syphon) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	stats := s.stats
	for _, p := range s.pumps {
		stats.Held += p.held
		stats.HeldBytes += p.heldBytes
		stats.Blocked = cmp.Or(stats.Blocked, p.blocked)
	}
	return stats
}

func (s *Syphon) account(update func(*Stats)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	update(&s.stats)
}

func (s *Syphon) noteError(err error) {
	s.account(func(stats *Stats) { stats.LastError, stats.LastErrorAt = err, time.Now() })
}
