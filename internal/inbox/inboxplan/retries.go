package inboxplan

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// firstRetry is long enough for another message to come, and short enough to hide a hiccup.
	firstRetry = 100 * time.Millisecond
	// lentAtOnce is how many messages are taken beyond the handlers, to see whether others fail too. So
	// more than that many bad messages in a row look like an outage, which is rare even if one in
	// five is bad. And a short outage keeps only so many more locks.
	lentAtOnce = 8
	// maxLent is what that grows to, a message for each try, once a run of failures has outlasted shortOutage and
	// may be a run of bad messages. About so many fit in the default MaxLockRenewal, at one in 10 s.
	maxLent = 64
	// arrivalWait is how long a try waits for the message that has been asked for. One that is there comes sooner.
	arrivalWait = time.Second
	// retestsToBeBad is two, since every held message fails one retest when a dependency comes back
	// for a moment and fails again.
	retestsToBeBad = 2
	// maxRemembered bounds the bad messages that are known again. Each is dead-lettered within moments.
	maxRemembered = 1024
	// outageAfter is how long nothing but failures must go on to be worth a report. That is three tries
	// or so, which a hiccup does not outlast.
	outageAfter = time.Second
)

// A Job is one delivery of a message, from when it is handed to the handlers until they are done with it.
type Job[T any] struct {
	Item     T
	Side     int
	Sequence int64
	GiveUpAt time.Time // it is not held past that

	state         jobState
	try           int  // the number of its latest try, among those of all jobs
	since         int  // a success says something about it if that try has a higher number
	retest        bool // its latest try began after such a success
	failedRetests int  // how many retests have failed
	bad           bool
	lent          bool // another message has been taken in its place
}

// suspect reports whether the job has failed while others succeeded.
func (j *Job[T]) suspect() bool { return j.bad || j.failedRetests > 0 }

type jobState int

const (
	waiting jobState = iota
	running
	givenUp
)

// Retries decides when handlers run, where a message that fails is held under its lock and tried again.
//
// A failure is either the message's fault or that of something the handler needs, and only other
// messages can tell which. So a message that has failed lends its handler to the next. While nothing
// succeeds, the held messages are tried one by one, with a growing pause. If that goes on for long,
// new messages get those tries, as all the held ones may be bad. A try that began after a message's
// failure, and succeeded, has that message tried again at once. That try is a retest.
// A bad message is abandoned at each delivery, so that the service dead-letters it, but not while
// others may be failing for an outage.
//
// Invariants:
//   - No more than handlers jobs are running.
//   - A job is in untried before its first try, and in held from its first failure on.
//   - Of the held jobs that are not suspect, at most maxLent have lent their handlers.
type Retries[T any] struct {
	handlers   int
	maxBackoff time.Duration

	running int
	untried []*Job[T] // oldest first
	held    []*Job[T] // by their latest failure, oldest first
	bad     []messageID

	tries         int // how many have begun
	latestSuccess int // the highest number of a try that succeeded

	backoff    pace.Backoff
	nextTry    time.Time // of a held job, with no success to go by
	failureRun failureRun
}

type messageID struct {
	side     int
	sequence int64
}

// A failureRun is failures with no success after them. It is zero while there is none.
type failureRun struct {
	began    time.Time
	since    int // a success ends it if that try has a higher number
	reported bool
}

func (s failureRun) long(now time.Time) bool {
	return !s.began.IsZero() && now.Sub(s.began) >= shortOutage
}

// A RetryPlan is what to do, and when to ask again if nothing happens first.
type RetryPlan[T any] struct {
	Try    []*Job[T] // answer with NoteFailed, or with Remove and perhaps NoteSucceeded before it
	GiveUp []*Job[T] // abandon it, and answer with Remove
	Lend   []*Job[T] // take another message in its place
	Next   time.Time
}

// NewRetries returns the rules for so many handlers.
func NewRetries[T any](handlers int, maxBackoff time.Duration) *Retries[T] {
	return &Retries[T]{handlers: handlers, maxBackoff: maxBackoff}
}

// Add tells of a new job.
func (r *Retries[T]) Add(j *Job[T]) { r.untried = append(r.untried, j) }

// Remove tells that a job has ended, in whatever way.
func (r *Retries[T]) Remove(j *Job[T]) {
	if j.state == running {
		r.running--
	}
	r.untried, r.held = without(r.untried, j), without(r.held, j)
}

// NoteSucceeded tells that a job's try has succeeded, and reports whether that ends an outage.
func (r *Retries[T]) NoteSucceeded(now time.Time, j *Job[T]) (outageEnds bool) {
	r.latestSuccess = max(r.latestSuccess, j.try)
	if j.try <= r.failureRun.since { // it may have done its work before the trouble began
		return false
	}
	outageEnds = r.failureRun.reported
	r.failureRun, r.backoff = failureRun{}, pace.Backoff{}
	r.nextTry = now.Add(min(firstRetry, r.maxBackoff))
	return outageEnds
}

// NoteFailed tells that a job's try has failed, and reports whether that begins an outage.
func (r *Retries[T]) NoteFailed(now time.Time, j *Job[T]) (outageBegins bool) {
	r.judge(j)
	r.Remove(j)
	j.state, r.held = waiting, append(r.held, j)
	switch {
	case j.bad:
	case r.failureRun.began.IsZero():
		r.failureRun = failureRun{began: now, since: r.tries}
		r.pause(now)
	case !r.failureRun.reported && now.Sub(r.failureRun.began) >= outageAfter:
		r.failureRun.reported = true
		return true
	}
	return false
}

// judge works out what a failure says about the job's message.
func (r *Retries[T]) judge(j *Job[T]) {
	id := messageID{j.Side, j.Sequence}
	switch firstFailure := !slices.Contains(r.held, j); {
	case firstFailure:
		j.since, j.bad = r.tries, slices.Contains(r.bad, id)
	case j.retest:
		j.since, j.failedRetests = r.tries, j.failedRetests+1
		if j.failedRetests == retestsToBeBad {
			j.bad, r.bad = true, append(r.bad, id)
			r.bad = r.bad[max(len(r.bad)-maxRemembered, 0):]
		}
	}
}

// pause has no jitter, as a replica's one try in MaxBackoff is no load to spread.
func (r *Retries[T]) pause(now time.Time) {
	r.nextTry = now.Add(r.backoff.Next(firstRetry, r.maxBackoff, pace.NoJitter))
}

// Plan decides what is to be done now.
func (r *Retries[T]) Plan(now time.Time) (plan RetryPlan[T]) {
	var next alarm
	plan.GiveUp = r.giveUp(now, &next)
	plan.Lend = r.lend(now)
	for r.running < r.handlers {
		j := r.takeNext(now, &next)
		if j == nil {
			break
		}
		r.tries, r.running = r.tries+1, r.running+1
		j.state, j.try, j.retest = running, r.tries, r.othersSucceed(j)
		plan.Try = append(plan.Try, j)
	}
	plan.Next = next.at
	return plan
}

// othersSucceed reports whether a try has succeeded that began after the job's first failure, or its latest failed retest.
func (r *Retries[T]) othersSucceed(j *Job[T]) bool { return r.latestSuccess > j.since }

func (r *Retries[T]) giveUp(now time.Time, next *alarm) (jobs []*Job[T]) {
	mayBeOutage := slices.ContainsFunc(r.held, func(j *Job[T]) bool { return !j.bad })
	for _, j := range r.held {
		if j.state != waiting {
			continue
		}
		next.wakeAt(now, j.GiveUpAt)
		ownFault := j.bad && (!mayBeOutage || r.othersSucceed(j))
		if ownFault || !now.Before(j.GiveUpAt) {
			j.state, jobs = givenUp, append(jobs, j)
		}
	}
	return jobs
}

// takeNext returns the job that gets a free handler, or nil. A new message waits for no pause, or a
// bad one would hold it up. Their number is bounded by what is lent.
func (r *Retries[T]) takeNext(now time.Time, next *alarm) *Job[T] {
	mayTry := func(j *Job[T]) bool { return j.state == waiting && !j.bad }
	if i := slices.IndexFunc(r.held, func(j *Job[T]) bool { return mayTry(j) && r.othersSucceed(j) }); i >= 0 {
		return r.held[i]
	}
	if len(r.untried) > 0 {
		j := r.untried[0]
		r.untried = slices.Delete(r.untried, 0, 1)
		if r.failureRun.long(now) {
			r.nextTry = now.Add(r.backoff.Last())
		}
		return j
	}
	i := slices.IndexFunc(r.held, mayTry)
	if i < 0 {
		return nil
	}
	if now.Before(r.nextTry) {
		next.wakeAt(now, r.nextTry)
		return nil
	}
	r.pause(now)
	return r.held[i]
}

// lend leaves suspect jobs out of the count. They would otherwise fill it, and keep out the messages
// whose success is awaited.
func (r *Retries[T]) lend(now time.Time) (jobs []*Job[T]) {
	lent, keeping := 0, 0
	for _, j := range r.held {
		if !j.lent {
			keeping++
		} else if !j.suspect() {
			lent++
		}
	}
	for _, j := range r.held {
		if j.lent || j.state != waiting {
			continue
		}
		noneAskedFor := keeping >= r.handlers && len(r.untried) == 0
		tryIsDue := r.running < r.handlers && !now.Before(r.nextTry)
		mayBeBadRun := r.failureRun.long(now) && lent < maxLent
		switch {
		case j.suspect():
		case lent < lentAtOnce:
			lent++
		case mayBeBadRun && noneAskedFor && tryIsDue:
			lent, r.nextTry = lent+1, now.Add(min(arrivalWait, r.maxBackoff))
		default:
			continue
		}
		j.lent, keeping, jobs = true, keeping-1, append(jobs, j)
	}
	return jobs
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}
