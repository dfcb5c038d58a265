package disk

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
)

func orderingOf(t *testing.T, dir string) spool.Ordering {
	contents, err := Inspect(dir)
	require.NoError(t, err)
	return contents.Ordering
}

func TestAFolderKnowsWhichEntitiesAreOrderedFromItsFirstMessageOn(t *testing.T) {
	f := openAt(t, t.TempDir(), small)
	f.fill("invoices", 0, 1)
	f.SetOrdering(spool.Ordering{Entities: []string{"Orders", "carts"}, BacklogQueues: 3})
	f.fill("orders", 0, 1)
	require.Equal(t, spool.Ordering{Entities: []string{"carts", "orders"}, BacklogQueues: 3}, orderingOf(t, f.crash()))

	f.SetOrdering(spool.Ordering{BacklogQueues: 3})
	require.NoError(t, f.Close())
	require.Equal(t, []string{"orders"}, orderingOf(t, f.dir).Entities, "it stays ordered while it has messages")
}

func TestWhereAFolderDoesNotKnowEveryEntityCountsAsOrdered(t *testing.T) {
	dir, _ := crashed(t)
	require.NoError(t, os.Remove(filepath.Join(dir, indexName)))
	require.Equal(t, spool.Ordering{Entities: []string{"orders"}}, orderingOf(t, dir))
}
