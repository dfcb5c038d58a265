// Package pairedns keeps a service sending while Azure Service Bus is down.
//
// When a queue or topic on the primary namespace stops taking messages, sends are parked in
// backlog queues on a secondary namespace. A ping finds out when the entity is back, and the
// syphon carries the parked messages home. Their receivers read the primary, with the plain SDK.
//
// An entity in [SendAvailabilityOptions.StandbyEntities] also exists on the secondary. Its messages
// go there unchanged instead of being parked, so a [Receiver], which reads both namespaces, keeps
// working.
//
// Make a [Factory] for each namespace, pair them with [PairNamespace], and send with
// [Sender.Send], or through an [EntitySender] in place of an *azservicebus.Sender. At least one
// process must set [SendAvailabilityOptions.EnableSyphon]. [Sender.Check] tells before an outage
// whether parking would work.
//
// # The promise
//
// A send that returns nil reaches its entity, or that entity's standby, at least once and
// unchanged, or lies in a backlog queue's dead-letter queue with a reason. Order is kept across a
// failover only for [SendAvailabilityOptions.OrderedEntities]. A message can reach both an entity and
// its standby, and duplicate detection does not span them. A send that returns an error after a
// timeout may still arrive.
//
// Everything here is safe for concurrent use.
package pairedns
