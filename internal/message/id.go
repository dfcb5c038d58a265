package message

import (
	"encoding/binary"
	"encoding/hex"
	"math/rand/v2"
	"reflect"
	"sync"
)

const (
	idLength  = 36
	idsAtOnce = 28 // which fill a kilobyte
)

// An idBlock is IDs that share their allocations.
type idBlock struct {
	ids  reflect.Value // an array of strings, whose elements become interfaces without a copy
	left int
}

var idBlocks = sync.Pool{New: func() any { return &idBlock{} }}

// newID returns a version 4 UUID, as a string.
func newID() any {
	b := idBlocks.Get().(*idBlock)
	defer idBlocks.Put(b)
	if b.left == 0 {
		b.fill()
	}
	b.left--
	return b.ids.Index(b.left).Interface()
}

func (b *idBlock) fill() {
	buffer := make([]byte, 0, idsAtOnce*idLength)
	for range idsAtOnce {
		buffer = appendID(buffer)
	}
	var ids [idsAtOnce]string
	for i, text := 0, string(buffer); i < len(ids); i++ {
		ids[i] = text[i*idLength:][:idLength]
	}
	b.ids, b.left = reflect.ValueOf(ids), len(ids)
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
