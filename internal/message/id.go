package message

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"sync"
)

const (
	idLength  = 36
	idsAtOnce = 28 // which fill a kilobyte
)

// unusedIDs holds strings of IDs laid end to end, so that many share one allocation.
var unusedIDs = sync.Pool{New: func() any { return new(string) }}

// newID returns a version 4 UUID.
func newID() (id string) {
	unused := unusedIDs.Get().(*string)
	defer unusedIDs.Put(unused)
	if *unused == "" {
		text := make([]byte, 0, idsAtOnce*idLength)
		for range idsAtOnce {
			text = appendID(text)
		}
		*unused = string(text)
	}
	id, *unused = (*unused)[:idLength], (*unused)[idLength:]
	return id
}

// appendID uses the runtime's generator, ChaCha8 seeded by the system, which is several times
// quicker than crypto/rand and as unlikely to repeat.
func appendID(text []byte) []byte {
	var id [16]byte
	binary.BigEndian.PutUint64(id[:], rand.Uint64()&^0xf000|0x4000)
	binary.BigEndian.PutUint64(id[8:], rand.Uint64()>>2|1<<63)
	text = hex.AppendEncode(text, id[:4])
	for _, group := range [...][]byte{id[4:6], id[6:8], id[8:10], id[10:]} {
		text = hex.AppendEncode(append(text, '-'), group)
	}
	return text
}
