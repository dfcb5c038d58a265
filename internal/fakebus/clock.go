package fakebus

import (
	"container/heap"
	"time"
)

// A sleeper is a message, a link or a session lock with something to do later.
type sleeper interface{ wake() }

// An alarm is a sleeper's place in the clock.
type alarm struct {
	at      time.Time
	sleeper sleeper
	slot    int // index in the heap plus one; zero when not set
}

// A clock serves all of a namespace's alarms with one timer.
type clock struct {
	alarms  alarmHeap
	timer   *time.Timer
	firesAt time.Time
}

func newClock() clock {
	timer := time.NewTimer(time.Hour)
	timer.Stop()
	return clock{timer: timer}
}

func (c *clock) set(a *alarm, at time.Time, s sleeper) {
	a.at, a.sleeper = at, s
	if a.slot == 0 {
		heap.Push(&c.alarms, a)
	} else {
		heap.Fix(&c.alarms, a.slot-1)
	}
}

func (c *clock) cancel(a *alarm) {
	if a.slot != 0 {
		heap.Remove(&c.alarms, a.slot-1)
	}
}

// ring wakes the sleepers that are due.
func (c *clock) ring(now time.Time) {
	for len(c.alarms) > 0 && !c.alarms[0].at.After(now) {
		a := c.alarms[0]
		c.cancel(a)
		a.sleeper.wake()
	}
}

// setTimer makes the timer fire no later than the first alarm.
func (c *clock) setTimer(now time.Time) {
	if len(c.alarms) == 0 {
		return
	}
	if first := c.alarms[0].at; !c.firesAt.After(now) || first.Before(c.firesAt) {
		// Going through the duration keeps firesAt on the monotonic clock.
		wait := first.Sub(now)
		c.firesAt = now.Add(wait)
		c.timer.Reset(wait)
	}
}

type alarmHeap []*alarm

func (h alarmHeap) Len() int { return len(h) }

// Less breaks ties between messages by sequence number, so that those
// scheduled for one instant keep their order.
func (h alarmHeap) Less(i, j int) bool {
	if order := h[i].at.Compare(h[j].at); order != 0 {
		return order < 0
	}
	return h[i].rank() < h[j].rank()
}

func (a *alarm) rank() int64 {
	if m, ok := a.sleeper.(*message); ok {
		return m.seq
	}
	return 0
}

func (h alarmHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i+1, j+1
}

func (h *alarmHeap) Push(x any) {
	a := x.(*alarm)
	*h = append(*h, a)
	a.slot = len(*h)
}

func (h *alarmHeap) Pop() any {
	last := len(*h) - 1
	a := (*h)[last]
	(*h)[last], *h, a.slot = nil, (*h)[:last], 0
	return a
}
