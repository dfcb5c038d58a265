package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/syphon"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// SyphonOptions are the settings of the syphon.
type SyphonOptions struct {
	// AllowedEntities are the queues and topics that the syphon may deliver to. It dead-letters a
	// message for any other. Without this list, whoever can write to the backlog can reach every
	// entity that the syphon can. Defaults to nil, which allows all.
	AllowedEntities []string

	// DeductBacklogTime counts a message's time in the backlog against its TimeToLive. For a scheduled
	// message, only the time since it fell due counts. A message that has expired, or is about to, is
	// dead-lettered. Defaults to false, with which the TimeToLive starts afresh on the primary.
	DeductBacklogTime bool

	// MissingEntityGrace is how long the primary may answer that an entity does not exist before
	// its messages are dead-lettered. Defaults to 1 hour.
	MissingEntityGrace time.Duration

	// GiveUpAfter is how long one message may keep failing with errors or timeouts, while its entity
	// accepts others, before it is dead-lettered. Defaults to 24 hours.
	GiveUpAfter time.Duration

	// MaxRate is the most messages a second that the pair's syphons deliver, from all backlog queues
	// together. A Standard primary allows 1,000 operations a second, and each message takes at least
	// two: the syphon's send and the consumer's receive. By default the syphon shares 330 with the
	// spool, not counting messages that are parked only to keep their order. It has no default limit if
	// both namespaces are Premium.
	MaxRate int

	// MaxBytes limits the memory for the messages that the syphon holds. The backlog queues share it
	// evenly, and each may always hold one message, however large. Defaults to 64 MiB.
	MaxBytes int64
}

func (o *SyphonOptions) validate() error {
	if o.AllowedEntities != nil && len(o.AllowedEntities) == 0 {
		return errors.New("the list Syphon.AllowedEntities is empty, which would dead-letter everything; nil allows all")
	}
	for i, entity := range o.AllowedEntities {
		if err := names.Check(entity); err != nil {
			return fmt.Errorf("entry %d of Syphon.AllowedEntities: %w", i, err)
		}
	}
	return cmp.Or(
		notNegative("Syphon.MissingEntityGrace", o.MissingEntityGrace),
		notNegative("Syphon.GiveUpAfter", o.GiveUpAfter),
		notNegative("Syphon.MaxRate", o.MaxRate),
		notNegative("Syphon.MaxBytes", o.MaxBytes),
	)
}

func (o *SyphonOptions) setDefaults() {
	o.MissingEntityGrace = cmp.Or(o.MissingEntityGrace, syphon.DefaultMissingEntityGrace)
	o.GiveUpAfter = cmp.Or(o.GiveUpAfter, syphon.DefaultGiveUpAfter)
	o.MaxBytes = cmp.Or(o.MaxBytes, syphon.DefaultMaxBytes)
}

// SyphonStatus is the work of this process's syphon since pairing.
type SyphonStatus struct {
	Delivered    uint64 // messages that the primary accepted
	SetAside     uint64 // how often the syphon deferred a message that it could not deliver yet
	DeadLettered uint64
	Held         int   // messages that the syphon has locked
	HeldBytes    int64 // what they count towards [SyphonOptions.MaxBytes]
	// LastProgress is when a message was last delivered. An old time is normal for an idle syphon.
	LastProgress time.Time
	LastError    error
	LastErrorAt  time.Time
	// Blocked tells why some parked messages cannot move now, such as an entity that is down or a
	// backlog queue that cannot be read. It is nil while Waiting is set.
	Blocked error
	// Waiting is set while another syphon holds the lease and does the work. That is healthy.
	Waiting bool
	// Rate is the syphon's present limit in messages a second. For a while after throttling, it is
	// lower than [SyphonOptions.MaxRate]. Zero means no limit.
	Rate float64
	// Failing counts the messages that failed at their last try, and wait for another. It leaves out
	// later messages with the same SessionID or PartitionKey, which wait behind them.
	Failing int
	// Backlog is what the syphon last found in the backlog queues. It is zero before its first
	// measurement and while Waiting is set, so that only the syphon that works reports it.
	Backlog BacklogSummary
}

// BacklogSummary is what all of a pair's backlog queues held at one time. The syphon measures it every
// minute while it knows of parked messages, and every 15 minutes otherwise.
type BacklogSummary struct {
	MeasuredAt time.Time
	// AtLeast is set if the queues could only be peeked at, as without the Manage right or with
	// SkipProvisioning. Each count is then the number of queues that hold any such message.
	AtLeast     bool
	Parked      int64 // deferred and locked messages included
	DeadLetters int64
	// Stranded counts the messages in backlog queues past BacklogQueueCount, which this syphon does not read.
	Stranded int64
	// Oldest is when the oldest message was parked, by the secondary's clock. It is zero if there is none.
	Oldest time.Time
}

func (s *Sender) syphonStatus() *SyphonStatus {
	if s.syphon == nil {
		return nil
	}
	work := s.syphon.Status()
	return &SyphonStatus{
		Delivered: work.Delivered, SetAside: work.SetAside, DeadLettered: work.DeadLettered,
		Held: work.Held, HeldBytes: work.HeldBytes,
		LastProgress: work.LastProgress, LastError: work.LastError, LastErrorAt: work.LastErrorAt,
		Blocked: work.Blocked, Waiting: work.Waiting, Rate: work.Rate, Failing: work.Failing,
		Backlog: BacklogSummary(work.Backlog),
	}
}

// startSyphon runs the syphon until either factory is closed or faulted. It counts as a user of
// both, so that a close waits for it to finish or release what it holds.
func (s *Sender) startSyphon() {
	primary, secondary := s.primary, s.options.Secondary
	s.syphon = syphon.New(s.syphonConfig())
	if primary.ns.Gate.Enter() != nil {
		return
	}
	if secondary.ns.Gate.Enter() != nil {
		primary.ns.Gate.Leave()
		return
	}
	life, kill := secondary.ns.Bind(primary.ns.Life)
	running, stop := context.WithCancel(life)
	primary.ns.Background.Go(func() {
		select {
		case <-primary.Done():
		case <-secondary.Done():
		}
		stop()
	})
	primary.ns.Background.Go(func() {
		defer primary.ns.Gate.Leave()
		defer secondary.ns.Gate.Leave()
		defer kill()
		s.syphon.Run(life, running)
	})
}

func (s *Sender) syphonConfig() syphon.Config {
	options := s.options.Syphon
	config := syphon.Config{
		Config: syphonplan.Config{
			// A queue that this pair had to leave out may be in use by another process.
			Queues:       s.backlog.Names,
			Timeout:      s.options.AttemptTimeout,
			MaxRetry:     max(s.options.PingPrimaryInterval, time.Second),
			MissingGrace: options.MissingEntityGrace,
			GiveUpAfter:  options.GiveUpAfter,
			MaxBytes:     options.MaxBytes,
			MaxRate:      options.MaxRate,
			DeductTime:   options.DeductBacklogTime,

			PrimaryCapacity:   s.primary.ns.Endpoint.Capacity(),
			SecondaryCapacity: s.options.Secondary.ns.Endpoint.Capacity(),
		},
		Backlog:      s.backlogFromOutside(),
		Primary:      s.links,
		Entities:     s.entities,
		Delivered:    s.syphoned,
		DeadLettered: s.deadLettered,
		Disordered:   s.order.LoseInSyphon,
		Log:          s.reporter.log,
	}
	if !s.options.SkipProvisioning {
		config.Provisioner, config.Recreate = s.backlog.Provisioner, s.backlog.Recreate
	}
	if options.AllowedEntities != nil {
		config.Allowed = map[string]bool{}
		for _, entity := range options.AllowedEntities {
			config.Allowed[names.Key(entity)] = true
		}
	}
	return config
}

func (s *Sender) backlogFromOutside() syphon.Backlog {
	o := &s.options
	return syphon.Backlog{Secondary: o.Secondary.ns.Endpoint, Primary: s.primary.ns.Name, Count: o.BacklogQueueCount, Timeout: o.AttemptTimeout}
}
