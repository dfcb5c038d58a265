package syphonplan

import (
	"slices"
	"time"
)

// A grouping is which messages may share a batch. Each is stricter than the last.
type grouping int

const (
	anyKeys grouping = iota
	oneKey           // as a partitioned entity wants
	singly           // as one with duplicate detection too may want
)

const (
	// A rule is believed once a batch has been refused, and a part of it taken, so often in a row. Once
	// may be one bad message. Each further time costs a refused batch.
	batchingProof = 3
	// batchingMemory is how long it is believed, in case it was chance. It trades batches that are
	// needlessly small against the refusals that it takes to learn the rule again.
	batchingMemory = 5 * time.Minute
)

// batching learns what an entity accepts, since only Manage could ask. evidence is always below batchingProof.
type batching struct {
	rule  grouping
	until time.Time

	suspected grouping // what would have avoided the last refusal
	pending   bool     // nothing has been accepted since that
	evidence  int
}

func (b *batching) grouping(now time.Time) grouping {
	if now.Before(b.until) {
		return b.rule
	}
	return anyKeys
}

// forbiddenBy is the mildest rule that a batch of several breaks.
func forbiddenBy(batch []*Message) grouping {
	if slices.ContainsFunc(batch, func(m *Message) bool { return m.Key != batch[0].Key }) {
		return oneKey
	}
	return singly
}

func (b *batching) noteRefused(batch []*Message) {
	b.pending = len(batch) > 1
	if b.pending {
		b.suspected = forbiddenBy(batch)
	} else {
		b.evidence = 0 // so a message was at fault
	}
}

func (b *batching) noteAccepted(now time.Time, batch []*Message) {
	switch {
	case len(batch) > 1 && forbiddenBy(batch) <= b.suspected:
		b.evidence = 0
	case b.pending:
		b.evidence++
	}
	b.pending = false
	if b.evidence == batchingProof {
		*b = batching{rule: max(b.suspected, b.grouping(now)), until: now.Add(batchingMemory)}
	}
}
