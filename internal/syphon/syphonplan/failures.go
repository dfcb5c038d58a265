package syphonplan

import (
	"maps"
	"time"
)

const (
	// proofTime is how long a message must go on failing after its entity has been seen to take
	// something else, before the fault is taken to be the message's.
	proofTime = 30 * time.Second
	// refusalGrace is how long a refusal must last to be believed without that.
	refusalGrace = 10 * time.Minute
	// maxFailures bounds a lane's memory of them. With more, it waits as a whole.
	maxFailures = 10_000
)

// A subject is what a failure blocks: all the messages of a key, to keep their order, or else
// the one message.
type subject struct {
	key      string
	sequence int64
}

func subjectOf(l *Label) subject {
	if l.Key != "" {
		return subject{key: l.Key}
	}
	return subject{sequence: l.Sequence}
}

// A record is the evidence against the oldest message of a subject.
type record struct {
	since    time.Time // the subject has failed at every try from then
	sequence int64
	refused  bool      // it was refused, as against met an error or a timeout
	sameFrom time.Time // this message has failed in this way from then
	// witnessed is the first of its failures in a row at which the entity had taken something else.
	witnessed time.Time
	blocking  bool // it has failed in this pass
}

// failures are a lane's messages that have failed when sent alone.
type failures struct {
	by       map[subject]*record
	blocking int
}

func (f *failures) knows(l *Label) bool { return len(f.by) > 0 && f.by[subjectOf(l)] != nil }

// blocks reports whether a message must wait for the next pass.
func (f *failures) blocks(l *Label) bool {
	if f.blocking == 0 {
		return false
	}
	r := f.by[subjectOf(l)]
	return r != nil && r.blocking
}

func (f *failures) allBlocking() bool { return f.blocking > 0 && f.blocking == len(f.by) }

func (f *failures) full() bool { return len(f.by) >= maxFailures }

// note records a failure, and reports whether it is news: another message, or another way to fail.
func (f *failures) note(now time.Time, l *Label, refused bool) (r *record, news bool) {
	if f.by == nil {
		f.by = map[subject]*record{}
	}
	r = f.by[subjectOf(l)]
	news = r == nil || r.sequence != l.Sequence || r.refused != refused
	if r == nil {
		r = &record{since: now}
		f.by[subjectOf(l)] = r
	}
	if news {
		*r = record{since: r.since, sequence: l.Sequence, refused: refused, sameFrom: now, blocking: r.blocking}
	}
	return r, news
}

// verdict returns the reason to dead-letter a message that has just failed, if there is proof.
func (r *record) verdict(now time.Time, othersPass bool, giveUpAfter time.Duration) (reason string) {
	if !othersPass {
		r.witnessed = time.Time{}
	} else if r.witnessed.IsZero() {
		r.witnessed = now
	}
	alone := othersPass && now.Sub(r.witnessed) >= min(proofTime, giveUpAfter)
	switch {
	case r.refused && (alone || now.Sub(r.sameFrom) >= refusalGrace):
		return ReasonRefused
	case alone && now.Sub(r.since) >= giveUpAfter:
		return ReasonKeepsFailing
	}
	return ""
}

func (f *failures) block(r *record) {
	if !r.blocking {
		r.blocking = true
		f.blocking++
	}
}

// clear forgets a subject, and reports whether it was known.
func (f *failures) clear(l *Label) bool {
	if !f.knows(l) {
		return false
	}
	if f.blocks(l) {
		f.blocking--
	}
	delete(f.by, subjectOf(l))
	return true
}

// prune forgets the subjects that a whole pass did not meet: someone else has taken them.
func (f *failures) prune() {
	maps.DeleteFunc(f.by, func(_ subject, r *record) bool { return !r.blocking })
}

// newPass lets each subject be tried again.
func (f *failures) newPass() {
	for _, r := range f.by {
		r.blocking = false
	}
	f.blocking = 0
}
