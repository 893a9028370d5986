package sight

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/mounts"
	"nlda/internal/host/posix"
)

func TestWhichCommandsMeetAMount(t *testing.T) {
	top, err := filepath.EvalSymlinks(t.TempDir())
	treetest.Must(t, err)
	point := top + "/mnt/deep"
	treetest.Must(t, os.MkdirAll(point, 0o755))
	get := func(source string) func(*Survey) { return func(s *Survey) { s.Dest(top)(source) } }
	put := func(s *Survey) { s.Source(top) }
	verify := func(s *Survey) { s.Copy(top, "/p") }
	without := func(glob string) selection.Selection { return selection.Selection{Exclude: []string{glob}} }
	plain, parents := selection.Selection{}, selection.Selection{Parents: true}
	for name, c := range map[string]struct {
		sel   selection.Selection
		do    func(*Survey)
		meets bool
	}{
		"put":                        {plain, put, true},
		"put without its parent":     {without("mnt"), put, false},
		"verify":                     {plain, verify, true},
		"verify without its path":    {without("/p/mnt"), verify, false},
		"get":                        {plain, get("/p/mnt"), true},
		"get of another name":        {plain, get("/p/other"), false},
		"get of the root":            {plain, get("/"), true},
		"get as a name":              {selection.Selection{AsName: true}, get("/p"), true},
		"get of a glob":              {plain, get("/p/[!x]*"), true},
		"get of another glob":        {plain, get("/p/[!m]*"), false},
		"get of a glob, by name":     {without("mnt"), get("/p/*"), false},
		"get of a glob, by path":     {without("/p/mnt/deep"), get("/p/*"), false},
		"get with parents":           {parents, get("/mnt/deep/file"), true},
		"get with parents beside it": {parents, get("/mnt/file"), false},
		"put after many directories": {plain, func(s *Survey) {
			for i := range 100 {
				treetest.Must(t, os.Mkdir(fmt.Sprint(top, "/", i), 0o755))
				s.Source(fmt.Sprint(top, "/", i))
			}
			put(s)
		}, true},
	} {
		s := New(c.sel)
		s.points = mounts.Points{top + "-other", point}
		c.do(s)
		if meets := slices.ContainsFunc(s.Found(), func(dir posix.DirIdentity) bool { return dir.Path == point }); meets != c.meets {
			t.Errorf("%s: found %v", name, s.Found())
		}
	}
}
