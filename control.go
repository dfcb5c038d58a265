package pairedns

import "github.com/pairedns/pairedns/internal/failover"

// FailOver fails an entity over until [Sender.FailBack], for maintenance or a drill. Meanwhile this
// process neither pings it nor syphons to it; other processes are not affected.
func (s *Sender) FailOver(queueOrTopic string) error {
	return s.control(queueOrTopic, func(e *failover.Entity) { e.Hold(errManual) })
}

// FailBack sends an entity's messages to the primary again, whatever failed it over. If it is
// still down it fails over anew.
func (s *Sender) FailBack(queueOrTopic string) error {
	return s.control(queueOrTopic, (*failover.Entity).Release)
}

func (s *Sender) control(queueOrTopic string, change func(*failover.Entity)) error {
	path, err := s.entityPath(queueOrTopic)
	if err != nil {
		return err
	}
	return s.with(path, func(e *failover.Entity) error {
		change(e)
		return nil
	})
}
