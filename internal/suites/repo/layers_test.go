package repo

import (
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// layers are the folders of internal, from the top. A package imports only its own layer and later ones.
var layers = []string{
	"suites", "fakebus",
	"route", "check", "syphon", "inbox", "spool", "order", "standby", "backlog", "health", "bus", "failure",
	"hookguard", "format", "pace", "feed", "gate",
}

// layerOf is "" for a package that is not under this module's internal folder.
func layerOf(importPath string) string {
	below, internal := strings.CutPrefix(importPath, module+"/internal/")
	if !internal {
		return ""
	}
	layer, _, _ := strings.Cut(below, "/")
	return layer
}

func TestImportsPointDownTheLayers(t *testing.T) {
	checked := 0
	for line := range strings.Lines(goTool(t, root, "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, "./internal/...")) {
		paths := strings.Fields(line)
		importer, layer := paths[0], layerOf(paths[0])
		require.Contains(t, layers, layer, "%s needs a place among the layers", importer)
		if layer == "suites" { // which use the product as an application does
			continue
		}
		allowed := layers[slices.Index(layers, layer):]
		for _, imported := range paths[1:] {
			if imported == module || strings.HasPrefix(imported, module+"/") {
				assert.Contains(t, allowed, layerOf(imported), "%s imports %s, which is above it", importer, imported)
				checked++
			}
		}
	}
	require.Positive(t, checked)
}
