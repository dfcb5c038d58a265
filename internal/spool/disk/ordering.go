package disk

import (
	"maps"
	"slices"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
)

// This file remembers which entities are ordered, for the command that empties a folder whose
// service is gone. Where that is not known, an entity counts as ordered.

// SetOrdering implements [spool.Store].
func (s *Store) SetOrdering(ordering spool.Ordering) {
	s.files.Lock()
	defer s.files.Unlock()
	if s.closed {
		return
	}
	isEmpty := func(entity string, _ bool) bool { return s.lanes[spool.LaneID{Entity: entity}] == nil }
	maps.DeleteFunc(s.ordered, isEmpty)
	for _, entity := range ordering.Entities {
		s.ordered[names.Key(entity)] = true
	}
	s.backlogQueues = ordering.BacklogQueues
	s.seal() // the next append then saves the index before it writes
	s.tidySoon()
}

func (s *Store) ordering() spool.Ordering {
	return spool.Ordering{Entities: slices.Sorted(maps.Keys(s.ordered)), BacklogQueues: s.backlogQueues}
}

// loadOrdering follows the loading of the lanes that the index covers.
func (s *Store) loadOrdering(saved *indexOrdering) {
	s.ordered = map[string]bool{}
	if saved == nil {
		for id := range s.lanes {
			s.ordered[id.Entity] = true
		}
		return
	}
	for _, entity := range saved.Entities {
		s.ordered[entity] = true
	}
	s.backlogQueues = saved.BacklogQueues
}

// assumeOrdered is for records that the index knows nothing of.
func (s *Store) assumeOrdered(records []spool.Record) {
	for _, r := range records {
		s.ordered[names.Key(r.Entity)] = true
	}
}
