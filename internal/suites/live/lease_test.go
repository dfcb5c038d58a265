package live_test

import (
	"log/slog"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/backlog/provision"
	"github.com/pairedns/pairedns/internal/bus/mgmt"
	"github.com/pairedns/pairedns/internal/failure"
	"github.com/pairedns/pairedns/internal/format/names"
)

func lease(r *rig) {
	const session = "working-1"
	queue := names.Lease(r.name)
	r.secondary.deleteLater(queue)
	_, err := provision.New(mgmt.New(r.secondary.admin), slog.New(slog.DiscardHandler)).EnsureLease(r.ctx, queue)
	require.NoError(r, err)
	holder, waiter := r.open(queue), r.open(queue)

	held, err := holder.AcceptSession(session)
	require.NoError(r, err, "locking a session that has no message")
	_, err = waiter.AcceptSession(session)
	require.Equal(r, failure.LockLost, failure.KindOf(err), "a second taker got: %v", err)
	require.NoError(r, held.Renew())

	require.NoError(r, held.Close())
	taken, err := waiter.AcceptSession(session)
	require.NoError(r, err, "locking a session that has been closed")
	require.NoError(r, taken.Close())
}
