// Package pairspool keeps messages on disk while neither namespace of a pair can take them.
//
//	spool, err := pairspool.Open("/var/lib/shop/spool", nil)
//	...
//	options.Spool = spool // of pairedns.SendAvailabilityOptions
//
// A send then succeeds as soon as its message is synced to disk, and the pair forwards the message when
// either namespace is back. docs/spool.md tells how to deploy and watch a spool.
//
// This is a package of its own so that a program without a spool links no storage library.
package pairspool

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/disk"
)

// leastMaxBytes leaves room for one of Standard's largest messages beside the files' own structure.
const leastMaxBytes = 1 << 20

// Options are the optional settings of a [Spool].
type Options struct {
	// MaxBytes is how large the files of unsent messages may grow before sends fail with
	// pairedns.ErrSpoolFull. The write that reaches it may pass it a little, and files that have
	// been set aside do not count. It must be at least 1 MiB. Defaults to 1 GiB.
	MaxBytes int64
}

// A Spool is an open folder of messages. Give it to one pair, as its option Spool.
type Spool struct{ handle }

type handle = spool.Handle

// Open opens the spool in a folder, and makes the folder if there is none. The folder must outlive
// the process, and message bodies lie in it unencrypted. options may be nil.
//
// It fails, and changes nothing, if the folder is in use, cannot be written, was written in a later
// format, or holds other files and no spool. Hidden files and the like do not count. It does not fail
// for the spool's own files being damaged, missing or restored, which the pair reports as
// pairedns.EventSpoolDamaged.
func Open(dir string, options *Options) (*Spool, error) {
	options = cmp.Or(options, &Options{})
	maxBytes := cmp.Or(options.MaxBytes, disk.DefaultMaxBytes)
	if dir == "" {
		return nil, errors.New("pairspool: the folder's name is empty")
	}
	if maxBytes < leastMaxBytes {
		return nil, fmt.Errorf("pairspool: MaxBytes is %d, and must be at least %d", maxBytes, leastMaxBytes)
	}
	store, err := disk.Open(dir, maxBytes)
	if err != nil {
		return nil, fmt.Errorf("pairspool: cannot use the folder %s: %w", dir, err)
	}
	return &Spool{spool.NewHandle(store)}, nil
}

// Close unlocks the folder, and leaves its messages there for the next process. A pair closes
// its spool, so this is needed only when pairing has failed. It may be called again.
func (s *Spool) Close() error {
	if store := spool.StoreOf(s); store != nil {
		return store.Close()
	}
	return nil
}
