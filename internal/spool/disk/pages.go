package disk

import (
	"encoding/binary"
	"hash/fnv"
	"io"
)

// This file reads bbolt's pages itself, for the two kinds of damage that no recover can catch.

const (
	// A page begins with its ID (8 bytes), its flags (2), its count (2) and its overflow (4).
	pageFlagsAt, pageCountAt, pageHeaderSize = 8, 10, 16
	leafFlag                                 = 2
	// An element of a branch ends with its child's ID.
	childAt, elementSize = 8, 16
	// A meta page's fields are followed by their checksum.
	metaSize = 56
)

// treeEnds reports whether every path down from a page comes to an end. One flipped bit can make a
// branch its own child, and bbolt would then overflow the stack, which ends the process.
func treeEnds(file io.ReaderAt, root uint64) bool {
	onPath := map[uint64]bool{} // false for a branch that has been found to end
	var ends func(id uint64) bool
	ends = func(id uint64) bool {
		if looped, seen := onPath[id]; seen {
			return !looped
		}
		var header [pageHeaderSize]byte
		_, err := file.ReadAt(header[:], int64(id*pageSize))
		bboltWillPanic := err != nil || binary.NativeEndian.Uint64(header[:]) != id
		isLeaf := binary.NativeEndian.Uint16(header[pageFlagsAt:]) == leafFlag
		if bboltWillPanic || isLeaf {
			return true
		}
		count := max(binary.NativeEndian.Uint16(header[pageCountAt:]), 1) // bbolt takes the first without looking
		elements := make([]byte, int(count)*elementSize)
		n, _ := file.ReadAt(elements, int64(id*pageSize+pageHeaderSize))
		onPath[id] = true
		for at := 0; at+elementSize <= n; at += elementSize {
			if !ends(binary.NativeEndian.Uint64(elements[at+childAt:])) {
				return false
			}
		}
		onPath[id] = false
		return true
	}
	return root == 0 || ends(root) // a small bucket has no page of its own
}

// metasAreSound reports whether both meta pages are. If the later one is not, bbolt goes back to
// the earlier without a word, and the last transaction is gone.
func metasAreSound(file io.ReaderAt) bool {
	for page := range int64(2) {
		var meta [metaSize + 8]byte
		_, err := file.ReadAt(meta[:], page*pageSize+pageHeaderSize)
		sum := fnv.New64a()
		sum.Write(meta[:metaSize])
		if err != nil || sum.Sum64() != binary.NativeEndian.Uint64(meta[metaSize:]) {
			return false
		}
	}
	return true
}
