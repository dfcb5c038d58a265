package pairspool_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns/internal/spool"
	"github.com/pairedns/pairedns/pairspool"
)

func TestBadArgumentsAreNamedAndMakeNoFolder(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "spool")
	for _, maxBytes := range []int64{-1, 1024} {
		_, err := pairspool.Open(dir, &pairspool.Options{MaxBytes: maxBytes})
		require.ErrorContains(t, err, "MaxBytes")
	}
	require.NoDirExists(t, dir)
	_, err := pairspool.Open("", nil)
	require.ErrorContains(t, err, "empty")

	require.NoError(t, os.WriteFile(dir, []byte("a file"), 0o600))
	_, err = pairspool.Open(dir, nil)
	require.ErrorContains(t, err, "cannot use the folder "+dir)
}

func TestAFolderServesOneSpoolAtATime(t *testing.T) {
	dir := t.TempDir()
	first, err := pairspool.Open(dir, nil)
	require.NoError(t, err)
	require.EqualValues(t, 1<<30, spool.StoreOf(first).Usage().MaxBytes)
	second, err := pairspool.Open(dir, nil)
	require.ErrorContains(t, err, "in use")
	require.NoError(t, second.Close(), "of a nil spool")
	require.NoError(t, first.Close())
	require.NoError(t, first.Close())
	second, err = pairspool.Open(dir, nil)
	require.NoError(t, err)
	require.NoError(t, second.Close())
}
