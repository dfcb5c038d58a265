// Package pairedns keeps a service sending while Azure Service Bus is down.
//
// It pairs your usual namespace, the primary, with a secondary. When a queue or topic (an entity) on
// the primary stops taking messages, they are parked in backlog queues on the secondary. A ping finds
// out when the entity is back, and a background task, the syphon, then moves the parked messages to
// it. Consumers read the primary as before.
//
// # Sending
//
// Make a [Factory] for each namespace, and pair them with [PairNamespace]. Send with [Sender.Send],
// or use an [EntitySender] in place of an *azservicebus.Sender. At least one process must set
// [SendAvailabilityOptions.EnableSyphon], or parked messages stay where they are. [Sender.Check]
// tells you before an outage whether parking would work.
//
// Three options go further:
//
//   - [SendAvailabilityOptions.StandbyEntities] sends to a copy of the entity on the secondary
//     instead of parking, so that consumers keep working.
//   - [SendAvailabilityOptions.OrderedEntities] keeps each session in order. Without it, new
//     messages overtake parked ones.
//   - [SendAvailabilityOptions.Spool] keeps messages on disk when neither namespace can be reached.
//
// # Receiving
//
// A [Receiver] reads an entity on both namespaces. [Receiver.Process] calls a handler for each
// message, renews its lock and settles it. [Receiver.ProcessSessions] does the same for an entity
// that requires sessions. An entity without a standby can also be read with the plain SDK, if the
// consumer skips the messages for which [IsPing] is true.
//
// # Guarantees
//
// Delivery is at least once, so consumers must tolerate a duplicate. The module's docs/guarantees.md
// says what is promised for a send that returns nil, and what each fault leads to.
//
// Everything in this package is safe for concurrent use.
package pairedns
