package spooling

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/internal/spool/disk"
	"github.com/pairedns/pairedns/internal/suites/rig"
	"github.com/pairedns/pairedns/pairspool"
)

func TestCloseLogsWhatStaysInTheSpool(t *testing.T) {
	rig.Cases(t, map[string][]string{"two messages": {"first", "second"}, "none": nil}, func(r *rig.Rig, bodies []string) {
		var log rig.Logbook
		s := outage(r, rig.Options{Logger: log.Logger()}, bodies...)
		s.stop()
		require.Equal(r, min(len(bodies), 1), log.Count("messages stay in the spool"))
		if len(bodies) > 0 {
			require.Contains(r, log.String(), "messages=2")
			require.Contains(r, log.String(), filepath.Base(s.dir))
		}
	})
}

func TestAFolderThatHasLostItsIndexPairsOnlyWithItsPrimary(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		first := outage(r, rig.Options{}, "kept")
		first.stop()
		mendBoth(r)
		require.NoError(r, os.Remove(filepath.Join(first.dir, "index")))

		opened, err := pairspool.Open(first.dir, nil)
		require.NoError(r, err)
		options := rig.FactoryOptions(r.Primary)
		options.Name = "another"
		another := r.Own(pairedns.NewFactoryFromConnectionString(r.Primary.ConnectionString(), options))
		_, err = r.TryPair(another, rig.Options{Spool: opened})
		require.ErrorContains(r, err, "not for another")
		require.NoError(r, opened.Close())

		startIn(r, first.dir, rig.Options{}).emptied()
		require.Equal(r, []string{"kept"}, r.Arrived("orders"))
	})
}

func TestAFileThatIsPutInARunningSpoolIsDelivered(t *testing.T) {
	rig.Bubble(t, func(r *rig.Rig) {
		s := start(r, rig.Options{})
		first := outage(r, rig.Options{}, "brought")
		first.stop()
		mendBoth(r)
		brought := files(r, first.dir, "*.segment")[0]
		require.NoError(r, os.Rename(brought, filepath.Join(s.dir, filepath.Base(brought))))
		rig.Pass(time.Minute)
		require.Equal(r, []string{"brought"}, r.Arrived("orders"))
		require.ErrorContains(r, s.told(pairedns.EventSpoolDamaged)[0].Cause, "spooled again")
		require.Empty(r, files(r, s.dir, "*.segment"))
	})
}

var errNoDescriptors = errors.New("too many open files")

// An unreadableStore fails each read after its first, until it is mended.
type unreadableStore struct {
	spool.Store
	reads  atomic.Int64
	mended atomic.Bool
}

func (s *unreadableStore) Read(lane spool.LaneID, count int, bytes int64) ([]spool.Record, error) {
	if s.reads.Add(1) > 1 && !s.mended.Load() {
		return nil, errNoDescriptors
	}
	return s.Store.Read(lane, count, bytes)
}

// Premium has no pace that would slow the tries down.
func TestReadsThatFailAreTriedAgainEveryFewSeconds(t *testing.T) {
	rig.BubbleWith(t, rig.PremiumTier, nil, func(r *rig.Rig) {
		bodies := rig.Numbered("m", 3)
		first := outage(r, rig.Options{}, bodies...)
		first.stop()
		mendBoth(r)
		opened, err := disk.Open(first.dir, disk.DefaultMaxBytes)
		require.NoError(r, err)
		store := &unreadableStore{Store: opened}
		s := r.Pair(rig.Options{Spool: struct {
			spool.Handle
			io.Closer
		}{spool.NewHandle(store), store}})

		require.False(r, within(time.Minute, func() bool { return store.reads.Load() > 30 }))
		require.ErrorIs(r, s.Status().Spool.Blocked, errNoDescriptors)
		store.mended.Store(true)
		rig.Pass(6 * time.Second)
		require.Equal(r, bodies, r.Arrived("orders"))
	})
}
