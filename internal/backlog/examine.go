package backlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// The pause between readings doubles from firstPause. It stays under a minute while the secondary
	// is down or has no queue, as nothing can be parked, and under an hour while it only refuses some.
	firstPause     = time.Second
	provisionSoon  = time.Minute
	provisionLater = time.Hour
	// A role that was assigned with the deployment can take ten minutes to come into force. Most
	// processes never get the right, so after that they ask rarely.
	askForRightFirst, askForRightAgain = 20 * time.Minute, 24 * time.Hour
	// parallel is how many queues are examined at once: the default ten take few round trips.
	parallel = 5
	// spareGap is the longest pause before each reading that no send needs. Fifty replicas that start
	// together in an outage then leave two thirds of a Standard namespace's credits to their sends.
	spareGap = 2 * time.Second
)

const notReady = "the backlog queues are not ready; sends go on, and provisioning does in the background"

// Vet tells why nothing may be parked in a queue now. If its settings have not been read, it reads
// them first, within ctx.
func (s *Set) Vet(ctx context.Context, index int) error {
	var err error
	if s.awaited(index) != nil { // so it was chosen before its grade was known
		err = cmp.Or(s.ExamineNow(ctx, index), s.Unsafe(index))
	} else if s.Rotation.Grade(index).Rank == Unfit {
		err = s.Unsafe(index)
	}
	if err == nil {
		return nil
	}
	if ctx.Err() != nil {
		return failure.Abandon(err)
	}
	return &failure.Error{Kind: failure.KindOf(err), Opening: true, Err: err} // which is no fault of a message
}

// ExamineNow examines a queue if that has not been done, and tells why it still has not.
func (s *Set) ExamineNow(ctx context.Context, index int) error {
	awaited := func() error { return s.awaited(index) }
	justUnanswered := time.Since(time.Unix(0, s.unansweredAt.Load())) < mgmt.HurryRest
	if err := awaited(); err == nil || justUnanswered {
		return err
	}
	ctx, unbind := s.Secondary.Bind(ctx)
	defer unbind()
	ctx, cancel := s.withTimeout(ctx)
	defer cancel()
	return s.hurries[index].Read(ctx, awaited, func(ctx context.Context) {
		if err := s.examine(ctx, index); mgmt.Unanswered(err) {
			s.unansweredAt.Store(time.Now().UnixNano())
		}
	})
}

func (s *Set) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, s.Timeout, failure.NoAnswer("the management API", s.Timeout))
}

// awaited tells why a queue's settings are still to be read, if they are.
func (s *Set) awaited(index int) error {
	switch grade := s.Rotation.Grade(index); grade.Rank {
	case Unexamined:
		return fmt.Errorf("its settings have not been read: %w", grade.Why)
	case Absent:
		return &failure.Error{Kind: failure.Missing, Err: grade.Why}
	}
	return nil
}

// examine grades a queue, which it creates if it is missing and the pair provisions.
func (s *Set) examine(ctx context.Context, index int) error {
	read := s.Provisioner.Ensure
	if s.SkipProvisioning {
		read = s.look
	}
	result := read(ctx, s.Names[index])
	if cutShort := ctx.Err() != nil && failure.KindOf(result.Err) == failure.Dropped; cutShort {
		return ctx.Err()
	}
	s.Grade(result)
	return result.Err
}

// look reads a queue's settings for a process that is promised to need no management API, and may
// have a firewall before it. If the API gives no answer while the namespace takes connections, both
// before and after, then the process is as good as without the right.
func (s *Set) look(ctx context.Context, queue string) provision.Result {
	once := func() provision.Result {
		ctx, cancel := s.withTimeout(mgmt.WithoutRetries(ctx))
		defer cancel()
		return s.Provisioner.Look(ctx, queue)
	}
	confirmCutOff := func(result provision.Result) bool {
		neverAnswered := mgmt.Unanswered(result.Err) && s.Provisioner.Answers() == 0
		return neverAnswered && s.Rotation.Count(Unexamined) > 0 && s.connect(ctx) == nil
	}
	result := once()
	if !confirmCutOff(result) {
		return result
	}
	if result = once(); confirmCutOff(result) {
		s.takeOnTrust(fmt.Errorf("the management API is out of this process's reach: %w", result.Err))
	}
	return result
}

func (s *Set) connect(ctx context.Context) error {
	dialer := conn.NewDialer(ctx, s.Secondary.Endpoint, s.Timeout)
	defer dialer.Close()
	return dialer.Connect(ctx, "")
}

// Open examines the queues, in the background for as long as life lasts. If the pair provisions, it
// waits for that until startBy at most. It fails only for what waiting would not mend: bad credentials,
// settings that rule out every queue, or an error from ended. After an error, nothing goes on.
func (s *Set) Open(ctx, life context.Context, startBy time.Time, ended func() error) (err error) {
	life, stop := s.Secondary.Bind(life)
	first, opened, stopped := make(chan error, 1), make(chan struct{}), make(chan struct{})
	s.Secondary.Background.Go(func() {
		defer close(stopped)
		defer stop()
		trouble := s.examinePending(life, 0, func(err error) bool { return mgmt.Unanswered(err) || failure.LacksRight(err) })
		first <- trouble
		select {
		case <-opened:
			s.keepExamining(life, trouble)
		case <-life.Done():
		}
	})
	if s.SkipProvisioning {
		close(opened)
		return nil
	}

	select {
	case trouble := <-first:
		if err = s.fatal(trouble); err == nil && trouble != nil && s.Ready() == 0 {
			s.Log.Warn(notReady, "cause", trouble)
		}
	case <-time.After(time.Until(startBy)):
		s.Log.Warn(notReady, "cause", "no answer yet")
	case <-ctx.Done():
	}
	if err = cmp.Or(ended(), ctx.Err(), err); err != nil {
		stop()
		<-stopped
		return err
	}
	close(opened)
	return nil
}

// fatal leaves out queues that are ruled out only for what they would drop in time: what has been
// parked there needs a syphon all the more.
func (s *Set) fatal(trouble error) error {
	someFit := slices.ContainsFunc(s.Rotation.Review(), func(q Queue) bool { return !errors.Is(q.Why, provision.ErrUnfit) })
	switch {
	case failure.LacksRight(trouble):
		return fmt.Errorf("provisioning the backlog queues: this needs the Manage right: %w "+
			`(or create the queues with "pairedns provision", and set SkipProvisioning)`, trouble)
	case failure.KindOf(trouble) == failure.Denied:
		return fmt.Errorf("provisioning the backlog queues: %w", trouble)
	case !someFit:
		return fmt.Errorf("no backlog queue on %s can be used: %s: %w", s.Secondary.Name, s.Names[0], s.Rotation.Grade(0).Why)
	}
	return nil
}

// examinePending examines the pending queues, and tells why one still is. Each call costs
// credits or time, so it asks about one queue, and stops there if enough says so of the error.
func (s *Set) examinePending(ctx context.Context, number int, enough func(error) bool) (trouble error) {
	pending := s.listPending()
	if len(pending) == 0 {
		return nil
	}
	errs, first, examine := make([]error, len(s.Names)), pending[number%len(pending)], s.examine
	if sendsMayWait := s.SkipProvisioning && number == 0; sendsMayWait {
		first, _ = s.Rotation.Pick(-1, nil)
		examine = s.examineWithSends
	}
	errs[first] = examine(ctx, first)
	if holdsForAll := weight(errs[first]) > 0 && enough(errs[first]); !holdsForAll {
		var others errgroup.Group
		others.SetLimit(parallel)
		for _, index := range slices.DeleteFunc(pending, func(index int) bool { return index == first }) {
			if !s.makeWayForSends(ctx) {
				break
			}
			others.Go(func() error {
				if s.isPending(s.Rotation.Grade(index)) { // unless a send has read it meanwhile
					errs[index] = s.examine(ctx, index)
				}
				return nil
			})
		}
		_ = others.Wait() // the errors are in errs
	}
	for index, err := range errs {
		if weight(err) > weight(trouble) {
			trouble = fmt.Errorf("%s: %w", s.Names[index], err)
		}
	}
	return trouble
}

// examineWithSends is examine that shares its one call with the sends that wait for the queue.
func (s *Set) examineWithSends(ctx context.Context, index int) error {
	awaited := func() error { return s.awaited(index) }
	_ = s.hurries[index].Read(ctx, awaited, func(ctx context.Context) { _ = s.examine(ctx, index) }) // the grade tells
	if grade := s.Rotation.Grade(index); s.isPending(grade) {
		return grade.Why
	}
	return nil
}

// makeWayForSends pauses between readings once sends have a sound queue. A pair that provisions does
// not pause, as pairing waits for its queues. It reports false if ctx has ended.
func (s *Set) makeWayForSends(ctx context.Context) bool {
	if !s.SkipProvisioning || s.Rotation.Count(Sound) == 0 {
		return true
	}
	busyFor := max(time.Until(s.Secondary.Endpoint.Capacity().BusyUntil()), 0)
	return failure.Wait(ctx, busyFor+pace.AtMost(spareGap, nil))
}

// weight orders the queues' errors by what they decide: a denial ends the pairing, and one that may
// be brief brings the next reading sooner.
func weight(err error) int {
	switch {
	case err == nil, errors.Is(err, provision.ErrUnfit): // which is an answer, and in the queue's grade
		return 0
	case failure.KindOf(err) == failure.Denied:
		return 3
	case mgmt.Passing(err):
		return 2
	}
	return 1
}

// keepExamining goes on until no queue is pending.
func (s *Set) keepExamining(ctx context.Context, trouble error) {
	if len(s.listPending()) == 0 || ctx.Err() != nil {
		return
	}
	if s.Rotation.Count(Unexamined) > 0 {
		s.Log.Warn("the backlog queues could not be examined, and will be tried again", "cause", trouble)
	}
	var backoff pace.Backoff
	askForRight := askForRightFirst
	for number := 1; ; number++ {
		longest := provisionLater
		if mayMendSoon := mgmt.Passing(trouble) && s.Readable(); mayMendSoon || s.Ready() == 0 {
			longest = provisionSoon
		}
		pause := backoff.Next(firstPause, longest, nil)
		if failure.LacksRight(trouble) {
			pause, askForRight = pace.AtMost(askForRight, nil), askForRightAgain
		}
		var returned <-chan struct{}
		if mgmt.Unanswered(trouble) {
			returned = s.Secondary.Endpoint.Connections.Next()
		}
		select {
		case <-time.After(pause):
		case <-returned:
		case <-ctx.Done():
			return
		}
		if !failure.Wait(ctx, time.Until(s.Secondary.Endpoint.Capacity().BusyUntil())) {
			return
		}
		trouble = s.examinePending(ctx, number, func(err error) bool { return err != nil })
		if len(s.listPending()) == 0 {
			s.Log.Info("the backlog queues are ready", "count", s.Ready())
			return
		}
	}
}

// listPending returns the queues of which another reading may learn more.
func (s *Set) listPending() (indexes []int) {
	for i, q := range s.Rotation.Review() {
		if s.isPending(q.Grade) {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

func (s *Set) isPending(grade Grade) bool {
	toCreate := grade.Rank == Absent && !s.SkipProvisioning
	return grade.Rank == Unexamined || grade.Rank == Unreadable || toCreate
}
