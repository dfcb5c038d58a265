package syphon

import (
	"errors"
	"fmt"
	"time"

	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
	"github.com/pairedns/pairedns/internal/format/message"
	"github.com/pairedns/pairedns/internal/format/names"
	"github.com/pairedns/pairedns/internal/syphon/syphonplan"
)

func (s *Syphon) label(encoded []byte) syphonplan.Label {
	l := syphonplan.Label{Label: alias.ReadLabel(encoded), Bytes: int64(len(encoded))}
	if names.Check(l.Path) == nil && (s.Allowed == nil || s.Allowed[names.Key(l.Path)]) {
		l.Entity = l.Path
	}
	return l
}

// unpack restores what was delivered, or finds that it can never go home.
func (s *Syphon) unpack(deliveries []reader.Delivery) []*syphonplan.Message {
	messages := make([]*syphonplan.Message, len(deliveries))
	for i, d := range deliveries {
		m := &syphonplan.Message{Label: s.label(d.Encoded), Lock: d.Lock}
		m.Reason, m.Cause = restoreOrReject(m, d.Encoded)
		messages[i] = m
	}
	return messages
}

// restoreOrReject fills m in with what [alias.Restore] makes of it, or returns why it is to be dead-lettered.
func restoreOrReject(m *syphonplan.Message, encoded []byte) (reason string, err error) {
	body, err := message.Decode(encoded)
	if err != nil {
		return syphonplan.ReasonMalformed, fmt.Errorf("the message cannot be decoded: %w", err)
	}
	path, err := alias.Restore(body)
	switch {
	case errors.Is(err, alias.ErrNoPath):
		return syphonplan.ReasonNoDestination, err
	case errors.Is(err, alias.ErrBadPath):
		return syphonplan.ReasonInvalidDestination, err
	case err != nil:
		return syphonplan.ReasonMalformed, err
	case m.Entity == "":
		return syphonplan.ReasonNotAllowed, fmt.Errorf("%s is not among the syphon's AllowedEntities", path)
	}
	m.Size, err = message.Measure(body)
	if err != nil {
		return syphonplan.ReasonMalformed, err
	}
	m.Body, m.Session = body, body.Properties.GroupID != nil
	m.Due, _ = body.MessageAnnotations[message.ScheduledTime].(time.Time)
	if body.Header != nil {
		m.TTL = body.Header.TTL
	}
	return "", nil
}
