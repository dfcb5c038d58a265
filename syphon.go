package pairedns

import (
	"context"
	"time"

	"github.com/pairedns/pairedns/internal/names"
	"github.com/pairedns/pairedns/internal/pump"
)

// startSyphon runs the syphon until either factory is closed or faulted. It counts as a user of
// both, so that a close waits for it to finish or release what it holds.
func (s *Sender) startSyphon() {
	primary, secondary := s.primary, s.options.Secondary
	s.syphon = pump.New(s.syphonConfig())
	if primary.gate.Enter() != nil {
		return
	}
	if secondary.gate.Enter() != nil {
		primary.gate.Leave()
		return
	}
	life, kill := secondary.bind(primary.life)
	running, stop := context.WithCancel(life)
	primary.background.Go(func() {
		select {
		case <-primary.Done():
		case <-secondary.Done():
		}
		stop()
	})
	primary.background.Go(func() {
		defer primary.gate.Leave()
		defer secondary.gate.Leave()
		defer kill()
		s.syphon.Run(life, running)
	})
}

func (s *Sender) syphonConfig() pump.Config {
	options := s.options.Syphon
	config := pump.Config{
		// A queue that this pair had to leave out may be in use by another process.
		Queues:       s.backlog.all,
		Secondary:    s.options.Secondary.endpoint,
		Primary:      s.links,
		Entities:     s.entities,
		Timeout:      s.options.AttemptTimeout,
		MaxRetry:     max(s.options.PingPrimaryInterval, time.Second),
		MissingGrace: options.MissingEntityGrace,
		MaxBytes:     options.MaxBytes,
		DeductTime:   options.DeductBacklogTime,
		Recreate:     s.backlog.recreate,
		Delivered:    s.hooks.Syphoned,
		Log:          s.reporter.log,
		DeadLettered: func(dead pump.DeadLetter) {
			s.reporter.deadLettered(dead)
			if s.hooks.DeadLettered != nil {
				s.hooks.DeadLettered(dead.Entity, dead.Reason)
			}
		},
	}
	if options.AllowedEntities != nil {
		config.Allowed = map[string]bool{}
		for _, entity := range options.AllowedEntities {
			config.Allowed[names.Key(entity)] = true
		}
	}
	return config
}
