package order

import (
	"context"
	"sync"

	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/order/orderplan"
)

// A peeker makes a [orderplan.Peek] at a backlog queue. It dials when it must, and has a connection of
// its own, so that a peek never waits behind messages.
type peeker struct {
	config *Config
	queue  string
	dialer *conn.Dialer
}

func (p *peeker) peek(life context.Context, peek orderplan.Peek) ([]orderplan.Message, error) {
	wasOpen := p.dialer != nil
	encoded, err := p.peekConfirmed(life, peek)
	kind := failure.KindOf(err)
	// The fault may only have been the connection's or its token's, and a not-found may be a passing one.
	mayBeStale := wasOpen && err != nil && kind != failure.Throttled && kind != failure.TimedOut
	if mayBeStale || kind == failure.Missing {
		encoded, err = p.peekConfirmed(life, peek)
	}
	if err != nil {
		return nil, err
	}
	return readPage(encoded)
}

// readPage fails if the messages' sequence numbers show that their queue is partitioned.
func readPage(encoded [][]byte) (page []orderplan.Message, err error) {
	for _, m := range encoded {
		label := alias.ReadLabel(m)
		if label.Sequence >= alias.PartitionSize {
			return nil, orderplan.ErrPartitioned
		}
		if label.ForLater { // which has no place in its entity's order
			label.Path = ""
		}
		unordered := label.Key == ""
		if label.Key == alias.SharedKey {
			label.Key = ""
		}
		page = append(page, orderplan.Message{
			Sequence: label.Sequence, Enqueued: label.Enqueued, Entity: names.Key(label.Path), Key: label.Key,
			Bytes: len(m), Deferred: label.Deferred, Unordered: unordered,
		})
	}
	return page, nil
}

// peekConfirmed returns an empty page only if two requests have had one.
func (p *peeker) peekConfirmed(life context.Context, peek orderplan.Peek) (page [][]byte, err error) {
	if p.dialer == nil {
		p.dialer = conn.NewDialer(life, p.config.Secondary, p.config.Timeout)
	}
	r := reader.New(life, p.dialer, p.queue)
	defer r.Close()
	var again [][]byte
	var againErr error
	askAgain := func() { again, againErr = r.Peek(peek.From, peek.Count) }

	var early sync.WaitGroup
	if peek.Urgent {
		early.Go(askAgain)
	}
	page, err = r.Peek(peek.From, peek.Count)
	early.Wait()
	if err == nil && len(page) == 0 {
		if !peek.Urgent {
			askAgain()
		}
		page, err = again, againErr
	}
	if kind := failure.KindOf(err); err != nil && kind != failure.Throttled && kind != failure.Missing {
		p.close()
	}
	return page, err
}

func (p *peeker) close() {
	if p.dialer != nil {
		p.dialer.Close()
		p.dialer = nil
	}
}
