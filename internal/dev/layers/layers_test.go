package layers

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// layers lists the layers, lowest first. A path stands for the package there and for all packages below it. Where several
// paths match a package, the longest one counts. Packages of one layer may import each other.
var layers = [][]string{
	{"internal/base"},
	{"internal/kernel"},
	{"cryptex", "stripe", "gpu"},
	{"internal/host"},
	{"internal/store", "rados"},
	{"internal/catalog"},
	{"internal/stripes", "lazyrepair"},
	{"internal/core"},
	{"internal/ops"},
	{"fta"},
	{"proto", "remote", "internal/service"},
	{"internal/sim"},
	{"internal/cli", "cmd/fta"},
	// The last layer is the test tools, so that no product code can import them.
	{"internal/dev", "internal/store/storetest", "internal/store/faulttest"},
}

// forbidden lists dependencies that the layers would allow, but that must not exist, even by way of other packages.
var forbidden = []struct{ from, to string }{
	// A job runs a put or a get, and passes in what they need to know about it.
	{"internal/ops/put", "internal/ops/jobs"},
	{"internal/ops/get", "internal/ops/jobs"},
	// The simulators work without an archive or a daemon.
	{"internal/sim", "fta"},
	{"internal/sim", "internal/service"},
}

func TestLayers(t *testing.T) {
	for _, violation := range moduleImports(t, "../../..").violations() {
		t.Error(violation)
	}
}

// graph maps each package to the packages of the module that its non-test code imports. Paths are relative to the module.
type graph map[string][]string

// violations returns a message for each breach of the rules.
func (g graph) violations() (found []string) {
	for _, pkg := range slices.Sorted(maps.Keys(g)) {
		layer, known := layerOf(pkg)
		if !known {
			found = append(found, pkg+" belongs to no layer: move it into one, or add it to the table")
			continue
		}
		for _, imported := range g[pkg] {
			switch other, _ := layerOf(imported); {
			case other <= layer:
			case other == len(layers)-1:
				found = append(found, fmt.Sprintf("%s imports %s, which is only for tests", pkg, imported))
			default:
				found = append(found, fmt.Sprintf("%s imports %s, which is in a higher layer", pkg, imported))
			}
		}
		for _, rule := range forbidden {
			if !within(pkg, rule.from) {
				continue
			}
			if chain := g.importChain(pkg, rule.to, map[string]bool{}); chain != nil {
				found = append(found, fmt.Sprintf("%s must not depend on %s: %s", pkg, rule.to, strings.Join(chain, " -> ")))
			}
		}
	}
	return found
}

// importChain returns a chain of imports that leads from pkg to a package within target, or nil if there is none.
func (g graph) importChain(pkg, target string, visited map[string]bool) []string {
	if within(pkg, target) {
		return []string{pkg}
	}
	if visited[pkg] {
		return nil
	}
	visited[pkg] = true
	for _, imported := range g[pkg] {
		if rest := g.importChain(imported, target, visited); rest != nil {
			return append([]string{pkg}, rest...)
		}
	}
	return nil
}

// layerOf returns the index in layers of a package's layer.
func layerOf(pkg string) (layer int, known bool) {
	longest := 0
	for i, paths := range layers {
		for _, path := range paths {
			if within(pkg, path) && len(path) > longest {
				layer, longest = i, len(path)
			}
		}
	}
	return layer, longest > 0
}

func within(pkg, path string) bool { return pkg == path || strings.HasPrefix(pkg, path+"/") }

func TestRulesOnMadeUpImports(t *testing.T) {
	for name, c := range map[string]struct {
		imports graph
		want    []string
	}{
		"downward":         {graph{"fta": {"internal/ops/put", "stripe"}, "internal/sim/a": {"lazyrepair"}}, nil},
		"within a layer":   {graph{"stripe": {"cryptex"}, "internal/ops/jobs": {"internal/ops/put", "internal/ops/get"}}, nil},
		"from a test tool": {graph{"internal/dev/a": {"fta"}, "internal/store/storetest": {"internal/dev/a"}}, nil},
		"upward": {
			graph{"internal/core/a": {"internal/base/a", "internal/ops/a"}},
			[]string{"internal/core/a imports internal/ops/a, which is in a higher layer"},
		},
		"to a test tool": {
			graph{"cmd/fta": {"internal/dev/a", "internal/store/faulttest"}, "rados": {"internal/store/storetest"}},
			[]string{
				"cmd/fta imports internal/dev/a, which is only for tests",
				"cmd/fta imports internal/store/faulttest, which is only for tests",
				"rados imports internal/store/storetest, which is only for tests",
			},
		},
		"no layer, despite a similar name": {
			graph{"internal/basement": nil},
			[]string{"internal/basement belongs to no layer: move it into one, or add it to the table"},
		},
		"put and get to jobs": {
			graph{
				"internal/ops/get": {"internal/ops/jobs"},
				"internal/ops/put": {"internal/ops/a"},
				"internal/ops/a":   {"internal/ops/b"},
				"internal/ops/b":   {"internal/ops/a", "internal/ops/jobs/plan"},
			},
			[]string{
				"internal/ops/get must not depend on internal/ops/jobs: internal/ops/get -> internal/ops/jobs",
				"internal/ops/put must not depend on internal/ops/jobs: " +
					"internal/ops/put -> internal/ops/a -> internal/ops/b -> internal/ops/jobs/plan",
			},
		},
		"simulators to the archive": {
			graph{"internal/sim": {"fta"}, "internal/sim/a": {"internal/service/a"}},
			[]string{
				"internal/sim must not depend on fta: internal/sim -> fta",
				"internal/sim/a must not depend on internal/service: internal/sim/a -> internal/service/a",
			},
		},
	} {
		if got := c.imports.violations(); !slices.Equal(got, c.want) {
			t.Errorf("%s:\n got %q\nwant %q", name, got, c.want)
		}
	}
}
