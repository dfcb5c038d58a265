package repo

import (
	"cmp"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pairedns/pairedns"
)

func glob(t *testing.T, patterns ...string) (paths []string) {
	for _, pattern := range patterns {
		found, err := filepath.Glob(filepath.Join(root, pattern))
		require.NoError(t, err)
		require.NotEmpty(t, found, pattern)
		paths = append(paths, found...)
	}
	return paths
}

var goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")

func squeeze(code string) string { return strings.Join(strings.Fields(code), " ") }

func TestGoCodeInTheDocsIsTakenFromCompiledFiles(t *testing.T) {
	var compiled strings.Builder
	for _, path := range glob(t, "*example_test.go", "pairtest/*_test.go", "pairotel/example_test.go", "pairspool/example_test.go") {
		compiled.WriteString(squeeze(read(t, path)))
	}
	blocks := 0
	for _, page := range glob(t, "docs/*.md", "docs/*/*.md") { // the README's is run
		for _, block := range goBlock.FindAllStringSubmatch(read(t, page), -1) {
			blocks++
			require.True(t, strings.Contains(compiled.String(), squeeze(block[1])), "%s has code that no test compiles:\n%s", page, block[1])
		}
	}
	require.Positive(t, blocks)
}

func TestTheREADMEListsEveryPageAndEveryLinkLeadsSomewhere(t *testing.T) {
	readme := read(t, filepath.Join(root, "README.md"))
	for _, page := range glob(t, "docs/*.md", "docs/*/*.md") {
		relative, err := filepath.Rel(root, page)
		require.NoError(t, err)
		require.True(t, strings.Contains(readme, "("+filepath.ToSlash(relative)+")"), "the README does not list %s", relative)
	}
	for _, page := range glob(t, "README.md", "docs/*.md", "docs/*/*.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]+)[)#]`).FindAllStringSubmatch(read(t, page), -1) {
			found, err := filepath.Glob(filepath.Join(filepath.Dir(page), link[1]))
			require.NoError(t, err)
			require.NotEmpty(t, found, "%s links to %s", page, link[1])
		}
	}
}

func TestEveryOptionIsDocumented(t *testing.T) {
	page := read(t, filepath.Join(root, "docs/options.md"))
	for _, options := range []reflect.Type{
		reflect.TypeFor[pairedns.FactoryOptions](), reflect.TypeFor[pairedns.SendAvailabilityOptions](), reflect.TypeFor[pairedns.SyphonOptions](),
	} {
		for field := range options.Fields() {
			require.Contains(t, page, "| `"+field.Name+"` |")
		}
	}
}

func TestEveryLinkToAHeadingFindsIt(t *testing.T) {
	for _, page := range glob(t, "README.md", "docs/*.md", "docs/*/*.md") {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)#([^)]+)\)`).FindAllStringSubmatch(read(t, page), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(link[1], filepath.Base(page)))
			headings := strings.ReplaceAll(strings.ToLower(read(t, target)), " ", "-")
			require.True(t, strings.Contains(headings, "#-"+link[2]+"\n"), "%s links to %s#%s", page, link[1], link[2])
		}
	}
}

func TestEveryMetricAndAttributeIsDocumented(t *testing.T) {
	page := read(t, filepath.Join(root, "docs/metrics.md"))
	found := 0
	for _, path := range glob(t, "pairotel/*.go") {
		if strings.HasSuffix(path, "_test.go") {
			continue
		}
		for _, name := range regexp.MustCompile(`"(pairedns\.[a-z_.]+|messaging\.client\.[a-z.]+)"`).FindAllStringSubmatch(read(t, path), -1) {
			found++
			require.True(t, strings.Contains(page, "`"+name[1]+"`"), "docs/metrics.md lacks %s", name[1])
		}
	}
	require.Positive(t, found)
}
