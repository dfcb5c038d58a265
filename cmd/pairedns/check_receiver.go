package main

import (
	"context"
	"strings"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// plainSources is plainEntities for a receiver, which reads subscriptions too.
func (b *backlog) plainSources(flag string, sources []string) error {
	for i, source := range sources {
		source = strings.TrimSuffix(source, "/")
		entity, subscription, isSubscription := names.CutSubscription(source)
		path, err := b.plainEntity(flag, entity)
		if err == nil && isSubscription {
			_, err = b.plainEntity(flag, subscription)
		}
		if err != nil {
			return err
		}
		sources[i] = path + source[len(entity):]
	}
	return checkList(flag, sources)
}

// destinations are the queues and topics that feed the sources, once each.
func destinations(sources []string) (entities []string) {
	for _, source := range sources {
		entity, _, _ := names.CutSubscription(source)
		entities = append(entities, entity)
	}
	return distinct(entities)
}

// checkSources tests the queues and subscriptions that a receiver reads on this side.
func (s *side) checkSources(ctx context.Context, sources []string) {
	if sources == nil {
		s.note("listen", skipped, "there is no entity to try", "name those that the service reads with --entity")
		return
	}
	s.checkRight("Listen", sources, tryEach(sources, func(source string) error {
		err := s.attachReceiver(ctx, source)
		if failure.KindOf(err) == failure.Refused && strings.Contains(strings.ToLower(err.Error()), "session") {
			return nil // it wants a session, and taking one would hold up the service
		}
		return err
	}))
}

// attachReceiver opens a receiving link and gives it no credit, so nothing is locked.
func (s *side) attachReceiver(ctx context.Context, source string) error {
	r := s.open(ctx, s.endpoint, source)
	defer r.Close()
	_, err := r.Attach()
	return err
}
