package route

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/pairedns/pairedns/internal/backlog"
	"github.com/pairedns/pairedns/internal/failure"
)

// Package pairedns exports these under the same names, and documents them.
var (
	ErrThrottled          = errors.New("pairedns: the primary is throttling")
	ErrPrimaryUnavailable = errors.New("pairedns: the primary is unavailable")
)

// ErrManual is the cause of a failover by hand.
var ErrManual = errors.New("failed over by hand")

var (
	errFailedOver  = errors.New("failed over")
	errNotInTime   = errors.New("not accepted within ParkAfter")
	errNoAnswerYet = errors.New("no answer yet")
	errNoSequence  = fmt.Errorf("%w, and only the primary has sequence numbers "+
		"(a message sent with ScheduledEnqueueTime set is scheduled, and can be parked)", ErrPrimaryUnavailable)
)

// notForThisSend is the answer of a step that does not apply. No caller sees its error.
var notForThisSend = answer{refused, errors.New("the place is not for this send")}

// InvalidMessage is the error of a message that cannot be sent anywhere.
func InvalidMessage(cause error) error { return fmt.Errorf("pairedns: invalid message: %w", cause) }

// notParked is the error of a send that neither namespace has accepted.
func (s *send) notParked(ctx context.Context, primary error) error {
	err := fmt.Errorf("%w for %s: %w", backlog.ErrUnavailable, s.path, s.causes(primary))
	if secondary := s.atBacklog.latest.err; failure.BadMessage(secondary) {
		err = fmt.Errorf("pairedns: parking for %s on %s: %w", s.path, s.Secondary.Name, secondary)
	}
	return cmp.Or(s.interruption(ctx, err), err)
}

// causes names the primary's trouble and the backlog's.
func (s *send) causes(primary error) error {
	return fmt.Errorf("primary %s: %w; secondary %s: %w", s.Primary.Name, primary, s.Secondary.Name, s.atBacklog.latest.err)
}
