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

func TestImportingThePackageLinksNeitherTheFakeNorOpenTelemetry(t *testing.T) {
	linked := goTool(t, root, "list", "-deps", ".")
	require.Contains(t, linked, "azservicebus")
	for _, unwanted := range []string{"fakebus", "opentelemetry", "azidentity", "prometheus", "testify"} {
		require.NotContains(t, linked, unwanted)
	}
}

func TestAModuleOutsideTheCheckoutRunsTheOutage(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"go.mod", "go.sum", "examples/outage/main.go"} { // our versions are in the cache
		require.NoError(t, os.WriteFile(filepath.Join(dir, filepath.Base(name)), []byte(read(t, filepath.Join(root, name))), 0o600))
	}
	checkout, err := filepath.Abs(root)
	require.NoError(t, err)
	goTool(t, dir, "mod", "edit", "-module=example.com/shop", "-require="+module+"@v0.0.0", "-replace="+module+"="+checkout)
	require.Regexp(t, `delivered [1-9]\d{3}, lost 0,`, goTool(t, dir, "run", ".")) // real time decides the exact count
}
