package repo

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

const (
	root   = "../../.."
	module = "github.com/pairedns/pairedns"
)

func read(t *testing.T, path string) string {
	content, err := os.ReadFile(path)
	require.NoError(t, err)
	return strings.ReplaceAll(string(content), "\r\n", "\n")
}

func goTool(t *testing.T, dir string, args ...string) string {
	cmd := exec.Command("go", args...)
	// GOFLAGS is replaced, as a -modfile in it would stand in for the go.mod of dir.
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "GOPROXY=off", "GOWORK=off", "GOFLAGS=-buildvcs=false")
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	return string(out)
}

func TestImportingThePackageLinksNoFakeOpenTelemetryOrStorageLibrary(t *testing.T) {
	linked := goTool(t, root, "list", "-deps", ".")
	require.Contains(t, linked, "azservicebus")
	require.Contains(t, goTool(t, root, "list", "-deps", "./pairspool"), "bbolt")
	for _, unwanted := range []string{"fakebus", "opentelemetry", "azidentity", "prometheus", "testify", "bbolt", "flock", "spool/disk"} {
		require.NotContains(t, linked, unwanted)
	}
}

func write(t *testing.T, dir, name, content string) {
	path := filepath.Join(dir, name)
	require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
}

// outsideModule returns the folder of an empty module that requires this one.
func outsideModule(t *testing.T) string {
	dir := t.TempDir()
	for _, name := range []string{"go.mod", "go.sum"} { // our versions are in the cache
		write(t, dir, name, read(t, filepath.Join(root, name)))
	}
	checkout, err := filepath.Abs(root)
	require.NoError(t, err)
	goTool(t, dir, "mod", "edit", "-module=example.com/shop", "-require="+module+"@v0.0.0", "-replace="+module+"="+checkout)
	return dir
}

func TestAModuleOutsideTheCheckoutRunsTheOutage(t *testing.T) {
	dir := outsideModule(t)
	for _, path := range glob(t, "examples/outage/*.go") {
		write(t, dir, filepath.Base(path), read(t, path))
	}
	require.Regexp(t, `delivered [1-9]\d{3}, lost 0,`, goTool(t, dir, "run", ".")) // real time decides the exact count
}
