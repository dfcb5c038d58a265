package spooling

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/suites/rig"
)

// golden has two folders that version 1 wrote: one as a close left it, and one as a kill did.
// They are never regenerated.
const golden = "../../../testdata/spool-1"

// sendGolden sends what both folders hold, beside a message that the primary had refused.
func sendGolden(r *rig.Rig, s *service) {
	orders := r.Entity(s.Sender, "Orders")
	require.NoError(r, orders.SendMessage(r.Ctx, rig.FullMessage(), nil))
	require.NoError(r, orders.SendAMQPAnnotatedMessage(r.Ctx, rig.FullAnnotatedMessage(), nil))
	for _, id := range rig.Numbered("invoice", 3) {
		require.NoError(r, s.Send(r.Ctx, "invoices", &rig.Message{MessageID: &id, Body: []byte(id)}))
	}
}

func TestWhatVersion1SpooledIsDeliveredWhole(t *testing.T) {
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		t.Skip("bbolt's files have the byte order of the machine that wrote them")
	}
	rig.Cases(t, map[string]string{"closed": "closed", "killed": "killed"}, func(r *rig.Rig, folder string) {
		dir := r.TempDir()
		require.NoError(r, os.CopyFS(dir, os.DirFS(filepath.Join(golden, folder))))
		s := startIn(r, dir, rig.Options{})
		s.emptied()
		rig.Pass(time.Second)
		require.Empty(r, s.told(pairedns.EventSpoolDamaged))
		require.Equal(r, []string{"poison"}, rig.Bodies(r.Parked()))

		control := rig.New(r.TB, nil, nil)
		sendGolden(control, start(control, rig.Options{}))
		require.Len(r, r.AsSent("orders"), 2)
		require.Equal(r, control.AsSent("orders"), r.AsSent("orders"))
		require.Equal(r, control.AsSent("invoices"), r.AsSent("invoices"), "and not the one that had been forwarded")
	})
}
