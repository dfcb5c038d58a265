// Package deadletter lists the dead letters of a backlog queue, and puts them back in it or
// discards them.
package deadletter

import (
	"context"
	"log/slog"

	"github.com/pairedns/pairedns/cmd/pairedns/internal/browse"
	"github.com/pairedns/pairedns/internal/bus/conn"
	"github.com/pairedns/pairedns/internal/bus/reader"
	"github.com/pairedns/pairedns/internal/format/alias"
)

// A Queue is the dead letters of one backlog queue. If that does not exist, the methods return an
// error of kind Missing.
type Queue struct {
	Secondary *conn.Dialer
	Name      string // the backlog queue's
	Pace      *browse.Pace
	Log       *slog.Logger // is told of long waits
}

// List visits the dead letters without locking them.
func (q Queue) List(ctx context.Context, visit func(label alias.Label, encoded []byte) error) error {
	r := q.open(ctx)
	defer r.Close()
	return browse.Each(ctx, r, q.Pace, browse.All, visit)
}

func (q Queue) open(life context.Context) *reader.Reader {
	r := reader.New(life, q.Secondary, reader.DeadLetterPath(q.Name))
	r.ThrottleRetries = maxThrottles
	return r
}
