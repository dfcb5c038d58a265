package syphonplan

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/pace"
)

// maxKeysAtOnce bounds the sends under way to a destination whose batches have one key each. More
// keys at once drain it sooner. This is half of maxCalls, so that it leaves room for other destinations.
const maxKeysAtOnce = maxCalls / 2

var errExpired = errors.New("too little of its TimeToLive was left after its time in the backlog")

// send shares the primary's pace among the pipelines, one after another.
func (m *Machine) send() {
	for _, pl := range m.pipelines {
		m.endPauseIfRefilled(pl)
		m.lineUp(pl)
	}
	for len(m.toSend) > 0 && m.calls < maxCalls && m.passed(m.sends.ReadyAt()) {
		pl := m.toSend[0]
		pl.inLine, m.toSend = false, m.toSend[1:]
		if len(pl.inHand) == 0 { // so it may have been dropped
			continue
		}
		m.activate(pl.to)
		if m.canSend(pl) && m.sendNext(pl) {
			m.lineUp(pl)
		}
	}
}

func (m *Machine) lineUp(pl *pipeline) {
	if !pl.inLine && m.canSend(pl) {
		pl.inLine, m.toSend = true, append(m.toSend, pl)
	}
}

// canSend keeps order: a pipeline has one send under way, or else one for each key.
func (m *Machine) canSend(pl *pipeline) bool {
	d, q := pl.to, pl.from
	switch {
	case len(pl.inHand) == 0, pl.inHand[0].Sequence >= m.sendableTo(pl), d.handling != sendNow, !m.passed(pl.pause.until):
		return false
	case !q.connected(), q.unconfirmed: // a lock may have been lost
		return false
	case pl.unsorted && q.layout <= beingAsked: // some may yet have to be deferred
		return false
	case d.calls > 0 && m.Health(d.name).FailedOver: // it is given one trial at a time
		return false
	}
	allKeyed := d.batching.grouping(m.now) != anyKeys && pl.sends == len(pl.sendingKeys)
	return pl.sends == 0 || allKeyed && d.calls < maxKeysAtOnce
}

func (m *Machine) sendNext(pl *pipeline) (sent bool) {
	if m.DeductTime {
		m.dropExpired(pl)
	}
	d, rule := pl.to, pl.to.batching.grouping(m.now)
	fits, _ := pl.from.lockRoom()
	// Half of what fits, so that the next batch can come while this one goes.
	batch := pl.take(rule, m.sendableTo(pl), min(m.sends.Available(m.now), max(fits/2, 1)))
	if len(batch) == 0 {
		return false
	}
	send := Send{
		Queue: pl.from.index, Entity: d.name, Messages: batch, EvenIfFailedOver: m.missingTooLong(d), OutOfOrder: m.whyOutOfOrder(pl, batch[len(batch)-1].Sequence),
		at: m.now, keyed: rule != anyKeys, resend: pl.failures.knows(&batch[0].Label),
	}
	if send.keyed {
		pl.sendingKeys[batch[0].Key] = true
	}
	if send.resend {
		pl.resends++
	}
	pl.sends++
	pl.from.sends++
	m.sends.Spend(m.now, float64(len(batch)))
	m.call(d, send)
	return true
}

// dropExpired dead-letters an expired message once the older ones of its key have gone. The sender of
// an ordered entity takes a key to be home when its last message has left the queue.
func (m *Machine) dropExpired(pl *pipeline) {
	ahead, sendableTo := maps.Clone(pl.sendingKeys), m.sendableTo(pl)
	pl.inHand = slices.DeleteFunc(pl.inHand, func(msg *Message) bool {
		msg.deductTime(m.now)
		waits := msg.Key != "" && (ahead[msg.Key] || msg.Sequence >= sendableTo || pl.failures.blocks(&msg.Label))
		if !msg.expired || waits {
			ahead[msg.Key] = true
			return false
		}
		m.deadLetter(msg, ReasonExpired, errExpired)
		return true
	})
}

// take removes the next batch from the hand. A message that is known to fail goes alone.
func (pl *pipeline) take(rule grouping, sendableTo int64, most int) (batch []*Message) {
	var size uint64
	rest := pl.inHand[:0]
	for i, msg := range pl.inHand {
		keyMustWait := pl.sendingKeys[msg.Key] || len(batch) > 0 && msg.Key != batch[0].Key
		if msg.expired || pl.failures.blocks(&msg.Label) || rule != anyKeys && keyMustWait {
			rest = append(rest, msg)
			continue
		}
		size += message.InBatch(msg.Size)
		alone := rule == singly || pl.failures.knows(&msg.Label)
		joins := len(batch) == 0 || !alone && size <= pl.to.limits.Batch && batch[0].canLead(msg)
		if msg.Sequence >= sendableTo || !joins {
			rest = append(rest, pl.inHand[i:]...)
			break
		}
		most = pl.splits[groupOf(msg, rule != anyKeys)].Most(most)
		batch = append(batch, msg)
		if alone || len(batch) == most {
			rest = append(rest, pl.inHand[i+1:]...)
			break
		}
	}
	clear(pl.inHand[len(rest):])
	pl.inHand = rest
	return batch
}

func groupOf(msg *Message, keyed bool) string {
	if keyed {
		return msg.Key
	}
	return ""
}

func (e Sent) apply(m *Machine) {
	pl, tried, group := e.Messages[0].pipeline, e.Messages[:e.Tried], groupOf(e.Messages[0], e.keyed)
	pl.sends--
	pl.from.sends--
	delete(pl.sendingKeys, group)
	if e.resend {
		pl.resends--
	}
	d := m.endCall(e.Entity, e.Err)
	suspect := failure.BadMessage(e.Err) || failure.Ambiguous(e.Err)
	switch kind := failure.KindOf(e.Err); {
	case e.Err == nil:
		d.noteAccepted(m.now.Sub(e.at))
		pl.pause.repeated = false
		d.acceptingSince = cmp.Or(d.acceptingSince, m.now)
		m.sends.NoteRoundTrip(d.roundTrip)
		m.noteLive(d.acceptingSince, tried)
		d.batching.noteAccepted(m.now, tried)
		m.complete(pl, tried)
		pl.widen(group, len(tried))
	case kind == failure.Abandoned:
	case kind == failure.Throttled:
		pl.pause.begin(m.now, failure.Pause(e.Err), e.Messages[0].Key != "")
	case kind == failure.Missing && e.EvenIfFailedOver:
		d.recallLimit = 0
		for _, msg := range tried {
			m.deadLetter(msg, ReasonNotFound, e.Err)
		}
	case suspect:
		m.narrow(pl, tried, group, e.Err)
	default:
		m.markDown(d, e.Err, 1)
	}
	unsent := slices.DeleteFunc(slices.Clone(e.Messages), func(msg *Message) bool {
		return unlocked(msg) || msg.lock.outcome != reader.Outcome{}
	})
	if len(unsent) > 0 {
		pl.inHand, pl.unsorted = append(unsent, pl.inHand...), true
	}
}

func (m *Machine) complete(pl *pipeline, batch []*Message) {
	for _, msg := range batch {
		pl.clear(msg)
		m.decide(msg, reader.Complete)
	}
	m.status.Delivered += uint64(len(batch))
	m.status.LastProgress = m.now
}

// clear lets the rest of a message's key go.
func (pl *pipeline) clear(msg *Message) {
	if pl.failures.clear(&msg.Label) {
		pl.deferred.failuresTo = 0
		pl.nextPass.startOver()
	}
}

// widen lets a group's batches grow again, after one has been accepted.
func (pl *pipeline) widen(group string, sent int) {
	split := pl.splits[group]
	if split.Accepted(sent); split == (pace.Split{}) {
		delete(pl.splits, group)
	} else {
		pl.splits[group] = split
	}
}

// narrow halves a batch that may have failed for one of its messages, until that one is alone.
func (m *Machine) narrow(pl *pipeline, batch []*Message, group string, err error) {
	kind := failure.KindOf(err)
	if kind == failure.Refused {
		pl.to.batching.noteRefused(batch)
	}
	if len(pl.splits) >= maxFailures {
		clear(pl.splits)
	}
	split := pl.splits[group]
	switch {
	case kind == failure.TimedOut: // each further try could take as long
		split.StartSmall()
	case len(batch) == 2: // trying two again soon is how batching learns the entity's rule
		split.StartSmall()
	default:
		split.Refused(len(batch))
	}
	pl.splits[group] = split
	msg := batch[0]
	overLimit := pl.to.limits.Message > 0 && msg.Size > pl.to.limits.Message
	firstMishap := !msg.failed && m.currentRun(pl.to) == 0 && !pl.failures.knows(&msg.Label)
	switch {
	case len(batch) > 1:
	case kind == failure.TooLarge && overLimit: // that is proof enough
		pl.clear(msg)
		m.deadLetter(msg, ReasonRefused, err)
	case !firstMishap: // which gets a second try, which keeps the order
		m.judge(pl, msg, err)
	}
	for _, msg := range batch {
		msg.failed = true
	}
}

// judge weighs the failure of a message that was sent alone. Without proof against it, it waits
// for the next pass, and so does the rest of its key.
func (m *Machine) judge(pl *pipeline, msg *Message, err error) {
	d, f := pl.to, &pl.failures
	if f.full() && !f.knows(&msg.Label) {
		m.markDown(d, err, d.runLimit)
		return
	}
	if len(f.by) == 0 && d.cause == nil {
		m.do(Log{MessagesFail, d.name, err})
	}
	pl.cause = fmt.Errorf("delivering a message to %s: %w", d.name, err)
	m.noteError(pl.cause)
	r, news := f.note(m.now, &msg.Label, failure.BadMessage(err))
	if news {
		d.acceptedAtFailure = m.Health(d.name).Accepted
	}
	othersPass := m.othersPass(d)
	if othersPass && r.othersPassedAt.IsZero() {
		pl.nextPass.startOver() // the proof should rest on several tries
	}
	r.noteOthers(m.now, othersPass)
	if reason := r.deadLetterReason(m.now, m.GiveUpAfter); reason != "" {
		if reason == ReasonRefused || msg.Key == "" { // a key that has failed for so long stays suspect
			pl.clear(msg)
		}
		pl.nextPass.startOver()
		m.deadLetter(msg, reason, err)
		return
	}
	if f.blocking == 0 {
		pl.nextPass.extend(m.now, firstRetry, m.MaxRetry)
	}
	f.block(r)
	if !othersPass {
		m.noteFailedAlone(d, err)
	}
}
