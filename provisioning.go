package pairedns

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/pairedns/pairedns/internal/failover"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/provision"
)

// The longest pauses between rounds of provisioning: while the secondary is down or has no queue,
// and while it only refuses some.
const (
	provisionSoon  = time.Minute
	provisionLater = time.Hour
)

const notReady = "the backlog queues are not ready; sends go on, and provisioning does in the background"

// open provisions the queues, and waits for that no longer than a start-up can afford. It fails
// only for what waiting would not mend: bad credentials, or settings that rule out every queue.
func (b *backlog) open(ctx context.Context) error {
	life, stop := b.secondary.bind(b.primary.life)
	first, paired, stopped := make(chan error, 1), make(chan struct{}), make(chan struct{})
	b.secondary.background.Go(func() {
		defer close(stopped)
		defer stop()
		trouble := b.ensure(life, b.all)
		first <- trouble
		select {
		case <-paired:
			b.keepProvisioning(life, trouble)
		case <-life.Done():
		}
	})

	var err error
	select {
	case trouble := <-first:
		if err = b.fatal(trouble); err == nil && b.ready() == 0 {
			b.log.Warn(notReady, "cause", trouble)
		}
	case <-time.After(time.Until(earlier(halfway(ctx), time.Now().Add(b.timeout/10*9)))):
		b.log.Warn(notReady, "cause", errNoAnswerYet)
	case <-ctx.Done():
	}
	if err = cmp.Or(b.secondary.Err(), b.primary.Err(), ctx.Err(), err); err != nil {
		stop()
		<-stopped
		return err
	}
	close(paired)
	return nil
}

func (b *backlog) fatal(trouble error) error {
	switch {
	case failure.LacksRight(trouble):
		return fmt.Errorf("%w (or create the queues with \"pairedns provision\", and set SkipProvisioning)", trouble)
	case failure.KindOf(trouble) == failure.Denied:
		return trouble
	case b.rotation.Count(failover.Unfit) == len(b.all):
		return fmt.Errorf("no backlog queue on %s can be used: %s: %w", b.secondary.name, b.all[0], b.rotation.Grade(0).Why)
	}
	return nil
}

// ensure finds or creates the queues, and grades them. It returns why one is still wanting, if
// any is, and by choice a reason that may pass.
func (b *backlog) ensure(ctx context.Context, queues []string) (trouble error) {
	var mu sync.Mutex
	err := b.provisioner.EnsureEach(ctx, queues, func(_ int, result provision.Result) {
		b.grade(result)
		mu.Lock()
		defer mu.Unlock()
		if result.Err != nil && !errors.Is(result.Err, provision.ErrUnfit) && !provision.Passing(trouble) {
			trouble = fmt.Errorf("%s: %w", result.Queue, result.Err)
		}
	})
	return cmp.Or(err, trouble)
}

// keepProvisioning goes on until every queue has been found or created. Each call costs credits,
// so a round asks about one queue, and about the others only if that went well.
func (b *backlog) keepProvisioning(ctx context.Context, trouble error) {
	if trouble == nil || ctx.Err() != nil {
		return
	}
	if b.rotation.Count(failover.Unexamined) > 0 {
		b.log.Warn("provisioning the backlog queues failed, and will be tried again", "cause", trouble)
	}
	for round, pause := 0, time.Second; ; round, pause = round+1, min(2*pause, provisionLater) {
		if provision.Passing(trouble) || b.ready() == 0 {
			pause = min(pause, provisionSoon)
		}
		if !failure.Wait(ctx, pause) {
			return
		}
		if wanting := b.wanting(); len(wanting) > 0 {
			if trouble = b.ensure(ctx, wanting[round%len(wanting):][:1]); trouble == nil {
				trouble = b.ensure(ctx, b.wanting())
			}
		}
		if len(b.wanting()) == 0 {
			b.log.Info("the backlog queues are ready", "count", b.ready())
			return
		}
	}
}

func (b *backlog) wanting() (queues []string) {
	for _, q := range b.rotation.Queues() {
		if q.Rank == failover.Unexamined || q.Rank == failover.Absent {
			queues = append(queues, q.Name)
		}
	}
	return queues
}
