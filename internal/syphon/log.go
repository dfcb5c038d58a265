package syphon

import (
	"log/slog"

	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

// lines are what is logged at each change, and what its subject is.
var lines = map[syphonplan.Change]struct {
	level         slog.Level
	text, subject string
}{
	syphonplan.QueueFailed:    {slog.LevelWarn, "the syphon cannot read a backlog queue", "queue"},
	syphonplan.QueueRecovered: {slog.LevelInfo, "the syphon reads a backlog queue again", "queue"},
	syphonplan.EntityDown:     {slog.LevelInfo, "the syphon waits for an entity", "entity"},
	syphonplan.EntityDenied:   {slog.LevelWarn, "the primary refuses the syphon", "entity"},
	syphonplan.MessagesFail:   {slog.LevelWarn, "a parked message fails by itself, and will be tried again", "entity"},
	syphonplan.SlowedDown:     {slog.LevelInfo, "the primary throttles the syphon, which slows down", "entity"},
	syphonplan.LeaseTaken:     {slog.LevelInfo, "this syphon has the lease, and does the work", ""},
	syphonplan.LeaseAwaited:   {slog.LevelInfo, "another syphon has the lease; this one waits", ""},
	syphonplan.LeaseYielded:   {slog.LevelInfo, "this syphon is blocked, and passes the lease to another", ""},
	syphonplan.LeaseLacking:   {slog.LevelWarn, "the syphon works without a lease, so several would each drain at the full rate, and out of order", ""},
}

// remedies follow a change's line, unless a firewall is the cause, which none of them would mend.
var remedies = map[syphonplan.Change]string{
	syphonplan.EntityDenied: "check its key or identity, which needs the Send right (the role Azure Service Bus Data Sender) on the entity",
	syphonplan.LeaseLacking: "it needs the queue that `pairedns provision` creates, the Listen right on it, and a secondary above Basic",
}

func (s *Syphon) log(a syphonplan.Log) {
	line := lines[a.Change]
	if remedy := remedies[a.Change]; remedy != "" && !failure.Firewalled(a.Cause) {
		line.text += "; " + remedy
	}
	subject := slog.String(line.subject, a.Subject)
	if line.subject == "" {
		subject = slog.String("queue", s.lease.queue)
	}
	attributes := []slog.Attr{subject}
	if a.Cause != nil {
		attributes = append(attributes, slog.Any("cause", a.Cause))
	}
	s.Log.LogAttrs(s.ctx, line.level, line.text, attributes...)
}
