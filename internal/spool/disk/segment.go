package disk

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/pairedns/pairedns/internal/spool"
)

// pageSize is small because one damaged page costs all the messages in it.
const pageSize = 4096

var bucketName = []byte("records")

// A segment is a bbolt file that holds the records numbered from First up to End. Records are only
// ever added, by the process that made it, and it is deleted whole: so emptying the spool takes no
// room, and nothing is written to a file that may have been damaged while nobody had it open.
type segment struct {
	ID      string `json:"id,omitempty"` // of its label
	First   uint64 `json:"first"`
	End     uint64 `json:"end"`
	Bytes   int64  `json:"bytes"`
	Unsent  int64  `json:"unsent"`            // records that have not left their lanes
	Growing bool   `json:"growing,omitempty"` // it may hold records from End on
	Damaged bool   `json:"damaged,omitempty"` // it may have held more than was counted
	// Unlisted is set only in the index, for a file that waits to be spooled again. See placeholders.
	Unlisted bool `json:"unlisted,omitempty"`

	walked bool // its tree has been found to end
	absent bool // a lane has moved past it while its file was missing, or was another
}

// count is how many records the segment has taken. Their numbers have no gaps.
func (s *segment) count() uint64 { return s.End - s.First }

// A database is a segment's file while it is open.
//
// bbolt trusts its file: on a damaged one it panics, or reads past its memory map. So every call
// to it is made through catchPanic.
type database struct {
	db    *bolt.DB
	file  *os.File
	info  fs.FileInfo
	stuck bool // bbolt has panicked, and may hold its locks for good
}

// catchPanic turns a panic or a memory fault into an error.
func catchPanic(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if recover() != nil { // its text may quote the file
			err = errMalformed
		}
	}()
	return call()
}

func openDatabase(open opener, path string, writable bool) (*database, error) {
	d := &database{}
	options := &bolt.Options{
		ReadOnly: !writable, PageSize: pageSize, Timeout: time.Nanosecond,
		NoGrowSync: true, // the file grows by its writes, which are synced
		OpenFile: func(path string, flag int, mode os.FileMode) (_ *os.File, err error) {
			if !writable {
				flag = os.O_RDONLY // older releases of bbolt would create a file that is missing
			}
			d.file, err = open(path, flag, mode)
			if err == nil {
				d.info, _ = d.file.Stat() // without it, append fails
			}
			return d.file, err
		},
	}
	// On Windows bbolt makes the file as large as its map, so a segment would be full from the start.
	if writable && runtime.GOOS != "windows" {
		options.InitialMmapSize = 2 * maxSegmentBytes
	}
	err := catchPanic(func() (err error) {
		d.db, err = bolt.Open(path, fileMode, options)
		return err
	})
	if err != nil {
		_ = d.file.Close() // bbolt has closed it, unless it panicked
		return nil, err
	}
	return d, nil
}

func (d *database) use(call func() error) error {
	if d.stuck {
		return errMalformed
	}
	return catchPanic(func() error {
		d.stuck = true
		err := call()
		d.stuck = false
		return err
	})
}

// close reports nothing, as all that counts has been synced.
func (d *database) close() {
	if d.use(d.db.Close) != nil {
		unlock(d.file) // which its memory map would otherwise keep locked for good
		_ = d.file.Close()
	}
}

// view makes a read-only transaction, which ends even if read panics.
func (d *database) view(read func(*bolt.Tx) error) error {
	return d.use(func() error {
		return d.db.View(func(tx *bolt.Tx) error {
			return catchPanic(func() error { return read(tx) })
		})
	})
}

// append commits the records in one transaction, and returns the file's size.
func (d *database) append(seg *segment, primary string, records []spool.Record) (size int64, err error) {
	err = d.use(func() error {
		return d.db.Update(func(tx *bolt.Tx) error {
			found, count, err := d.identifyIn(tx)
			switch {
			case err != nil:
			case count != seg.count(), count > 0 && found.ID != seg.ID: // it has been overwritten in place
				err = fmt.Errorf("%s: %w", d.db.Path(), errReplaced)
			case count == 0:
				err = writeLabel(tx, label{seg.ID, primary})
			}
			if err != nil {
				return err
			}
			bucket, err := tx.CreateBucketIfNotExists(bucketName)
			if err != nil {
				return err
			}
			bucket.FillPercent = 1
			for _, r := range records {
				if err := bucket.Put(key(laneOf(r), r.Number), encodeRecord(r)); err != nil {
					return err
				}
			}
			return bucket.SetSequence(bucket.Sequence() + uint64(len(records)))
		})
	})
	if err != nil {
		return 0, err
	}
	// A file that has been deleted still takes writes.
	now, err := os.Stat(d.db.Path())
	if err != nil || !os.SameFile(now, d.info) {
		return 0, cmp.Or(err, fmt.Errorf("%s: %w", d.db.Path(), errReplaced))
	}
	return now.Size(), nil
}

// scan yields the sound records from a key on, and passes over what is damaged. Their messages
// are valid only within yield. It returns how many records the file says it has.
func (d *database) scan(s *segment, from []byte, yield func(spool.Record) bool) (count uint64, err error) {
	err = d.view(func(tx *bolt.Tx) error {
		if !s.walked && !treeEnds(d.file, uint64(tx.Cursor().Bucket().Root())) {
			return errMalformed
		}
		bucket := tx.Bucket(bucketName)
		if bucket == nil {
			if tx.ID() > firstTransaction {
				return errMalformed
			}
			return nil
		}
		s.walked = s.walked || treeEnds(d.file, uint64(bucket.Root()))
		if !s.walked {
			return errMalformed
		}
		count = bucket.Sequence()
		return scanBucket(bucket.Cursor(), from, tx.Size(), yield)
	})
	return count, err
}

// firstTransaction is the ID of a bbolt file to which nothing has been committed.
const firstTransaction = 1

func scanBucket(cursor *bolt.Cursor, from []byte, fileSize int64, yield func(spool.Record) bool) error {
	// A cursor that has panicked on a damaged page goes on with the next one. A damaged count can
	// make a page seem to hold 65,535 records.
	const mostFaults = 1 << 17
	for step, faults := 0, 0; faults < mostFaults; step++ {
		var done bool
		err := catchPanic(func() error {
			var k, v []byte
			if step == 0 {
				k, v = cursor.Seek(from)
			} else {
				k, v = cursor.Next()
			}
			done = k == nil
			if done {
				return nil
			}
			if int64(len(v)) > fileSize {
				return errMalformed
			}
			r, err := decodeRecord(v)
			if err != nil {
				return err
			}
			// The record's own key counts, which its checksum covers. It rises, so none comes twice.
			if own := key(laneOf(r), r.Number); bytes.Equal(own, k) && bytes.Compare(own, from) >= 0 {
				from, done = append(own, 0), !yield(r)
			}
			return nil
		})
		if done {
			return nil
		}
		if err != nil {
			faults++
		}
	}
	return errMalformed
}

// transient reports whether an error says nothing against the file, as when the process is out of
// descriptors or memory.
func transient(err error) bool {
	return errors.Is(err, fs.ErrPermission) || isAny(err, outOfResources)
}

// locked reports whether a file could not be opened because it is being written.
func locked(err error) bool { return errors.Is(err, bolt.ErrTimeout) } //nolint:staticcheck,nolintlint // its later home is not in the oldest bbolt that we support
