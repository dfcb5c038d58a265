package pairedns

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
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

// BacklogQueueStatus tells whether this process parks in one backlog queue. A queue that fails leaves
// the rotation for a while, which means that it is tried only after all the others.
type BacklogQueueStatus struct {
	Name       string
	InRotation bool
	OutSince   time.Time
	Cause      error // why it is out of the rotation
	// Unsound names the queue's settings that could lose a parked message, or keep the syphon from it.
	// Depending on the harm, such a queue is used only when no better one works, or never.
	Unsound error
	// NotExamined tells why the queue's settings have not been read. If the process lacks the right to,
	// it uses the queue all the same. Otherwise it parks nothing there until it has read them.
	NotExamined error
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
	for _, q := range s.backlog.Rotation.Queues() {
		queue := BacklogQueueStatus{Name: q.Name, InRotation: q.In(), OutSince: q.OutSince, Cause: q.Cause}
		if q.Rank >= backlog.Absent {
			queue.Cause = q.Why
		}
		switch q.Rank {
		case backlog.Unexamined, backlog.Unreadable:
			queue.NotExamined = q.Why
		case backlog.Strands, backlog.Loses, backlog.Unfit:
			queue.Unsound = q.Why
		}
		status.BacklogQueues = append(status.BacklogQueues, queue)
	}
	s.checks.mu.Lock()
	status.Check = s.checks.status
	s.checks.mu.Unlock()
	status.Syphon = s.syphonStatus()
	status.Spool = s.spool.status()
	status.DroppedEvents = s.reporter.events.Dropped()
	return status
}

// BacklogDepth is what one backlog queue holds, from all processes.
type BacklogDepth struct {
	Queue       string
	Missing     bool  // the queue does not exist
	Parked      int64 // including those that a syphon has locked or deferred
	DeadLetters int64
}

// BacklogDepths reads each backlog queue's depth from the secondary. It needs the Manage right,
// and costs a management call for each queue. After the secondary is closed it returns [ErrClosed].
func (s *Sender) BacklogDepths(ctx context.Context) ([]BacklogDepth, error) {
	secondary := s.options.Secondary
	if err := secondary.ns.Gate.Enter(); err != nil {
		return nil, err
	}
	defer secondary.ns.Gate.Leave()
	ctx, cancel := secondary.ns.Bind(ctx)
	defer cancel()
	found, err := s.backlog.Provisioner.Depths(ctx, s.backlog.Names)
	if err != nil {
		return nil, fmt.Errorf("pairedns: secondary %s: %w", secondary.ns.Name, err)
	}
	depths := make([]BacklogDepth, len(found))
	for i, depth := range found {
		depths[i] = BacklogDepth(depth)
	}
	return depths, nil
}
