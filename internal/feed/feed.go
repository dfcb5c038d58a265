// Package feed hands values to the application's code without waiting for it.
package feed

import "sync/atomic"

// A Feed delivers values in order, and drops those that do not fit its buffer.
type Feed[T any] struct {
	values  chan T
	handle  func(T)
	panics  func()
	dropped atomic.Uint64
}

// New returns a feed to handle. A panic in handle is swallowed, and reported to panics.
func New[T any](handle func(T), panics func()) *Feed[T] {
	const buffer = 4096
	return &Feed[T]{values: make(chan T, buffer), handle: handle, panics: panics}
}

// Put never blocks.
func (f *Feed[T]) Put(v T) {
	select {
	case f.values <- v:
	default:
		f.dropped.Add(1)
	}
}

// Dropped counts the values that did not fit.
func (f *Feed[T]) Dropped() uint64 { return f.dropped.Load() }

// Run delivers until finish is closed and nothing is left, or until abort is closed.
func (f *Feed[T]) Run(finish, abort <-chan struct{}) {
	for {
		select {
		case <-abort:
			return
		default:
		}
		select {
		case v := <-f.values:
			f.deliver(v)
		case <-finish:
			if len(f.values) == 0 {
				return
			}
		}
	}
}

func (f *Feed[T]) deliver(v T) {
	defer func() {
		if recover() != nil {
			f.panics()
		}
	}()
	f.handle(v)
}
