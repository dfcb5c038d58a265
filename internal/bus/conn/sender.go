package conn

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/failure"
)

var (
	errHandedBack = &failure.Error{Kind: failure.Dropped, Err: errors.New("the service handed the transfer back without accepting it")}
	errNoOutcome  = &failure.Error{Kind: failure.Dropped, Err: errors.New("the service settled the transfer without accepting it")}
)

// A Sender is a sending link. It writes transfers in the order started, and ends if one gets no answer.
type Sender struct {
	*baseLink
	amqp        *amqp.Sender
	answerOrder answerOrder
	toNode      bool          // it carries requests, and not messages
	started     chan struct{} // tells the writer of more in queue

	mu    sync.Mutex
	queue []*Transfer // the first is being written
}

// A Transfer is a message or a batch on its way.
type Transfer struct {
	Message *amqp.Message
	Size    uint64 // about
	// OnResult is told nil if the service accepted it. It is called once, and must not block.
	OnResult func(error)

	wait
	conn    *conn
	begun   time.Time
	receipt amqp.SendReceipt
}

// OpenSender opens a link that lasts until life ends, at most.
func (d *Dialer) OpenSender(life context.Context, entity string) (*Sender, error) {
	c := d.use(entity)
	s, failed := d.openSender(life, c, entity)
	if failed != nil {
		return nil, c.retireIfSuspect(failed)
	}
	return s, nil
}

// OpenBeside is OpenSender on this link's connection, if that has room. A refusal does not retire it.
func (s *Sender) OpenBeside(life context.Context, entity string) (*Sender, error) {
	beside, failed := s.conn.dialer.openSender(life, s.conn.useBeside(entity), entity)
	if failed != nil {
		return nil, failed
	}
	return beside, nil
}

func (d *Dialer) openSender(life context.Context, c *conn, entity string) (*Sender, *failure.Error) {
	s := &Sender{baseLink: d.newLink(life, c, entity)}
	failed := s.open(opening{audience: entity, attach: func(session *amqp.Session) (func(context.Context) error, error) {
		if err := s.attach(session, entity, &amqp.SenderOptions{
			SettlementMode: amqp.SenderSettleModeMixed.Ptr(), RequestedReceiverSettleMode: amqp.ReceiverSettleModeFirst.Ptr(),
		}); err != nil {
			return nil, err
		}
		return s.amqp.Close, nil
	}})
	if failed != nil {
		return nil, failed
	}
	d.endpoint.Capacity().NoteSizeLimit(s.amqp.MaxMessageSize())
	return s, nil
}

func (s *Sender) attach(session *amqp.Session, address string, options *amqp.SenderOptions) (err error) {
	if s.amqp, err = session.NewSender(context.Background(), address, options); err != nil {
		return err
	}
	s.name, s.started = s.amqp.LinkName(), make(chan struct{}, 1)
	s.conn.dialer.spawn(s.write)
	context.AfterFunc(s.life, s.failQueued)
	return nil
}

// Limits returns the largest message and the largest batch that the link takes. Zero means no limit.
func (s *Sender) Limits() (message, batch uint64) {
	message = s.amqp.MaxMessageSize()
	switch limit := s.amqp.Properties()["com.microsoft:max-message-batch-size"].(type) {
	case uint64:
		batch = limit
	case uint32:
		batch = uint64(limit)
	case int64:
		batch = uint64(max(limit, 0))
	}
	if batch == 0 {
		batch = message
	}
	return message, batch
}

// Start sends t in the background.
func (s *Sender) Start(t *Transfer) {
	s.mu.Lock()
	if s.Ended() {
		s.mu.Unlock()
		t.OnResult(causeOf(s.life))
		return
	}
	s.queue = append(s.queue, t)
	s.mu.Unlock()
	select {
	case s.started <- struct{}{}:
	default:
	}
}

// Withdraw takes back a transfer of which nothing has been written, and whose OnResult is then never
// called. It reports whether it could.
func (s *Sender) Withdraw(t *Transfer) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := slices.Index(s.queue, t)
	if i > 0 {
		s.queue = slices.Delete(s.queue, i, i+1)
	}
	return i > 0
}

// Send is Start for a caller that waits.
func (s *Sender) Send(ctx context.Context, m *amqp.Message, size uint64) error {
	done := make(chan error, 1)
	t := &Transfer{Message: m, Size: size, OnResult: func(err error) { done <- err }}
	s.Start(t)
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		s.Withdraw(t)
		return causeOf(ctx)
	}
}

// write is the only caller of go-amqp's sender, so that nobody waits on its mutex. Answers can come
// in any order, and each is awaited by itself.
func (s *Sender) write() {
	var answers sync.WaitGroup
	defer answers.Wait()
	timeOut := s.timeOut
	for t := s.next(); t != nil; t = s.next() {
		t.conn, t.begun = s.conn, time.Now()
		t.expire, t.size, t.answerOrder = timeOut, t.Size, &s.answerOrder
		s.conn.watch(&t.wait)
		var err error
		t.receipt, err = s.amqp.SendWithReceipt((*progressContext)(t), t.Message, nil)
		switch {
		case !s.dequeue():
			s.conn.unwatch(&t.wait, false)
		case err != nil:
			s.finish(t, err, false)
		default:
			answers.Add(1)
			go s.awaitAnswer(t, &answers)
		}
	}
}

// next waits for a transfer, and returns nil once the link has ended.
func (s *Sender) next() (t *Transfer) {
	for !s.Ended() {
		s.mu.Lock()
		if len(s.queue) > 0 {
			t = s.queue[0]
		}
		s.mu.Unlock()
		if t != nil {
			break
		}
		select {
		case <-s.started:
		case <-s.life.Done():
		}
	}
	return t
}

// dequeue takes the first transfer off the queue, unless failQueued has.
func (s *Sender) dequeue() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.queue) == 0 {
		return false
	}
	s.queue = slices.Delete(s.queue, 0, 1)
	return true
}

// failQueued does not wait for the writer, which go-amqp may keep until the peer speaks.
func (s *Sender) failQueued() {
	s.mu.Lock()
	queued := s.queue
	s.queue = nil
	s.mu.Unlock()
	for _, t := range queued {
		t.OnResult(causeOf(s.life))
	}
}

func (s *Sender) awaitAnswer(t *Transfer, answers *sync.WaitGroup) {
	defer answers.Done()
	state, err := t.receipt.Wait(s.life)
	if err != nil {
		s.finish(t, err, false)
		return
	}
	s.conn.dialer.noteAnswered(t.Size, t.begun)
	s.finish(t, outcome(state), true)
}

func (s *Sender) finish(t *Transfer, err error, answered bool) {
	s.conn.unwatch(&t.wait, answered)
	if err != nil {
		t.OnResult(s.explain(err))
	} else {
		if !s.toNode { // which takes every request, and says in its reply whether it is busy
			s.conn.dialer.endpoint.Capacity().NoteSent(time.Now(), s.entity)
		}
		t.OnResult(nil)
	}
}

// outcome is nil only for accepted. go-amqp's own Send also takes released and modified for success.
func outcome(state amqp.DeliveryState) error {
	switch state := state.(type) {
	case *amqp.StateAccepted:
		return nil
	case *amqp.StateRejected:
		if state.Error != nil {
			return state.Error
		}
	case nil:
		return errNoOutcome
	}
	return errHandedBack
}

// progressContext is the context that go-amqp writes a transfer with. It never ends. go-amqp asks for its
// deadline before each frame, which is the only sign that it gives of a large message moving.
type progressContext Transfer

func (f *progressContext) Deadline() (deadline time.Time, set bool) {
	f.conn.mark(&f.moved)
	return deadline, false
}

func (*progressContext) Done() <-chan struct{} { return nil }
func (*progressContext) Err() error            { return nil }
func (*progressContext) Value(any) any         { return nil }
