package disk

import (
	"encoding/json"
	"errors"

	bolt "go.etcd.io/bbolt"
)

var (
	// labelName names a segment's second bucket, and the one key in it.
	labelName = []byte("label")

	errReplaced = errors.New("another file has replaced it")
)

// A label says which segment a file is. Its name cannot: every spool counts from 1, and files get
// copied and restored. The label is committed with the first records and never changes, so of two
// files with one ID, one is an earlier state of the other.
//
// It is zero for a file that has no records yet, and for one that an older release wrote.
type label struct {
	ID      string `json:"id"`
	Primary string `json:"primary"`
}

func writeLabel(tx *bolt.Tx, l label) error {
	content, err := json.Marshal(l)
	if err != nil {
		return err
	}
	bucket, err := tx.CreateBucket(labelName)
	if err != nil {
		return err
	}
	return bucket.Put(labelName, withChecksum(content))
}

// identify returns a file's label, and how many records it says it has.
func (d *database) identify() (l label, count uint64, err error) {
	err = d.view(func(tx *bolt.Tx) error {
		l, count, err = d.identifyIn(tx)
		return err
	})
	return l, count, err
}

func (d *database) identifyIn(tx *bolt.Tx) (l label, count uint64, err error) {
	if !treeEnds(d.file, uint64(tx.Cursor().Bucket().Root())) {
		return label{}, 0, errMalformed
	}
	if records := tx.Bucket(bucketName); records != nil {
		count = records.Sequence()
	} else if tx.Writable() || tx.ID() <= firstTransaction {
		return label{}, 0, nil
	} else {
		return label{}, 0, errMalformed
	}
	bucket := tx.Bucket(labelName)
	if bucket == nil {
		return label{}, count, nil
	}
	if !treeEnds(d.file, uint64(bucket.Root())) {
		return label{}, count, errMalformed
	}
	value := bucket.Get(labelName)
	if int64(len(value)) > tx.Size() {
		return label{}, count, errMalformed
	}
	content, err := cutChecksum(value)
	if err != nil {
		return label{}, count, err
	}
	return l, count, json.Unmarshal(content, &l)
}

// identify reads the label and the count of a file that is not open.
func (f folder) identify(path string) (label, uint64, error) {
	d, err := openDatabase(f.open, path, false)
	if err != nil {
		return label{}, 0, err
	}
	defer d.close()
	return d.identify()
}

// isOtherThan reports whether a file is known not to be the segment. One whose label cannot be read
// may be, so its sound records are sent; but it is never deleted.
func (d *database) isOtherThan(seg *segment) bool {
	l, _, err := d.identify()
	return err == nil && l.ID != "" && l.ID != seg.ID
}
