package pairedns

import (
	"context"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/format/names"
)

// BacklogQueueCount tells how many backlog queues have been found or created. It grows after
// pairing if the secondary was down then.
func (s *Sender) BacklogQueueCount() int { return s.backlog.Ready() }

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

func (s *Sender) backlogStatus() (all []BacklogQueueStatus) {
	for _, q := range s.backlog.Rotation.Review() {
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
		all = append(all, queue)
	}
	return all
}

func (s *Sender) newBacklog() *backlog.Set {
	options, secondary := &s.options, s.options.Secondary
	return backlog.NewSet(backlog.Config{
		Names:            names.Backlog(s.primary.ns.Name, options.BacklogQueueCount),
		Secondary:        &secondary.ns,
		Provisioner:      provision.New(secondary.newAdmin(), options.Logger),
		SkipProvisioning: options.SkipProvisioning,
		Timeout:          options.AttemptTimeout,
		Log:              options.Logger,
	}, s.reporter.rotationChanged)
}
