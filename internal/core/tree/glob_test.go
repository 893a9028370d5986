package tree_test

import (
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/put"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func matches(s *archivetest.Site, pattern string) (paths []string) {
	treetest.Must(s.T, s.Tree().EachMatch(s.T.Context(), report.NewTally(report.Watch{}), []string{pattern}, tree.Globbing{}, func(n tree.Node) error {
		paths = append(paths, n.Path)
		return nil
	}))
	return paths
}

// everyWay returns a path once for each way in which the parts match it below dir. all has the paths of a tree, sorted.
func everyWay(all []string, dir string, parts []string) (found []string) {
	if len(parts) == 0 {
		return []string{dir}
	}
	rest := parts[1:]
	if parts[0] == "**" && len(rest) > 0 {
		found, rest = everyWay(all, dir, rest), parts
	}
	for _, p := range all {
		if ok, _ := path.Match(parts[0], path.Base(p)); ok && path.Dir(p) == dir {
			found = append(found, everyWay(all, p, rest)...)
		}
	}
	return found
}

func TestAGlobGivesEachPathOnceWhereItFirstMatches(t *testing.T) {
	s, rng := archivetest.NewQuick(t, archivetest.Tiny, 4), rand.New(rand.NewPCG(1, 19))
	var all []string
	for range 8 {
		at := "/"
		for range 5 {
			at = path.Join(at, []string{"a", "ab", "b"}[rng.IntN(3)])
			all = append(all, at)
		}
	}
	slices.Sort(all)
	all = slices.Compact(all)
	treetest.Must(t, put.Mkdir(t.Context(), s.Handle, all...))
	repeats := 0
	for range 100 {
		parts := make([]string, 1+rng.IntN(5))
		for i := range parts {
			parts[i] = []string{"**", "**", "**", "*", "a*", "b"}[rng.IntN(6)]
		}
		var want []string
		for _, p := range everyWay(all, "/", parts) {
			if slices.Contains(want, p) {
				repeats++
			} else {
				want = append(want, p)
			}
		}
		if got := matches(s, "/"+strings.Join(parts, "/")); !slices.Equal(got, want) {
			t.Errorf("%q matches\n%q, want\n%q", parts, got, want)
		}
	}
	if repeats == 0 {
		t.Error("no path matched in two ways")
	}
}

// stepsOf returns how many calls to the stores some work makes.
func stepsOf(s *archivetest.Site, work func()) int64 {
	var steps atomic.Int64
	s.Restart(0, func(int, string) error {
		steps.Add(1)
		return nil
	})
	work()
	return steps.Load()
}

func TestTheCostOfAGlobIsLinearInTheTree(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	cost := func(top string, depth int) int64 {
		treetest.Must(t, put.Mkdir(t.Context(), s.Handle, top+strings.Repeat("/d", depth)+"/end"))
		return stepsOf(s, func() {
			if got := matches(s, top+"/**/**/**/**/end"); len(got) != 1 {
				t.Errorf("%d matches at depth %d", len(got), depth)
			}
		})
	}
	if short, long := cost("/short", 10), cost("/long", 20); short == 0 || long > 2*short {
		t.Errorf("%d steps for 10 directories, and %d for 20", short, long)
	}
}
