package main

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"

	"nlda/internal/cli/exit"
	"nlda/internal/cli/jsonout"
	"nlda/internal/dev/foldfs"
	"nlda/internal/dev/treetest"
)

// rivals are names in /src that some file system takes for one.
var rivals = [][2]string{
	{"Makefile", "makefile"}, {"Large", "large"}, {"Twin", "twin"}, {"Link", "link"}, {"Linked", "linked"}, {"Dir", "dir"}, {"Mixed", "mixed"},
	{"sub/caf\u00e9", "sub/cafe\u0301"}, {"straße", "strasse"}, {strings.Repeat("N", 255), strings.Repeat("n", 255)},
}

func newRivalSite(t *testing.T) shell {
	s := newOwnSite(t)
	for _, name := range []string{"Makefile", "makefile", "Dir/one", "dir/two", "Mixed", "mixed/three", "Linked", rivals[7][0], rivals[7][1], "straße", "strasse", rivals[9][0], rivals[9][1]} {
		s.file("src/"+name, 20_000)
	}
	s.file("src/Large", 200_000) // which a job shares out in ranges
	s.file("src/large", 200_000)
	s.sh("cd src && echo same | tee Twin >twin && touch -r Twin twin && ln -s a Link && ln -s b link && ln Linked linked")
	s.run(0, "put", "src", "/")
	return s
}

// contents returns what is in each file and link below a directory, by its path as spell has it, leaving out some.
func contents(t *testing.T, dir string, spell func(string) string, without []string) map[string]string {
	all := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		name := strings.TrimPrefix(path, dir+"/")
		switch left := slices.ContainsFunc(without, func(out string) bool { return strings.HasPrefix(name+"/", out+"/") }); {
		case err != nil || left || d.IsDir():
		case d.Type() == fs.ModeSymlink:
			all[spell(name)], err = os.Readlink(path)
		default:
			all[spell(name)] = readText(t, path)
		}
		return err
	}))
	return all
}

// collisions runs a get, and returns the paths below dest/src that it says it has left out for their names.
func (s shell) collisions(dest string, args ...string) (failed []string) {
	s.t.Helper()
	if slices.Contains(args, "--detach") {
		args = []string{"job", "wait", s.id(args...)}
	}
	out, err := s.command(append(args, "--json")...).Output()
	var report struct{ Events []jsonout.Event }
	must(s.t, json.Unmarshal(out, &report))
	for _, e := range report.Events {
		if e.Event == "failed" && strings.Contains(e.Error, "takes its name for") {
			failed = append(failed, strings.TrimPrefix(e.Path, dest+"/src/"))
		} else if e.Error != "" {
			s.t.Errorf("fta %q: %+v", args, e)
		}
	}
	if codeOf(err) != min(len(failed), 1)*exit.Partial {
		s.t.Errorf("fta %q, with the collisions %q: %v", args, failed, err)
	}
	slices.Sort(failed)
	return failed
}

func TestAGetKeepsOneOfTheNamesThatCollide(t *testing.T) {
	t.Parallel()
	s := newRivalSite(t)
	daemon := "--server=" + s.serve("a").unix
	for name, spell := range map[string]func(string) string{
		"case": strings.ToLower, "form": norm.NFD.String, "neither": strings.Clone,
		"both": func(name string) string { return norm.NFC.String(cases.Fold().String(name)) },
	} {
		t.Run(name, func(t *testing.T) {
			s := s
			s.t = t
			foldfs.Mount(t, s.at("back-"+name), s.at(name), spell)
			for i, how := range [][]string{{}, {"--overwrite"}, {"--overwrite", daemon}, {"--detach"}, {"--detach", "--overwrite"}} {
				dest := fmt.Sprint(name, "/", i)
				get := append([]string{"get", "/src", dest}, how...)
				failed := s.collisions(dest, get...)
				for _, pair := range rivals {
					first, second := slices.Contains(failed, pair[0]), slices.Contains(failed, pair[1])
					if first && second || (first || second) != (spell(pair[0]) == spell(pair[1])) {
						t.Errorf("%q: of %q, these have failed: %q", get, pair, failed)
					}
				}
				check := func(again []string) {
					t.Helper()
					got, want := contents(t, s.at("back-"+dest), strings.Clone, nil), contents(t, s.at("src"), func(name string) string { return spell("src/" + name) }, failed)
					if !slices.Equal(again, failed) || !maps.Equal(got, want) {
						t.Errorf("%q: %q and then %q have failed, leaving %q", get, failed, again, slices.Sorted(maps.Keys(got)))
					}
				}
				check(failed)
				check(s.collisions(dest, get...))
				check(s.collisions(dest, "get", "/src", dest, "--overwrite"))
			}
		})
	}
}

func TestSourcesThatCollide(t *testing.T) {
	t.Parallel()
	s := newRivalSite(t)
	foldfs.Mount(t, s.at("back"), s.at("out"), strings.ToLower)
	s.expect(exit.Partial, []string{"get", "--overwrite", "/src/Makefile", "/src/makefile", "out"}, `out/makefile: it is not recalled`, `"Makefile"`)
	s.expect(exit.Partial, []string{"get", "--dry-run", "--overwrite", "/src/Makefile", "/src/makefile", "out"}, `takes its name for "Makefile"`)
	treetest.Same(t, s.at("src/Makefile"), s.at("back/makefile"))
	s.expect(exit.Partial, []string{"get", "--parents", "/src/Dir/one", "/src/dir/two", "out"}, `out/src/dir: it is not recalled`)
	if left := s.sh("ls -A back/src/dir"); left != "one" {
		t.Errorf("two directories have merged: %q", left)
	}
	s.run(0, "get", "-T", "/src/makefile", "out/other")
	treetest.Same(t, s.at("src/makefile"), s.at("back/other"))
}
