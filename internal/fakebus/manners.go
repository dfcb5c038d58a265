package fakebus

import "time"

// Manners are ways in which the service has been seen to behave, or might where
// its behaviour is unknown. The zero value is the best behaviour.
type Manners struct {
	// IgnoreDrains never answers a drain.
	IgnoreDrains bool
	// StallReceivers keeps receivers' links up, old and new, but delivers nothing on them.
	StallReceivers bool
	// ThrottleSettlements answers dispositions and update-disposition with
	// server-busy, and leaves the messages locked. Renewals still work.
	ThrottleSettlements bool
	// BadTokenFailsAll applies nothing of a request to settle or renew that
	// holds a lost lock. Otherwise it fails too, but the good tokens are applied.
	BadTokenFailsAll bool
	// SessionsOutliveLinks leaves a session locked after DetachLinks, until its
	// lock runs out, as it always is after a lost connection.
	SessionsOutliveLinks bool
	// UpperCaseSessionIDs names an accepted session in capitals, however it was spelled.
	UpperCaseSessionIDs bool
	// WrongSessionIDs names an accepted session by an ID that is not its own.
	WrongSessionIDs bool
	// ManagementOutlivesToken leaves the links to $management up when their token
	// runs out, and answers their requests with 401. The entity's token is no help.
	ManagementOutlivesToken bool

	// MaskedKeys shows an entity's authorization rules with empty keys, as to an identity that may
	// not list keys. An update stores whatever keys it is given.
	MaskedKeys bool
	// StaleCounts makes the admin API count only an entity's dead letters, as
	// though its other messages had come since the counts were taken.
	StaleCounts bool
	// StuckPeeks starts every peek at the first message.
	StuckPeeks bool
	// PartialPeeks makes peeks at a partitioned entity miss the messages with
	// even sequence numbers.
	PartialPeeks bool
	// PeekLag hides a message from peeks until it has been enqueued for so long.
	// Receivers get it at once, and a scheduled message shows at once.
	PeekLag time.Duration
	// EmptyPeeks is how many of the next peeks that would show messages come back
	// empty. Each later one does so with the chance EmptyPeekRate.
	EmptyPeeks    int
	EmptyPeekRate float64
	// NotFoundPeeks is how many of the next peeks get 404 amqp:not-found, as though
	// the entity were gone. Each later one does so with the chance NotFoundPeekRate.
	NotFoundPeeks    int
	NotFoundPeekRate float64
	// PeekSeed decides which peeks those chances hit.
	PeekSeed uint64
	// EmptyPeekGives404 answers a peek that shows nothing, such as one past the end,
	// with 404 com.microsoft:message-not-found in place of 204.
	EmptyPeekGives404 bool
	// RecallWithoutToken locks a recalled message but does not tell the token.
	RecallWithoutToken bool
	// RecallGives500 answers for a message that cannot be recalled with status
	// 500 in place of 404. The condition is com.microsoft:message-not-found in both.
	RecallGives500 bool

	// EnvelopeApplies gives a batch's messages the TimeToLive and the scheduled
	// time of its envelope, where that has them.
	EnvelopeApplies bool
	// StampEverything gives even a plain message a TimeToLive, an expiry and a
	// creation time, a state and an enqueue sequence number.
	StampEverything bool
}

// SetManners replaces the namespace's manners.
func (ns *Namespace) SetManners(m Manners) {
	ns.lock()
	defer ns.unlock()
	ns.manners = m
	for _, e := range ns.entities {
		e.markForDispatch()
	}
}
