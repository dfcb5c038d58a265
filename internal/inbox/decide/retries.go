package decide

import (
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/pace"
)

const (
	// firstRetry is long enough for another message to come, and short enough to hide a hiccup.
	firstRetry = 100 * time.Millisecond
	// maxLent is how many messages are taken beyond the handlers, to see whether others fail too. So
	// more than that many bad messages in a row look like an outage, which is rare even if one in
	// five is bad. And an outage keeps only so many more locks.
	maxLent = 8
	// strikesToBeBad is two, since one is what every held message gets when a dependency comes back
	// for a moment and fails again.
	strikesToBeBad = 2
	// maxRemembered bounds the bad messages that are known again. Each is dead-lettered within moments.
	maxRemembered = 1024
	// outageAfter is how long nothing but failures must go on to be worth a report.
	outageAfter = time.Second
)

// A Job is one delivery of a message, from when it is handed to the handlers until they are done with it.
type Job[T any] struct {
	Item     T
	Side     int
	Sequence int64
	GiveUpAt time.Time // it is not held past that

	state   jobState
	try     int  // the number of its latest try, among those of all jobs
	since   int  // a success says something about it if that try has a higher number
	retest  bool // its latest try began after such a success
	strikes int  // how many retests have failed
	bad     bool
	lent    bool // another message has been taken in its place
}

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
// succeeds, the held messages are tried one by one, with a growing pause. A try that began after a
// message's failure, and succeeded, has that message tried again at once. If it still fails, that is
// a strike. A bad message is abandoned at each delivery, so that the service dead-letters it, but not
// while others may be failing for an outage.
//
// Invariants:
//   - No more than handlers jobs are running.
//   - A job is in untried before its first try, and in held from its first failure on.
//   - Of the held jobs that are not bad, at most maxLent have lent their handlers.
type Retries[T any] struct {
	handlers   int
	maxBackoff time.Duration

	running int
	untried []*Job[T] // oldest first
	held    []*Job[T] // by their latest failure, oldest first
	bad     []messageID

	tries         int // how many have begun
	latestSuccess int // the highest number of a try that succeeded

	backoff pace.Backoff
	nextTry time.Time // of a held job, with no success to go by
	streak  streak
}

type messageID struct {
	side     int
	sequence int64
}

// A streak is failures with no success after them. It is zero while there is none.
type streak struct {
	began    time.Time
	since    int // a success ends it if that try has a higher number
	reported bool
}

// A RetryPlan is what to do, and when to ask again if nothing happens first.
type RetryPlan[T any] struct {
	Try    []*Job[T] // answer with Failed, or with Remove and perhaps Succeeded before it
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

// Succeeded tells that a job's try has, and reports whether that ends an outage.
func (r *Retries[T]) Succeeded(now time.Time, j *Job[T]) (outageEnds bool) {
	r.latestSuccess = max(r.latestSuccess, j.try)
	if j.try <= r.streak.since { // it may have done its work before the trouble began
		return false
	}
	outageEnds = r.streak.reported
	r.streak, r.backoff = streak{}, pace.Backoff{}
	r.nextTry = now.Add(min(firstRetry, r.maxBackoff))
	return outageEnds
}

// Failed tells that a job's try has, and reports whether that begins an outage.
func (r *Retries[T]) Failed(now time.Time, j *Job[T]) (outageBegins bool) {
	r.judge(j)
	r.Remove(j)
	j.state, r.held = waiting, append(r.held, j)
	switch {
	case j.bad:
	case r.streak.began.IsZero():
		r.streak = streak{began: now, since: r.tries}
		r.pause(now)
	case !r.streak.reported && now.Sub(r.streak.began) >= outageAfter:
		r.streak.reported = true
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
		j.since, j.strikes = r.tries, j.strikes+1
		if j.strikes == strikesToBeBad {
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
	for r.running < r.handlers {
		j := r.takeNext(now, &next)
		if j == nil {
			break
		}
		r.tries, r.running = r.tries+1, r.running+1
		j.state, j.try, j.retest = running, r.tries, r.othersSucceed(j)
		plan.Try = append(plan.Try, j)
	}
	plan.Lend = r.lend()
	plan.Next = next.at
	return plan
}

// othersSucceed reports whether a try has succeeded that began after the job's first failure, or its latest strike.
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

// lend leaves bad jobs out of the count. They would otherwise fill it, and keep out the messages
// whose success is awaited.
func (r *Retries[T]) lend() (jobs []*Job[T]) {
	room := maxLent
	for _, j := range r.held {
		if j.lent && !j.bad {
			room--
		}
	}
	for _, j := range r.held {
		if j.lent || j.state != waiting {
			continue
		}
		if !j.bad {
			room--
		}
		if j.bad || room >= 0 {
			j.lent, jobs = true, append(jobs, j)
		}
	}
	return jobs
}

func without[T comparable](list []T, item T) []T {
	return slices.DeleteFunc(list, func(other T) bool { return other == item })
}
