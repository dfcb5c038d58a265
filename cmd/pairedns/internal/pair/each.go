package pair

import (
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// TryEach returns a result for each entity.
func TryEach[E any](entities []E, try func(entity E) error) []error {
	results := make([]error, len(entities))
	var group errgroup.Group
	group.SetLimit(names.DefaultBacklogCount)
	for i, entity := range entities {
		group.Go(func() error {
			results[i] = try(entity)
			return nil
		})
	}
	_ = group.Wait() // the errors are in the results
	return results
}

// A ResultGroup is the entities whose results are of one kind, with the first of those results.
type ResultGroup struct {
	Entities []string
	Err      error
}

// GroupByKind takes a result for each entity. The groups are in the order of their first entities.
func GroupByKind(entities []string, results []error) (groups []*ResultGroup) {
	byKind := map[failure.Kind]*ResultGroup{}
	for i, err := range results {
		kind := failure.KindOf(err)
		if byKind[kind] == nil {
			byKind[kind] = &ResultGroup{Err: err}
			groups = append(groups, byKind[kind])
		}
		byKind[kind].Entities = append(byKind[kind].Entities, entities[i])
	}
	return groups
}
