package inboxplan

import "time"

const (
	// longestDownload bounds how much is on its way to handlers. Its locks are running, and the
	// answers to settlements and renewals come behind it. A second is a small part of the shortest lock.
	longestDownload = time.Second
	// firstDownload is that bound in bytes, until the link has been measured: a second at 2 Mbit/s.
	firstDownload = 256 << 10
)

// handlers are those of Process. There are none while calls are served. free is from zero to
// count, and is zero while stopping.
type handlers struct {
	count, free int
	stopping    bool
	unsettled   [Sides]int // messages that are being handled or settled
	sharer
}

// StartHandlers has messages go to so many handlers.
func (f *Flow[T]) StartHandlers(count int) { f.handlers = handlers{count: count, free: count} }

// StopHandlers gives the handlers no more, and takes back the sides' credit.
func (f *Flow[T]) StopHandlers() { f.handlers.stopping, f.handlers.free = true, 0 }

// EndHandlers has calls served again.
func (f *Flow[T]) EndHandlers() { f.handlers = handlers{} }

// NoteHandlerFree tells that a handler can take another message. Its last may still have to be settled.
func (f *Flow[T]) NoteHandlerFree() {
	if !f.handlers.stopping {
		f.handlers.free++
	}
}

// NoteSettled tells that the work on one of a side's messages has ended, in whatever way.
func (f *Flow[T]) NoteSettled(side int) { f.handlers.unsettled[side]-- }

func (f *Flow[T]) startHandlers() []Message[T] {
	taken := f.take(f.handlers.free)
	f.handlers.free -= len(taken)
	for _, m := range taken {
		f.handlers.unsettled[m.Side]++
	}
	return taken
}

// grantToHandlers lets a handler's next message come while its last is being settled, but no more:
// a side that cannot settle soon gets no credit.
func (f *Flow[T]) grantToHandlers(now time.Time, next *alarm) [Sides]int {
	h := &f.handlers
	for i := range f.sides {
		s := &f.sides[i]
		onTheWay := max(2, firstDownload/max(s.size, 1))
		if s.measured {
			onTheWay = max(2, s.deliversWithin(longestDownload+s.roundTrip))
		}
		s.room = min(s.room, onTheWay-s.asked, 2*h.count-h.unsettled[i]-s.asked)
	}
	return h.share(now, next, h.free, [Sides]*sideRequests{&f.sides[0].sideRequests, &f.sides[1].sideRequests})
}
