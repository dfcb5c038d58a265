package check

import (
	"context"
	"strings"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/pair"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// plainSources is plainEntities for a receiver, which reads subscriptions too.
func plainSources(b *pair.Backlog, flag string, sources []string) error {
	for i, source := range sources {
		source = strings.TrimSuffix(source, "/")
		entity, subscription, isSubscription := names.CutSubscription(source)
		path, err := b.PlainEntity(flag, entity)
		if err == nil && isSubscription {
			_, err = b.PlainEntity(flag, subscription)
		}
		if err != nil {
			return err
		}
		sources[i] = path + source[len(entity):]
	}
	return pair.CheckList(flag, sources)
}

// destinations are the queues and topics that feed the sources, once each.
func destinations(sources []string) (entities []string) {
	for _, source := range sources {
		entity, _, _ := names.CutSubscription(source)
		entities = append(entities, entity)
	}
	return pair.Distinct(entities)
}

// checkSources tests the queues and subscriptions that a receiver reads on this side.
func (s *side) checkSources(ctx context.Context, sources []string) {
	if sources == nil {
		s.note("listen", skipped, "there is no entity to try", "name those that the service reads with --entity")
		return
	}
	s.checkRight("Listen", sources, pair.TryEach(sources, func(source string) error {
		err := s.attachReceiver(ctx, source)
		if failure.KindOf(err) == failure.Refused && strings.Contains(strings.ToLower(err.Error()), "session") {
			return nil // it wants a session, and taking one would hold up the service
		}
		return err
	}))
}

// attachReceiver opens a receiving link and gives it no credit, so nothing is locked.
func (s *side) attachReceiver(ctx context.Context, source string) error {
	r := s.OpenReader(ctx, s.endpoint, source)
	defer r.Close()
	_, err := r.Attach()
	return err
}
