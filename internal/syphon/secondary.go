package syphon

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// maxDialers is how many connections the backlog queues share. One would bound a distant drain by
// what one TCP connection carries. Each more takes one of the namespace's 5,000, and a handshake.
const maxDialers = 4

// A source is one backlog queue. A task sets its link before it says that there is one, and only
// after that does the machine ask for its use.
type source struct {
	reader        *reader.Reader
	link          *reader.ReceiveLink
	stopReceiving context.CancelFunc
}

func (s *Syphon) startReceiving(a syphonplan.StartReceiving) {
	from := &s.sources[a.Queue]
	receiving, end := context.WithCancel(s.ctx)
	from.stopReceiving = end
	s.task(func() syphonplan.Event {
		defer end()
		var notCreated error
		if a.Recreate && s.Recreate != nil {
			notCreated = s.Recreate(s.ctx, s.Queues[a.Queue])
		}
		from.reader.Prepare()
		link, err := from.reader.Attach()
		switch {
		case err == nil:
			from.link = link
			s.learnTier(from.reader)
			s.post(syphonplan.Receiving{Queue: a.Queue})
			err = s.receiveUntilDone(receiving, a.Queue, link)
		case notCreated != nil:
			err = fmt.Errorf("%w; creating it again: %w", err, notCreated)
		}
		return syphonplan.ReceivingEnded{Queue: a.Queue, Err: err}
	})
}

// receiveUntilDone passes on what a link brings until it fails, or ctx ends. It drains before it closes the
// link, so that no message is left locked on its way.
func (s *Syphon) receiveUntilDone(ctx context.Context, queue int, link *reader.ReceiveLink) error {
	err := s.receive(ctx, queue, link)
	if ctx.Err() != nil {
		err = link.Drain()
		_ = s.receive(ctx, queue, link) // what came before the drain's answer
	}
	_ = link.Close() // trouble with the connection shows in the next request
	return err
}

func (s *Syphon) receive(ctx context.Context, queue int, link *reader.ReceiveLink) error {
	for {
		deliveries, err := link.Receive(ctx)
		if err != nil {
			return err
		}
		s.post(syphonplan.Received{Queue: queue, Messages: s.unpack(deliveries)})
	}
}

func (s *Syphon) grant(a syphonplan.Grant) {
	_ = s.sources[a.Queue].link.Grant(a.Credit) // it fails only during a drain, when none is asked for
}

func (s *Syphon) peek(a syphonplan.Peek) {
	r := s.sources[a.Queue].reader
	s.task(func() syphonplan.Event {
		page, err := r.Peek(a.From, a.Count)
		labels := make([]syphonplan.Label, len(page))
		for i, encoded := range page {
			labels[i] = s.label(encoded)
		}
		return syphonplan.Peeked{Queue: a.Queue, Page: labels, Err: err}
	})
}

func (s *Syphon) recall(a syphonplan.Recall) {
	r := s.sources[a.Queue].reader
	s.task(func() syphonplan.Event {
		deliveries, err := r.Recall(a.Sequences)
		return syphonplan.Recalled{Queue: a.Queue, Messages: s.unpack(deliveries), Err: err}
	})
}

func (s *Syphon) settle(a syphonplan.Settle) {
	r, locks := s.sources[a.Queue].reader, locksOf(a.Messages)
	s.task(func() syphonplan.Event { return syphonplan.Settled{Settle: a, Errs: r.SettleEach(locks, a.Outcome)} })
}

func (s *Syphon) renew(a syphonplan.Renew) {
	r, locks := s.sources[a.Queue].reader, locksOf(a.Messages)
	s.task(func() syphonplan.Event { return syphonplan.Renewed{Renew: a, Errs: r.RenewEach(locks)} })
}

func locksOf(messages []*syphonplan.Message) []reader.Lock {
	locks := make([]reader.Lock, len(messages))
	for i, m := range messages {
		locks[i] = m.Lock
	}
	return locks
}

// describe looks for a message past the first partition, which may be numbered 0. If there is none
// only the management API can tell, and it is not waited for long, as messages wait meanwhile.
func (s *Syphon) describe(a syphonplan.Describe) {
	r := s.sources[a.Queue].reader
	s.task(func() syphonplan.Event {
		page, err := r.PeekUntilSure(alias.PartitionSize, 1)
		if failed := err != nil && failure.KindOf(err) != failure.Refused; failed || len(page) > 0 {
			return syphonplan.Described{Queue: a.Queue, Partitioned: len(page) > 0, Err: err}
		}
		ctx, cancel := context.WithTimeout(s.ctx, s.Timeout/2)
		defer cancel()
		return syphonplan.Described{Queue: a.Queue, Partitioned: s.Provisioner != nil && s.Provisioner.Partitioned(ctx, s.Queues[a.Queue])}
	})
}

// learnTier attaches a sender, whose size limit tells the secondary's capacity of the tier, unless
// another queue has been asked.
func (s *Syphon) learnTier(r *reader.Reader) {
	if s.askedTier.Swap(true) {
		return
	}
	s.tasks.Go(func() {
		_, err := r.SizeLimit()
		s.askedTier.Store(!failure.Ambiguous(err)) // a lost connection is no answer
	})
}
