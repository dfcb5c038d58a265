package fakebus

import (
	"encoding/hex"
	"slices"
	"strings"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus/admin"
	"github.com/Azure/go-amqp"

	"github.com/pairedns/pairedns/internal/fakebus/frame"
)

// QueueOptions configure a queue, a topic or a subscription.
type QueueOptions struct {
	RequiresSession    bool
	Partitioned        bool
	DuplicateDetection bool          // over a window of 10 minutes
	LockDuration       time.Duration // defaults to 1 minute
	MaxSizeBytes       int64         // defaults to 1 GB
	MaxDeliveryCount   int           // defaults to 10
	DefaultTTL         time.Duration // defaults to no limit, or 14 days on Basic
	MaxMessageSize     int           // in bytes, whole kilobytes, on Premium; defaults to the namespace's

	DeadLetterExpired    bool
	AutoDeleteOnIdle     time.Duration      // defaults to never
	ForwardTo            string             // an entity's path
	ForwardDeadLettersTo string             // likewise
	Status               admin.EntityStatus // defaults to active
	Filter               string             // a subscription's, in SQL; defaults to all messages
}

// An entityKind is spelt as in the admin API.
type entityKind string

const (
	queueEntity        entityKind = "Queue"
	topicEntity        entityKind = "Topic"
	subscriptionEntity entityKind = "Subscription"
)

// An entity is a queue, a topic or a subscription.
type entity struct {
	ns   *Namespace
	kind entityKind
	path string
	settings
	created, updated time.Time
	counts           *Counts
	lastUsed         time.Time
	alarm            alarm // for AutoDeleteOnIdle

	queue         *queue // a topic keeps only scheduled messages in it
	deadLetters   *queue
	unforwarded   *queue // the transfer dead-letter queue
	topic         *entity
	subscriptions []*entity
	rules         []*rule
	lastSeq       int64
	history       history
}

// CreateQueue creates a queue, in place of any entity with that name.
func (ns *Namespace) CreateQueue(name string, o *QueueOptions) {
	ns.lock()
	defer ns.unlock()
	ns.create(queueEntity, name, ns.settingsFrom(queueEntity, o))
}

// CreateTopic creates a topic, in place of any entity with that name.
func (ns *Namespace) CreateTopic(name string, o *QueueOptions) {
	ns.lock()
	defer ns.unlock()
	ns.create(topicEntity, name, ns.settingsFrom(topicEntity, o))
}

// CreateSubscription creates a subscription, in place of any with that name. It
// creates the topic too, if that is missing.
func (ns *Namespace) CreateSubscription(topic, name string, o *QueueOptions) {
	ns.lock()
	defer ns.unlock()
	t := ns.entities[keyOf(topic)]
	if t == nil || t.kind != topicEntity {
		t = ns.create(topicEntity, topic, ns.settingsFrom(topicEntity, nil))
	}
	t.subscribe(name, ns.settingsFrom(subscriptionEntity, o))
}

// Delete removes an entity with its messages and subscriptions, and detaches
// its links.
func (ns *Namespace) Delete(entity string) {
	ns.lock()
	defer ns.unlock()
	ns.delete(keyOf(entity))
}

func (ns *Namespace) create(kind entityKind, path string, s settings) *entity {
	key := keyOf(path)
	ns.delete(key)
	e := &entity{ns: ns, kind: kind, path: path, created: ns.now, counts: ns.countsOf(key)}
	e.queue, e.deadLetters, e.unforwarded = newQueue(e), newQueue(e), newQueue(e)
	ns.entities[key] = e
	e.configure(s)
	return e
}

func (e *entity) configure(s settings) {
	e.settings, e.updated = s, e.ns.now
	e.touch()
	e.wake()
	e.markForDispatch()
}

func (e *entity) markForDispatch() {
	e.queue.markForDispatch()
	e.deadLetters.markForDispatch()
}

// touch notes a use that keeps the entity from being idle.
func (e *entity) touch() {
	e.lastUsed = e.ns.now
	if e.topic != nil {
		e.topic.touch()
	}
}

// wake deletes an entity that has been idle for too long, messages and all, and
// otherwise sets when to look again.
func (e *entity) wake() {
	if slices.ContainsFunc(e.queue.receivers, func(l *link) bool { return l.credit > 0 }) {
		e.touch()
	}
	switch {
	case e.autoDelete == 0 || e.autoDelete == forever:
	case e.ns.now.Sub(e.lastUsed) >= e.autoDelete:
		e.ns.delete(keyOf(e.path))
	default:
		e.ns.clock.set(&e.alarm, e.lastUsed.Add(e.autoDelete), e)
	}
}

func (e *entity) subscribe(name string, s settings) *entity {
	sub := e.ns.create(subscriptionEntity, e.path+"/Subscriptions/"+name, s)
	sub.topic, sub.rules = e, []*rule{s.firstRule}
	e.subscriptions = append(e.subscriptions, sub)
	return sub
}

func (ns *Namespace) delete(key string) {
	e := ns.entities[key]
	if e == nil {
		return
	}
	for len(e.subscriptions) > 0 {
		ns.delete(keyOf(e.subscriptions[0].path))
	}
	if e.topic != nil {
		e.topic.subscriptions = without(e.topic.subscriptions, e)
	}
	for l := range ns.linksOf(key) {
		l.detach(fail(amqp.ErrCondDetachForced, "The messaging entity '%s' was deleted.", e.path))
	}
	for _, q := range [...]*queue{e.queue, e.deadLetters, e.unforwarded} {
		for m := range q.all.from(0) {
			ns.clock.cancel(&m.alarm)
		}
		for _, g := range q.groups {
			ns.clock.cancel(&g.alarm)
		}
	}
	ns.clock.cancel(&e.alarm)
	delete(ns.entities, key)
}

func without[T comparable](s []T, unwanted T) []T {
	return slices.DeleteFunc(s, func(v T) bool { return v == unwanted })
}

// entitiesOf returns the entities of one kind, sorted by path.
func (ns *Namespace) entitiesOf(kind entityKind) []*entity {
	var found []*entity
	for _, e := range ns.entities {
		if e.kind == kind {
			found = append(found, e)
		}
	}
	slices.SortFunc(found, func(a, b *entity) int { return strings.Compare(a.path, b.path) })
	return found
}

// size returns the bytes that count against the entity's quota.
func (e *entity) size() int64 {
	n := e.queue.bytes + e.deadLetters.bytes + e.unforwarded.bytes
	for _, sub := range e.subscriptions {
		n += sub.size()
	}
	return n
}

// store takes in a message that has passed every check, and returns its
// sequence number.
func (e *entity) store(c *content) int64 {
	e.touch()
	if c.id == nil {
		random := newLockToken()
		c.id = frame.String(hex.EncodeToString(random[:]))
	}
	if !c.scheduledAt.After(e.ns.now) {
		return e.publish(c, e.ns.now)
	}
	seq := e.nextSeq()
	e.queue.add(&message{content: c, seq: seq, enqueued: c.scheduledAt, ttl: min(c.ttl, e.defaultTTL), state: scheduled})
	return seq
}

// publish makes a message active, in the entity or in its subscriptions.
func (e *entity) publish(c *content, at time.Time) int64 {
	seq, ttl := e.nextSeq(), min(c.ttl, e.defaultTTL)
	if e.kind != topicEntity {
		e.queue.add(&message{content: c, seq: seq, enqueued: at, ttl: ttl})
	}
	for _, sub := range e.subscriptions {
		sub.takeCopies(message{content: c, enqueueSeq: seq, enqueued: at, ttl: ttl})
	}
	return seq
}
