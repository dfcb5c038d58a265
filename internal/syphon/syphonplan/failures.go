package syphonplan

import (
	"maps"
	"time"
)

const (
	// proofTime is how long a message must go on failing after its entity has been seen to take
	// something else, before the fault is taken to be the message's. It has room for five tries, so that
	// an entity which fails on and off does not cost a good message. The rest of its key waits as long.
	proofTime = 30 * time.Second
	// refusalGrace is how long a refusal must last to be believed without that. It trades good messages
	// dead-lettered while the service refuses everything, against how long a bad one blocks its key.
	refusalGrace = 10 * time.Minute
	// maxFailures bounds a pipeline's memory of them, to a megabyte or two. With more, it waits as a whole.
	maxFailures = 10_000
)

// A scope is what a failure blocks: all the messages of a key, to keep their order, or else
// the one message.
type scope struct {
	key      string
	sequence int64
}

func scopeOf(l *Label) scope {
	if l.Key != "" {
		return scope{key: l.Key}
	}
	return scope{sequence: l.Sequence}
}

// A failureRecord is the evidence against the oldest message of a scope.
type failureRecord struct {
	since    time.Time // the scope has failed at every try from then
	sequence int64
	refused  bool      // it was refused, as against met an error or a timeout
	sameFrom time.Time // this message has failed in this way from then
	// othersPassedAt is the first of its failures in a row at which the entity had taken something else.
	othersPassedAt time.Time
	blocking       bool // it has failed in this pass
}

// failures are a pipeline's messages that have failed when sent alone. blocking is always the number of
// records in by that are blocking.
type failures struct {
	by       map[scope]*failureRecord
	blocking int
}

func (f *failures) knows(l *Label) bool { return len(f.by) > 0 && f.by[scopeOf(l)] != nil }

// blocks reports whether a message must wait for the next pass.
func (f *failures) blocks(l *Label) bool {
	if f.blocking == 0 {
		return false
	}
	r := f.by[scopeOf(l)]
	return r != nil && r.blocking
}

func (f *failures) allBlocking() bool { return f.blocking > 0 && f.blocking == len(f.by) }

func (f *failures) full() bool { return len(f.by) >= maxFailures }

// note records a failure, and reports whether it is news: another message, or another way to fail.
func (f *failures) note(now time.Time, l *Label, refused bool) (r *failureRecord, news bool) {
	if f.by == nil {
		f.by = map[scope]*failureRecord{}
	}
	r = f.by[scopeOf(l)]
	news = r == nil || r.sequence != l.Sequence || r.refused != refused
	if r == nil {
		r = &failureRecord{since: now}
		f.by[scopeOf(l)] = r
	}
	if news {
		*r = failureRecord{since: r.since, sequence: l.Sequence, refused: refused, sameFrom: now, blocking: r.blocking}
	}
	return r, news
}

// noteOthers takes whether the entity has accepted something else since the message began to fail.
func (r *failureRecord) noteOthers(now time.Time, othersPass bool) {
	if !othersPass {
		r.othersPassedAt = time.Time{}
	} else if r.othersPassedAt.IsZero() {
		r.othersPassedAt = now
	}
}

// deadLetterReason returns the reason to dead-letter a message that has just failed, or "" without proof.
func (r *failureRecord) deadLetterReason(now time.Time, giveUpAfter time.Duration) string {
	failsAlone := !r.othersPassedAt.IsZero() && now.Sub(r.othersPassedAt) >= min(proofTime, giveUpAfter)
	switch {
	case r.refused && (failsAlone || now.Sub(r.sameFrom) >= refusalGrace):
		return ReasonRefused
	case failsAlone && now.Sub(r.since) >= giveUpAfter:
		return ReasonKeepsFailing
	}
	return ""
}

func (f *failures) block(r *failureRecord) {
	if !r.blocking {
		r.blocking = true
		f.blocking++
	}
}

// clear forgets a scope, and reports whether it was known.
func (f *failures) clear(l *Label) bool {
	if !f.knows(l) {
		return false
	}
	if f.blocks(l) {
		f.blocking--
	}
	delete(f.by, scopeOf(l))
	return true
}

// prune forgets the scopes that a whole pass did not meet: someone else has taken them.
func (f *failures) prune() {
	maps.DeleteFunc(f.by, func(_ scope, r *failureRecord) bool { return !r.blocking })
}

// newPass lets each scope be tried again.
func (f *failures) newPass() {
	for _, r := range f.by {
		r.blocking = false
	}
	f.blocking = 0
}
