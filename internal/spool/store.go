// Package spool says what the store at the end of a message's route must do. Package disk is that
// store, and only pairspool links it. Package forward empties it, as package spoolplan directs.
package spool

import (
	"context"
	"errors"
	"reflect"
	"time"
)

// ErrFull means that the store has reached its limit, or the disk has.
var ErrFull = errors.New("pairedns: the spool is full")

// A LaneID names a lane: the messages of one entity that leave the store in the order they came.
type LaneID struct {
	Entity string // as names.Key gives it
	// Refused is the entity's second lane, where messages that the primary has refused wait for the
	// backlog without holding up the first.
	Refused bool
}

// A Lane is what the store knows of one that is not empty.
type Lane struct {
	LaneID
	Name            string // the entity as it was first spelled
	First, Last     uint64 // its records' numbers lie between these
	Messages, Bytes int64
	Oldest          time.Time
	// Queue is the backlog queue that its latest messages went to, if they did. The rest must
	// follow them there, or they would overtake.
	Queue string
}

// A Record is one spooled message.
type Record struct {
	Number  uint64 // its place among all that the store has ever taken
	Spooled time.Time
	Entity  string
	Refused bool
	Message []byte // in AMQP's encoding
}

// Usage is how much a store holds.
type Usage struct {
	Bytes, MaxBytes int64 // of the files that have messages to send
	SetAside        int   // files that are kept for an operator
}

// Ordering is what another process must know to keep the order of a store's messages.
type Ordering struct {
	Entities []string
	// BacklogQueues decides in which queue an ordered entity parks. It is zero if it is not known.
	BacklogQueues int
}

// A Store keeps messages on disk. Any goroutine may use it, but only one at a time reads a lane
// and settles what it has read. Lanes, Lane and Usage never wait for the disk.
type Store interface {
	// Claim gives the store to the pair of a primary. damaged is told of every damaged file, those
	// found earlier included, and must not block or use the store.
	Claim(primary string, damaged func(error)) error
	// Unclaim undoes Claim, for a pairing that has failed.
	Unclaim()
	// SetOrdering records the pair's ordering, before its first Append. An entity that was ordered,
	// or may have been, stays so if it has messages.
	SetOrdering(ordering Ordering)

	// Append returns nil once all the messages are synced to disk. It never stores only some.
	Append(ctx context.Context, entity string, messages [][]byte) error
	// Read returns a lane's first records, up to so many and, beyond the first, so many bytes. It
	// passes over damaged ones, and so may return none.
	Read(lane LaneID, count int, bytes int64) ([]Record, error)

	// Remove drops a lane's first records, which a namespace has accepted, and sets its Queue.
	Remove(records []Record, queue string)
	// Refuse moves a lane's first record to the end of its entity's lane of refused messages.
	Refuse(record Record) error
	// SetAside takes a lane's first record out of the lane, and names the file that keeps it.
	SetAside(record Record) (file string)

	Lanes() []Lane
	Lane(id LaneID) (Lane, bool)
	// NewLane is ready when a lane has been added since it was last received from.
	NewLane() <-chan struct{}
	Usage() Usage
	Folder() string
	// Check proves that a message could be appended now.
	Check() error
	// Close may be called again.
	Close() error
}

// A Holder carries a store through the public API, and shows nothing of it. A type becomes one by
// embedding a [Handle].
type Holder interface{ held() Store }

// A Handle is the only [Holder].
type Handle struct{ store Store }

// NewHandle wraps a store.
func NewHandle(store Store) Handle { return Handle{store} }

func (h Handle) held() Store { return h.store }

// StoreOf returns what NewHandle was given, or nil for a nil pointer or the zero Handle.
func StoreOf(h Holder) Store {
	if v := reflect.ValueOf(h); !v.IsValid() || v.Kind() == reflect.Pointer && v.IsNil() {
		return nil
	}
	return h.held()
}
