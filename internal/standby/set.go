// Package standby knows whether each of a pair's standbys may be sent to. It compares them with the
// primary's entities, and keeps what sends have shown of their health.
package standby

import (
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/bus/namespace"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/standby/compare"
)

// Config describes a pair's standbys.
type Config struct {
	Entities                     []string
	Primary, Secondary           *namespace.Namespace
	PrimaryAdmin, SecondaryAdmin *mgmt.Client
	AttemptTimeout               time.Duration
	ParkAfter                    time.Duration // zero for off
	Log                          *slog.Logger
	// Changed is told when a standby's Cause is set or cleared, and when Unsound is. It is called under
	// the standby's lock, and must not block.
	Changed func(Status)
}

// A Set is the standbys of one pair.
type Set struct {
	config      Config
	list        []*Standby           // in the order of their keys
	comparisons *compare.Comparisons // in the same order
	paired      time.Time

	warnNoRight, warnUnread sync.Once
}

// NewSet does no I/O.
func NewSet(config Config) *Set {
	all := &Set{config: config, paired: time.Now()}
	for _, name := range config.Entities {
		key := names.Key(name)
		if i, found := all.search(key); !found {
			s := &Standby{Name: name, key: key, set: all, hurry: mgmt.NewHurry(), status: Status{Name: name}}
			all.list = slices.Insert(all.list, i, s)
		}
	}
	var paths []string
	for i, s := range all.list {
		s.index, paths = i, append(paths, s.Name)
	}
	all.comparisons = compare.NewComparisons(paths)
	return all
}

// All returns the standbys, sorted by name. The caller must not modify the list.
func (all *Set) All() []*Standby { return all.list }

// Find returns an entity's standby, or nil if it has none.
func (all *Set) Find(entity string) *Standby {
	if i, found := all.search(names.Key(entity)); found {
		return all.list[i]
	}
	return nil
}

func (all *Set) search(key string) (index int, found bool) {
	return slices.BinarySearchFunc(all.list, key, func(s *Standby, key string) int { return strings.Compare(s.key, key) })
}
