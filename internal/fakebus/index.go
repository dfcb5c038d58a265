package fakebus

import (
	"iter"
	"slices"
	"sort"
)

const pageSize = 256

// An index keeps messages in sequence order. It is a sorted slice cut into
// pages, so that a change in the middle of a long queue moves only one of them.
type index struct {
	pages [][]*message // none is empty
	len   int
}

// locate returns the place of the first message at or after seq. The page is
// len(x.pages) if there is none.
func (x *index) locate(seq int64) (page, slot int) {
	page = sort.Search(len(x.pages), func(i int) bool { return x.pages[i][len(x.pages[i])-1].seq >= seq })
	if page < len(x.pages) {
		p := x.pages[page]
		slot = sort.Search(len(p), func(i int) bool { return p[i].seq >= seq })
	}
	return page, slot
}

func (x *index) insert(m *message) {
	x.len++
	page, slot := x.locate(m.seq)
	if page == len(x.pages) {
		if page == 0 || len(x.pages[page-1]) >= pageSize {
			x.pages = append(x.pages, []*message{m})
		} else {
			x.pages[page-1] = append(x.pages[page-1], m)
		}
		return
	}
	p := slices.Insert(x.pages[page], slot, m)
	x.pages[page] = p
	if len(p) >= 2*pageSize {
		x.pages[page] = slices.Clone(p[:pageSize])
		x.pages = slices.Insert(x.pages, page+1, slices.Clone(p[pageSize:]))
	}
}

// remove does nothing if m is not in the index.
func (x *index) remove(m *message) {
	page, slot := x.locate(m.seq)
	if page == len(x.pages) || x.pages[page][slot] != m {
		return
	}
	x.len--
	switch p := x.pages[page]; {
	case len(p) == 1:
		x.pages = slices.Delete(x.pages, page, page+1)
	case slot == 0:
		p[0], x.pages[page] = nil, p[1:]
	default:
		x.pages[page] = slices.Delete(p, slot, slot+1)
	}
}

// first returns nil if the index is empty.
func (x *index) first() *message {
	if x.len == 0 {
		return nil
	}
	return x.pages[0][0]
}

// get returns nil if no message has the number.
func (x *index) get(seq int64) *message {
	if page, slot := x.locate(seq); page < len(x.pages) && x.pages[page][slot].seq == seq {
		return x.pages[page][slot]
	}
	return nil
}

// from yields the messages at or after seq. The index must not change meanwhile.
func (x *index) from(seq int64) iter.Seq[*message] {
	return func(yield func(*message) bool) {
		for page, slot := x.locate(seq); page < len(x.pages); page, slot = page+1, 0 {
			for _, m := range x.pages[page][slot:] {
				if !yield(m) {
					return
				}
			}
		}
	}
}
