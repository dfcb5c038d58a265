package main

import (
	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

// tryEach returns a result for each entity.
func tryEach[E any](entities []E, try func(entity E) error) []error {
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

// A resultGroup is the entities whose results are of one kind, with the first of those results.
type resultGroup struct {
	entities []string
	err      error
}

func groupByKind(entities []string, results []error) (groups []*resultGroup) {
	byKind := map[failure.Kind]*resultGroup{}
	for i, err := range results {
		kind := failure.KindOf(err)
		if byKind[kind] == nil {
			byKind[kind] = &resultGroup{err: err}
			groups = append(groups, byKind[kind])
		}
		byKind[kind].entities = append(byKind[kind].entities, entities[i])
	}
	return groups
}
