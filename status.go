package pairedns

import (
	"cmp"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/health/failover"
)

// Status is what this process knows of its pair at one moment. In JSON, each error is its text.
type Status struct {
	// Entities are the queues and topics that this process has used recently, sorted by name.
	Entities []EntityStatus
	// Standbys has an entry for each of the StandbyEntities, sorted by name.
	Standbys []StandbyStatus
	// Ordered has an entry for each of the OrderedEntities, in the order of that option.
	Ordered []OrderStatus
	// BacklogQueues has an entry for each backlog queue, whether or not it is in use.
	BacklogQueues []BacklogQueueStatus
	// Check is the answer of the latest check.
	Check CheckStatus
	// Syphon is nil unless the syphon is enabled.
	Syphon *SyphonStatus
	// Spool is nil unless the pair has one.
	Spool *SpoolStatus
	// DroppedEvents counts the events that OnEvent was too slow for.
	DroppedEvents uint64
}

// EntityState tells where an entity's messages go.
type EntityState string

// The states of an entity.
const (
	StateHealthy    EntityState = "healthy"     // sends go to the primary
	StateFailing    EntityState = "failing"     // sends retry on the primary, until FailoverInterval has passed
	StateFailedOver EntityState = "failed-over" // sends skip the primary
)

var states = [...]EntityState{failover.Healthy: StateHealthy, failover.Failing: StateFailing, failover.FailedOver: StateFailedOver}

// EntityStatus is the health of one queue or topic.
type EntityStatus struct {
	Name  string
	State EntityState
	Since time.Time
	// Cause is the latest failure, or nil if there has been a success since. A healthy entity can have
	// one, because throttling and refused credentials do not lead to failover.
	Cause error
	// Manual is set from [Sender.FailOver] until [Sender.FailBack].
	Manual bool
}

// Status returns a snapshot. It does no I/O, and works after Close.
func (s *Sender) Status() Status {
	var status Status
	for _, e := range s.entities.Entities() {
		view := e.View()
		status.Entities = append(status.Entities, EntityStatus{
			Name: e.Name, State: states[view.Phase], Since: view.Since, Cause: view.Cause, Manual: view.Manual,
		})
	}
	slices.SortFunc(status.Entities, func(a, b EntityStatus) int { return cmp.Compare(a.Name, b.Name) })
	status.Standbys = s.standbyStatus()
	status.Ordered = s.orderStatus()
	status.BacklogQueues = s.backlogStatus()
	status.Check = CheckStatus(s.checker.Status())
	status.Syphon = s.syphonStatus()
	status.Spool = s.spool.status()
	status.DroppedEvents = s.reporter.events.Dropped()
	return status
}
