package ops_test

import (
	"bytes"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/internal/ops/verify"
	"nlda/internal/store"
)

func listOf(names ...string) func(func(string, error) bool) {
	return func(yield func(string, error) bool) {
		for _, name := range names {
			if !yield(name, nil) {
				return
			}
		}
	}
}

// archivedBelow returns all paths below a directory of the archive, with spaces between them.
func archivedBelow(s *archivetest.Site, dir string) string {
	var paths []string
	s.Expect(nil, list.Files(s.T.Context(), s.Handle, []string{dir}, list.Options{Recursive: true}, func(info list.Info) error {
		paths = append(paths, info.Path[len(dir)+1:])
		return nil
	}))
	return strings.Join(paths, " ")
}

// newForJobs returns a site for daemons that has no local files.
func newForJobs(t *testing.T) *archivetest.Site {
	s := archivetest.NewForJobs(t)
	treetest.Must(t, os.RemoveAll(s.At("src")))
	return s
}

func verifySrc(s *archivetest.Site, path string, opts verify.Options) error {
	opts.Against, opts.Watch = s.At("src"), s.Watch()
	return archivetest.Err(verify.Run(s.T.Context(), s.Handle, []string{path}, opts))
}

func TestPutGetAndVerifyChooseAlike(t *testing.T) {
	for _, c := range []struct {
		include, exclude []string
		want, added      string
	}{
		{include: []string{"*.nc"}, want: "a.nc m1 m1/deep m1/deep/t.nc store.nc store.nc/0", added: "logs/new/x.nc"},
		{include: []string{"*.nc"}, exclude: []string{"deep", "store.nc/"}, want: "a.nc", added: "m1/x.nc"},
		{include: []string{"/logs", "m1/*.log"}, want: "logs logs/out m1 m1/t.log", added: "logs/more"},
		{include: []string{"s*"}, want: "store.nc store.nc/0", added: "m1/deep/s"}, // which the source's own name matches too
	} {
		s := archivetest.NewQuick(t, archivetest.Small, 6)
		for _, name := range []string{"a.nc", "m1/t.log", "m1/deep/t.nc", "logs/out", "store.nc/0"} {
			s.Write("src/"+name, 10)
		}
		s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/all", put.Options{})))
		sel := selection.Selection{Include: c.include, Exclude: c.exclude}
		s.Expect(nil, archivetest.Err(s.TryPut(t.Context(), "src", put.Options{Selection: sel})))
		s.Get("/all/src", "out", get.Options{Selection: sel})
		s.Put("out")
		if stored, got := archivedBelow(s, "/src"), archivedBelow(s, "/out/src"); stored != c.want || got != c.want {
			t.Errorf("%+v has stored %q, and recalled %q", sel, stored, got)
		}
		opts := verify.Options{Include: c.include, Exclude: c.exclude}
		s.Expect(nil, verifySrc(s, "/src", opts))
		s.Expect(nil, verifySrc(s, "/all/src", opts))
		s.Write("src/"+c.added, 10)
		s.Expect(fault.Partial, verifySrc(s, "/src", opts))

		sel.Include = []string{"*.h5"}
		s.Expect(fs.ErrNotExist, archivetest.Err(s.TryPut(t.Context(), "src", put.Options{Selection: sel})))
		s.Expect(fs.ErrNotExist, archivetest.Err(s.TryGet(t.Context(), "/src", "none", get.Options{Selection: sel})))
		s.Expect(fs.ErrNotExist, verifySrc(s, "/src", verify.Options{Include: sel.Include}))
	}
}

func TestAListWithoutRecursion(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for _, name := range []string{"old", "m1/t.nc", "m1/old", "m2/old", "m3/deep/u.nc", "z"} {
		s.Write("src/"+name, 10)
	}
	treetest.Must(t, os.Chmod(s.At("src/m1"), 0o750))
	below := []string{"", "/m1", "/m1/t.nc", "/m2", "/m3/deep/u.nc", "/z"}
	paths := func(top string, more ...string) func(func(string, error) bool) {
		var all []string
		for _, name := range slices.Concat(below, more) {
			all = append(all, top+name)
		}
		return listOf(all...)
	}
	const want = "m1 m1/t.nc m2 m3 m3/deep m3/deep/u.nc z"
	top, sel := s.At("src"), selection.Selection{List: paths(s.At("src")), Parents: true, NoRecursion: true}
	summary, err := put.Run(t.Context(), s.Handle, nil, "/", put.Options{Selection: sel})
	if s.Expect(nil, err); archivedBelow(s, top) != want || summary.Dirs != int64(strings.Count(top, "/")+4) {
		t.Errorf("it has stored %q, and counted %+v", archivedBelow(s, top), summary)
	}
	s.Expect(nil, verifySrc(s, top, verify.Options{List: paths(top), NoRecursion: true}))
	if warned := s.Saw(report.EventWarning); len(warned) > 0 {
		t.Errorf("verify has warned of %q", warned)
	}
	for _, more := range []string{"/old", "/m2/old", "/nowhere", "/nowhere/either"} {
		s.Expect(fault.Partial, verifySrc(s, top, verify.Options{List: paths(top, more), NoRecursion: true}))
	}
	s.Expect(fault.Partial, verifySrc(s, top, verify.Options{List: listOf(top + "/m1")}))
	s.Expect(nil, verifySrc(s, top, verify.Options{List: listOf(top+"/m1", top+"/m3"), Exclude: []string{"old"}}))
	s.Expect(fault.Invalid, verifySrc(s, top, verify.Options{List: listOf(s.At("elsewhere"))}))
	s.Expect(fault.Invalid, verifySrc(s, top, verify.Options{List: listOf(top + "/m1/../z")}))
	s.Expect(fs.ErrNotExist, verifySrc(s, top, verify.Options{List: listOf()}))

	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{top}, "/", put.Options{Selection: selection.Selection{Parents: true}})))
	sel.List = paths(top)
	s.Expect(nil, archivetest.Err(get.Run(t.Context(), s.Handle, nil, s.At("out"), get.Options{Selection: sel})))
	s.Put("out")
	if got := archivedBelow(s, "/out"+top); got != want {
		t.Errorf("it has recalled %q", got)
	}
	summary, err = verify.Run(t.Context(), s.Handle, nil, verify.Options{List: paths(top), NoRecursion: true})
	if s.Expect(nil, err); summary.Files != 3 {
		t.Errorf("verify has checked %+v", summary)
	}
}

func TestFollowingLinks(t *testing.T) {
	s := newForJobs(t)
	s.Write("inputs/mesh", 3_000_000)
	s.Write("inputs/tables/a", 10)
	s.Write("src/d/own", 10)
	for name, target := range map[string]string{"mesh": s.At("inputs/mesh"), "d/tables": "../../inputs/tables", "in": "d/own", "d/in": s.At("src/d/own")} {
		treetest.Must(t, os.Symlink(target, s.At("src/"+name)))
	}
	for range 2 { // also when they are skipped
		if s.Put("src"); len(s.Saw(report.EventWarning)) != 1 || !slices.ContainsFunc(s.Events, func(e report.Event) bool {
			return e.Err != nil && strings.HasPrefix(e.Err.Error(), "2 symbolic links lead out")
		}) {
			t.Errorf("the events are %v", s.Events)
		}
	}
	s.Expect(fault.Partial, verifySrc(s, "/src", verify.Options{FollowLinks: true}))
	s.Expect(nil, verifySrc(s, "/src", verify.Options{List: listOf(s.At("src/d/tables"))}))
	s.Expect(fault.Partial, verifySrc(s, "/src", verify.Options{List: listOf(s.At("src/d/tables"), s.At("src/d/tables")+"/")}))
	s.StartDaemon("one", nil)
	job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/L", Put: &put.Options{FollowLinks: true}}, jobs.SubmitOptions{}), nil)
	if got := archivedBelow(s, "/L/src"); got != "d d/in d/own d/tables d/tables/a in mesh" || job.Summary.Bytes != 3_000_040 || job.Summary.Warnings != 0 {
		t.Errorf("it has stored %q, and counted %+v", got, job.Summary)
	}
	s.Expect(nil, verifySrc(s, "/L/src", verify.Options{FollowLinks: true}))
	s.Expect(fault.Partial, verifySrc(s, "/L/src", verify.Options{}))

	treetest.Must(t, os.Symlink("..", s.At("src/d/loop")))
	treetest.Must(t, os.Symlink("nowhere", s.At("src/dangling")))
	s.Expect(fault.Partial, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("src")}, "/L", put.Options{FollowLinks: true, Watch: s.Watch()})))
	if failed := s.Saw(report.EventFailed); !slices.Equal(failed, []string{"dangling", "loop"}) {
		t.Errorf("%q have failed", failed)
	}
	s.Expect(fault.Partial, verifySrc(s, "/L/src", verify.Options{FollowLinks: true, Include: []string{"mesh"}}))
}

func TestOneFileSystem(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Mount(quirkfs.Quirks{})
	s.Write("back/other", 10)
	sel := selection.Selection{AsName: true, Include: []string{"/pfs", "/back"}}
	verifyAll := func(oneFileSystem bool) error {
		opts := verify.Options{Against: s.Dir, Include: sel.Include, OneFileSystem: oneFileSystem}
		return archivetest.Err(verify.Run(t.Context(), s.Handle, []string{"/c"}, opts))
	}
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.Dir}, "/c", put.Options{Selection: sel, OneFileSystem: true})))
	if got := archivedBelow(s, "/c"); got != "back back/other pfs" {
		t.Errorf("it has stored %q", got)
	}
	s.Expect(nil, verifyAll(true))
	s.Expect(fault.Partial, verifyAll(false))
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.Dir}, "/c", put.Options{Selection: sel})))
	s.Write("back/later", 10)
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.Dir}, "/c", put.Options{Selection: sel, OneFileSystem: true})))
	s.Expect(nil, verifyAll(true))
	// A listed mount point is a source of its own.
	opts := verify.Options{Against: s.Dir, List: listOf(s.At("back"), s.At("pfs")), OneFileSystem: true}
	s.Expect(fault.Partial, archivetest.Err(verify.Run(t.Context(), s.Handle, []string{"/c"}, opts)))
}

func TestAGetKeepsLocalFiles(t *testing.T) {
	for _, c := range []struct {
		opts get.Options
		kept []string
	}{
		{get.Options{Update: true}, []string{"newer"}},
		{get.Options{IgnoreExisting: true}, []string{"newer", "older"}},
	} {
		for _, asJob := range []bool{false, true} {
			s := newForJobs(t)
			sizes := map[string]int{"missing": 3_000_000, "newer": 3_000_000, "older": 100}
			for name, size := range sizes {
				s.Write("src/"+name, size)
			}
			treetest.Must(t, os.Link(s.At("src/newer"), s.At("src/other-name")))
			s.Put("src")
			s.Write("out/src/newer", 7)
			s.Write("out/src/older", 7)
			treetest.Must(t, os.Chtimes(s.At("out/src/older"), time.Unix(1, 0), time.Unix(1, 0)))
			var summary report.Summary
			if asJob {
				s.StartDaemon("one", nil)
				summary = s.Await(s.Submit(jobs.Transfer{Sources: []string{"/src"}, Dest: s.At("out"), Get: &c.opts}, jobs.SubmitOptions{}), nil).Summary
			} else {
				summary = s.Get("/src", "out", c.opts)
			}
			sizes["other-name"] = sizes["newer"]
			for _, name := range slices.Sorted(maps.Keys(sizes)) {
				if got := len(s.Read("out/src/" + name)); got != sizes[name] != slices.Contains(c.kept, name) {
					t.Errorf("%+v has left %s with %d bytes", c.opts, name, got)
				}
			}
			if summary.Kept != int64(len(c.kept)) || summary.Files != 4-summary.Kept {
				t.Errorf("%+v has counted %+v", c.opts, summary)
			}
		}
	}
}

func TestUpdateKeepsAFileThatIsWrittenDuringTheRecall(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/checkpoint", 1000)
	s.Put("src")
	s.Write("src/checkpoint", 5)
	treetest.Must(t, os.Chtimes(s.At("src/checkpoint"), time.Unix(1, 0), time.Unix(1, 0)))
	write := sync.OnceFunc(func() { s.Write("src/checkpoint", 7) })
	s.Restart(0, nil)
	s.Shards.BeforeRead = func(store.ShardName) error {
		write()
		return nil
	}
	if summary := s.Get("/src", ".", get.Options{Update: true}); summary.Kept != 1 || len(s.Read("src/checkpoint")) != 7 || len(s.LocalFiles("src")) != 1 {
		t.Errorf("it has done %+v", summary)
	}
}

func TestAPutLeavesAccessTimesAlone(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/d/small", 10)
	s.Write("src/d/large", 100_000)
	names, then := []string{"src", "src/d", "src/d/small", "src/d/large"}, time.Unix(1000, 0)
	for _, name := range names {
		treetest.Must(t, os.Chtimes(s.At(name), then, time.Time{}))
	}
	s.Put("src")
	s.Expect(nil, s.Verify("/src", "src"))
	for _, name := range names {
		var st syscall.Stat_t
		if treetest.Must(t, syscall.Stat(s.At(name), &st)); st.Atim.Sec != then.Unix() {
			t.Errorf("the atime of %s has moved", name)
		}
	}
}

func TestAPutStoresItsOwnLogAsFarAsThatGoes(t *testing.T) {
	for _, size := range []int{0, 100, 1_000_000} {
		s := archivetest.NewQuick(t, archivetest.Small, 6)
		before := s.Write("src/log", size)
		log, err := os.OpenFile(s.At("src/log"), os.O_WRONLY|os.O_APPEND, 0)
		treetest.Must(t, err)
		s.Restart(0, func(int, string) error { return archivetest.Err(log.WriteString("progress\n")) })
		s.Expect(nil, archivetest.Err(s.TryPut(t.Context(), "src", put.Options{Logs: []string{s.At("src/log")}})))
		s.Restart(0, nil)
		treetest.Must(t, log.Close())
		if stored, err := s.Cat("/src/log"); err != nil || len(stored) < len(before) || !bytes.HasPrefix(s.Read("src/log"), stored) {
			t.Errorf("%d bytes of a log of %d are stored: %v", len(stored), size, err)
		}
	}
}
