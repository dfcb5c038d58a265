package syphon

import (
	"context"
	"fmt"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/message"
	"github.com/pairedns/pairedns/internal/reader"
	"github.com/pairedns/pairedns/internal/syphon/decide"
)

// maxDialers is how many connections the backlog queues share. One would bound a distant drain by
// a single TCP window.
const maxDialers = 4

// A source is one backlog queue. A task sets its link before it says that there is one, and only
// after that does the machine ask for its use.
type source struct {
	reader *reader.Reader
	link   *reader.Link
	// endPoll is closed to have the link drained and closed.
	endPoll chan struct{}
}

func (s *Syphon) open(a decide.Open) {
	queue := s.Queues[a.Queue]
	r := reader.New(s.ctx, s.dialers[a.Queue%len(s.dialers)], queue)
	s.sources[a.Queue] = &source{reader: r}
	s.task(func() decide.Event {
		var notCreated error
		if a.Recreate && s.Recreate != nil {
			notCreated = s.Recreate(s.ctx, queue)
		}
		err := r.Connect()
		switch {
		case err == nil:
			r.Prepare() // while the lease is being asked for
		case notCreated != nil:
			err = fmt.Errorf("%w; creating it again: %w", err, notCreated)
		}
		return decide.Opened{Queue: a.Queue, Err: err}
	})
}

func (s *Syphon) startPoll(a decide.StartPoll) {
	c, end := s.sources[a.Queue], make(chan struct{})
	c.endPoll = end
	s.task(func() decide.Event {
		link, err := c.reader.Attach()
		if err == nil {
			c.link = link
			s.post(decide.Polling(a))
			err = s.poll(a.Queue, link, end)
		}
		return decide.PollEnded{Queue: a.Queue, Err: err}
	})
}

// poll passes on what a link brings until it fails, or end is closed. It drains before it closes
// the link, so that no message is left locked on its way.
func (s *Syphon) poll(queue int, link *reader.Link, end <-chan struct{}) (err error) {
	drained, markDrained := context.WithCancel(context.Background())
	defer markDrained()
	var failed error
	stopped := make(chan struct{})
	s.tasks.Go(func() {
		defer close(stopped)
		for {
			deliveries, err := link.Receive(drained)
			if err != nil {
				failed = err
				return
			}
			s.post(decide.Received{Queue: queue, Messages: s.unpack(deliveries)})
		}
	})
	select {
	case <-stopped:
		err = failed
	case <-end:
		err = link.Drain()
		markDrained()
		<-stopped
	}
	_ = link.Close() // trouble with the connection shows in the next request
	return err
}

func (s *Syphon) grant(a decide.Grant) {
	_ = s.sources[a.Queue].link.Grant(a.Credit) // it fails only during a drain, when none is asked for
}

func (s *Syphon) endPoll(a decide.EndPoll) { close(s.sources[a.Queue].endPoll) }

func (s *Syphon) peek(a decide.Peek) {
	r := s.sources[a.Queue].reader
	s.task(func() decide.Event {
		page, err := r.Peek(a.From, a.Count)
		labels := make([]decide.Label, len(page))
		for i, encoded := range page {
			labels[i] = s.label(encoded)
		}
		return decide.Peeked{Queue: a.Queue, Page: labels, Err: err}
	})
}

func (s *Syphon) recall(a decide.Recall) {
	r := s.sources[a.Queue].reader
	s.task(func() decide.Event {
		deliveries, err := r.Recall(a.Sequences)
		return decide.Recalled{Queue: a.Queue, Messages: s.unpack(deliveries), Err: err}
	})
}

func (s *Syphon) settle(a decide.Settle) {
	r, locks := s.sources[a.Queue].reader, locksOf(a.Messages)
	s.task(func() decide.Event { return decide.Settled{Settle: a, Errs: r.SettleEach(locks, a.Outcome)} })
}

func (s *Syphon) renew(a decide.Renew) {
	r, locks := s.sources[a.Queue].reader, locksOf(a.Messages)
	s.task(func() decide.Event { return decide.Renewed{Renew: a, Errs: r.RenewEach(locks)} })
}

func locksOf(messages []*decide.Message) []reader.Lock {
	locks := make([]reader.Lock, len(messages))
	for i, m := range messages {
		locks[i] = m.Lock
	}
	return locks
}

// describe looks for a message past the first partition, which may be numbered 0. If there is none
// only the management API can tell, and it is not waited for long, as messages wait meanwhile.
func (s *Syphon) describe(a decide.Describe) {
	r := s.sources[a.Queue].reader
	s.task(func() decide.Event {
		page, err := r.Peek(decide.PartitionSize, 1)
		if len(page) > 0 || err != nil && failure.KindOf(err) != failure.Refused {
			return decide.Described{Queue: a.Queue, Partitioned: len(page) > 0, Err: err}
		}
		ctx, cancel := context.WithTimeout(s.ctx, s.Timeout/2)
		defer cancel()
		return decide.Described{Queue: a.Queue, Partitioned: s.Provisioner != nil && s.Provisioner.Partitioned(ctx, s.Queues[a.Queue])}
	})
}

func (s *Syphon) askTier(a decide.AskTier) {
	r := s.sources[a.Queue].reader
	s.task(func() decide.Event {
		limit, err := r.SizeLimit()
		return decide.SecondaryTier{Premium: limit > message.StandardSize, Err: err}
	})
}
