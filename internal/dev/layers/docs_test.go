package layers

import (
	"os"
	"slices"
	"strings"
	"testing"

	"nlda/internal/dev/treetest"
)

// firstColumn returns, for each row of the table under a heading in the architecture page, the names in its first cell.
func firstColumn(t *testing.T, heading string) (rows [][]string) {
	page, err := os.ReadFile("../../../docs/architecture.md")
	treetest.Must(t, err)
	_, section, _ := strings.Cut(string(page), "# "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n#")
	for line := range strings.Lines(section) {
		if strings.HasPrefix(line, "| `") {
			cell, _, _ := strings.Cut(strings.ReplaceAll(line[2:], "`", ""), " |")
			rows = append(rows, strings.Split(cell, ", "))
		}
	}
	return rows
}

func TestTheArchitecturePageHasTheLayers(t *testing.T) {
	documented, product := firstColumn(t, "Layers"), layers[:len(layers)-1]
	slices.Reverse(documented)
	if !slices.EqualFunc(documented, product, slices.Equal) {
		t.Errorf("from the bottom, the page has %q, and the test %q", documented, product)
	}
}

func TestTheArchitecturePageHasEachOperationAndSharedPart(t *testing.T) {
	for heading, dir := range map[string]string{"Operations": "../../ops", "Shared parts": "../../core"} {
		entries, err := os.ReadDir(dir)
		treetest.Must(t, err)
		var packages []string
		for _, entry := range entries {
			if entry.IsDir() {
				packages = append(packages, entry.Name())
			}
		}
		documented := slices.Concat(firstColumn(t, heading)...)
		slices.Sort(documented)
		if !slices.Equal(documented, packages) {
			t.Errorf("under %s the page has %q, and the packages are %q", heading, documented, packages)
		}
	}
}
