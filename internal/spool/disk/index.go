package disk

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"time"
)

// An index tells what the segments hold and how far each lane has been sent, so that opening need
// not read them. It may lag behind: that costs duplicates after a crash, and never a message.
type index struct {
	Version  int         `json:"version"`
	Primary  string      `json:"primary"`
	Next     uint64      `json:"next"` // the number of the next record
	Segments []*segment  `json:"segments"`
	Lanes    []indexLane `json:"lanes"`
	// Ordering is nil in an index that an older release wrote.
	Ordering *indexOrdering `json:"ordering,omitempty"`
}

// An indexLane is a spool.Lane as the format has it.
type indexLane struct {
	Entity   string    `json:"entity"`
	Refused  bool      `json:"refused,omitempty"`
	First    uint64    `json:"first"`
	Last     uint64    `json:"last"`
	Messages int64     `json:"messages"`
	Bytes    int64     `json:"bytes"`
	Oldest   time.Time `json:"oldest"`
	Queue    string    `json:"queue,omitempty"`
}

// An indexOrdering is a spool.Ordering as the format has it.
type indexOrdering struct {
	Entities      []string `json:"entities,omitempty"`
	BacklogQueues int      `json:"backlogQueues,omitempty"`
}

func checksumLine(content []byte) []byte {
	return fmt.Appendf(nil, "%08x\n", checksum(content))
}

func withChecksum(content []byte) []byte { return append(checksumLine(content), content...) }

// cutChecksum undoes withChecksum.
func cutChecksum(b []byte) ([]byte, error) {
	_, content, _ := bytes.Cut(b, []byte("\n"))
	if !bytes.HasPrefix(b, checksumLine(content)) {
		return nil, errChecksum
	}
	return content, nil
}

func encodeIndex(x index) ([]byte, error) {
	content, err := json.Marshal(x)
	return withChecksum(content), err
}

// decodeIndex returns errChecksum or errMalformed for a damaged index.
func decodeIndex(b []byte) (x index, err error) {
	content, err := cutChecksum(b)
	if err != nil {
		return index{}, err
	}
	err = json.Unmarshal(content, &x) // which fills in what it can
	switch {
	case x.Version > version:
		return index{}, laterFormat(strconv.Itoa(x.Version))
	case err != nil || x.Version != version || slices.Contains(x.Segments, nil):
		return index{}, errMalformed
	}
	return x, nil
}
