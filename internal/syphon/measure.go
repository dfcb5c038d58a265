package syphon

import (
	"time"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

const (
	// firstMeasurement is how soon a syphon measures after it starts, or takes the lease. That leaves time
	// to find out who has it, and is short beside the minute for which a blocked syphon keeps it.
	firstMeasurement = 5 * time.Second
	// The time between measurements while messages may be parked, which suits alerts, and while
	// nothing says so, which is that of an idle queue's receive calls.
	measureBusy, measureIdle = time.Minute, syphonplan.ReceiveWait
)

// Status is a syphon's account of itself and of the backlog.
type Status struct {
	syphonplan.Status
	Backlog Summary
}

// Status returns a snapshot.
func (s *Syphon) Status() Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := Status{Status: s.machine.Status(time.Now())}
	if s.ended {
		status.Held, status.HeldBytes = 0, 0
	} else if !status.Waiting {
		status.Backlog = s.summary
	}
	return status
}

// keepMeasuring measures the backlog while this syphon works, until it ends. After a failure the
// last summary stands, and its time shows that it is old.
func (s *Syphon) keepMeasuring() {
	var settled uint64 // messages, at the last measurement
	for wait := firstMeasurement; failure.Wait(s.ctx, wait); {
		wait = measureBusy
		status := s.Status()
		last, nowSettled := status.Backlog, status.Delivered+status.DeadLettered
		mayHoldSome := last.Parked > 0 || status.Held > 0 || status.Blocked != nil
		switch {
		case status.Waiting:
			s.setSummary(Summary{})
			wait = firstMeasurement
		case mayHoldSome || nowSettled != settled || time.Since(last.MeasuredAt) >= measureIdle:
			summary, err := s.Backlog.measure(s.ctx, s.Provisioner, last)
			if err != nil {
				s.Log.Debug("the syphon could not measure the backlog", "cause", err)
				continue
			}
			if summary.Stranded > 0 && last.Stranded == 0 {
				s.Log.Warn("backlog queues past BacklogQueueCount hold messages, which this syphon does not read; "+
					"run a syphon with a higher count until `pairedns status` shows none", "count", s.Backlog.Count)
			}
			settled = nowSettled
			s.setSummary(summary)
		}
	}
}

func (s *Syphon) setSummary(summary Summary) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.summary = summary
}
