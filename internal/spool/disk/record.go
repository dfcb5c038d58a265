package disk

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"time"

	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/spool"
)

const (
	// version is that of the format, which docs/contributing/spool.md describes.
	version = 1

	// Where a record's fields begin. The checksum is first, and covers all the rest.
	versionAt, flagsAt, numberAt, spooledAt, entityLengthAt, entityAt = 4, 5, 6, 14, 22, 24

	refusedFlag = 1
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)

	errChecksum  = errors.New("its checksum is wrong")
	errMalformed = errors.New("it is malformed")
)

func checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

func encodeRecord(r spool.Record) []byte {
	b := make([]byte, entityAt, entityAt+len(r.Entity)+len(r.Message))
	b[versionAt] = version
	if r.Refused {
		b[flagsAt] = refusedFlag
	}
	binary.BigEndian.PutUint64(b[numberAt:], r.Number)
	binary.BigEndian.PutUint64(b[spooledAt:], uint64(r.Spooled.UnixNano()))
	binary.BigEndian.PutUint16(b[entityLengthAt:], uint16(len(r.Entity)))
	b = append(append(b, r.Entity...), r.Message...)
	binary.BigEndian.PutUint32(b, checksum(b[versionAt:]))
	return b
}

// decodeRecord returns a record whose Message shares memory with b.
func decodeRecord(b []byte) (spool.Record, error) {
	if len(b) < entityAt || binary.BigEndian.Uint32(b) != checksum(b[versionAt:]) {
		return spool.Record{}, errChecksum
	}
	messageAt := entityAt + int(binary.BigEndian.Uint16(b[entityLengthAt:]))
	if b[versionAt] != version || b[flagsAt]&^refusedFlag != 0 || messageAt > len(b) {
		return spool.Record{}, errMalformed
	}
	r := spool.Record{
		Number:  binary.BigEndian.Uint64(b[numberAt:]),
		Spooled: time.Unix(0, int64(binary.BigEndian.Uint64(b[spooledAt:]))),
		Entity:  string(b[entityAt:messageAt]),
		Refused: b[flagsAt] == refusedFlag,
		Message: b[messageAt:],
	}
	if names.Check(r.Entity) != nil {
		return spool.Record{}, errMalformed
	}
	return r, nil
}

func laneOf(r spool.Record) spool.LaneID {
	return spool.LaneID{Entity: names.Key(r.Entity), Refused: r.Refused}
}

// key sorts a segment's records by lane, and then by number.
func key(lane spool.LaneID, number uint64) []byte {
	k := append(make([]byte, 0, len(lane.Entity)+9), lane.Entity...)
	if lane.Refused {
		return binary.BigEndian.AppendUint64(append(k, refusedFlag), number)
	}
	return binary.BigEndian.AppendUint64(append(k, 0), number)
}
