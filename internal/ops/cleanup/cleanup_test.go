package cleanup_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/core/localfs"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
	"nlda/internal/store"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

var removing = put.Options{RemoveSourceFiles: true}

func move(ctx context.Context, s *archivetest.Site) error {
	return archivetest.Err(s.TryPut(ctx, "src", removing))
}

func expectLeft(s *archivetest.Site, want ...string) {
	s.T.Helper()
	if _, err := os.Lstat(s.At("src")); len(want) == 0 && !errors.Is(err, fs.ErrNotExist) {
		s.T.Errorf("the source is still there, with %q", s.LocalFiles("src"))
	} else if len(want) > 0 && !slices.Equal(s.LocalFiles("src"), want) {
		s.T.Errorf("%q is left, and not %q", s.LocalFiles("src"), want)
	}
}

// expectKept fails unless some data is in a local file below dir, or in the archive at a path.
func expectKept(s *archivetest.Site, dir, path string, data []byte) {
	if archived, _ := s.Cat(path); bytes.Equal(archived, data) {
		return
	}
	for _, below := range []string{dir, dir + "/d"} {
		files, _ := os.ReadDir(s.At(below))
		for _, file := range files {
			if local, _ := os.ReadFile(s.At(below + "/" + file.Name())); bytes.Equal(local, data) {
				return
			}
		}
	}
	s.T.Errorf("%d bytes for %s are lost", len(data), path)
}

func TestAnAwkwardTreeIsRemovedAndComesBack(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") == "" {
		t.Skip("only root can empty its read-only directories")
	}
	s := archivetest.New(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	want := treetest.Survey(t, s.At("src"))
	summary, err := s.TryPut(t.Context(), "src", removing)
	s.Expect(nil, err)
	if expectLeft(s); summary.Removed != summary.Files {
		t.Errorf("the counts are %+v", summary)
	}
	s.Get("/src", "out", get.Options{})
	for name, got := range treetest.Survey(t, s.At("out/src")) {
		if got != want[name] {
			t.Errorf("%q is %s, and was %s", name, got, want[name])
		}
		delete(want, name)
	}
	if len(want) > 0 {
		t.Errorf("%d files have not come back", len(want))
	}
}

func TestWhatIsLeftOutKeptOrFailedStays(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/kept", 10)
	s.Write("src/failed/file", 10)
	s.Put("src")
	treetest.Must(t, os.RemoveAll(s.At("src/failed")))
	for _, name := range []string{"kept", "failed", "logs/excluded.log", "logs/a", "emptied/deep/b", "written", "own-log"} {
		s.Write("src/"+name, 50_000)
	}
	treetest.Must(t, os.Mkdir(s.At("src/empty.log"), 0o777))
	writer, err := os.OpenFile(s.At("src/written"), os.O_WRONLY, 0)
	treetest.Must(t, err)
	defer writer.Close()
	opts := put.Options{RemoveSourceFiles: true, IgnoreExisting: true, Logs: []string{s.At("src/own-log")}}
	opts.Exclude = []string{"*.log"}
	summary, err := s.TryPut(t.Context(), "src", opts)
	s.Expect(fault.Partial, err)
	expectLeft(s, "failed", "kept", "logs/excluded.log", "own-log", "written")
	if failed := s.Saw(report.EventFailed); !slices.Equal(failed, []string{"failed", "written"}) || summary.Removed != 2 || summary.Kept != 1 {
		t.Errorf("%q have failed, and the counts are %+v", failed, summary)
	}
	if archivetest.Err(os.Stat(s.At("src/emptied"))) == nil || archivetest.Err(os.Stat(s.At("src/empty.log"))) != nil {
		t.Error("the wrong directories are removed")
	}
}

func TestOnlyIncludedDirectoriesAreRemoved(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/m1/t.nc", 10)
	treetest.Must(t, os.Mkdir(s.At("src/next"), 0o777))
	opts := removing
	opts.Include = []string{"*.nc"}
	s.Expect(nil, archivetest.Err(s.TryPut(t.Context(), "src", opts)))
	if left, err := os.ReadDir(s.At("src")); err != nil || len(left) != 1 || left[0].Name() != "next" {
		t.Errorf("%v is left: %v", left, err)
	}
}

func TestTheArchivesOwnFilesStay(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("results", 100)
	cfg := s.Config()
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.Dir + "/."}, "/", removing)))
	opts, each := removing, []string{cfg.Keyring, cfg.File, filepath.Dir(s.ShardPath(s.Records()[0], 0))}
	opts.Parents = true
	for _, name := range s.LocalFiles("archive") { // as from find
		each = append(each, s.At("archive/"+name))
	}
	s.Expect(fault.Partial, archivetest.Err(put.Run(t.Context(), s.Handle, each, "/", opts)))
	s.Restart(0, nil)
	if contents := s.Contents(); len(contents) != 1 || archivetest.Err(os.Stat(s.At("results"))) == nil {
		t.Errorf("the archive has %d files", len(contents))
	}
}

// The stamp says that the file is unchanged, and the shards are there, but they do not hold it.
func TestNothingIsRemovedThatCannotBeReadBack(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/a", 5000)
	s.Put("src")
	for _, record := range s.Records() {
		for index := range record.Shards {
			data, err := os.ReadFile(s.ShardPath(record, index))
			treetest.Must(t, err)
			treetest.Must(t, os.WriteFile(s.ShardPath(record, index), archivetest.Flipped(data, len(data)/2), 0o600))
		}
	}
	s.Expect(fault.Lost, move(t.Context(), s))
	expectLeft(s, "a")
}

func TestNothingIsRemovedThatDiffersUnderItsStamp(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Mount(quirkfs.Quirks{FrozenStamps: true})
	for name, size := range map[string]int{"back/src/small": 100, "back/src/large": 100_000} {
		s.Write(name, size)
	}
	s.Put("pfs/src")
	s.Overwrite("back/src/small", 50, []byte("other"))
	s.Overwrite("back/src/large", 99_990, []byte("other"))
	s.Expect(fault.Partial, archivetest.Err(s.TryPut(t.Context(), "pfs/src", removing)))
	if left := s.LocalFiles("back/src"); len(left) != 2 {
		t.Errorf("only %q is left", left)
	}
}

func TestNothingIsRemovedBelowAnEndedLifetime(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/d/a", 100)
	s.Put("src")
	s.Expect(nil, archivetest.Err(edit.SetTerms(t.Context(), s.Handle, "/src", func(terms *quota.Terms) { terms.Ends = time.Now().Add(-time.Hour) })))
	s.Expect(fault.Partial, move(t.Context(), s))
	expectLeft(s, "d/a")
}

func TestAPowerLossAtAnyStepLosesNothing(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	empty := s.AsStage()
	step := 1
	for reached := true; reached; step++ {
		treetest.Must(t, s.Close())
		empty.CopyTo(s, step)
		a, b := s.Write("src/a", 100), s.Write("src/d/b", 9000)
		reached = s.Crashed(step, move)
		expectKept(s, "src", "/src/a", a)
		expectKept(s, "src", "/src/d/b", b)
		if archivetest.Err(os.Stat(s.At("src"))) == nil {
			s.Expect(nil, move(t.Context(), s))
		}
		expectLeft(s)
		if s.ExpectContents(map[string]string{"/src/a": string(a), "/src/d/b": string(b)}); t.Failed() {
			t.Fatalf("that was at step %d", step)
		}
	}
	if step < 40 {
		t.Errorf("there were only %d steps", step)
	}
}

// Before each call to the file system, the put could be killed. At one of them, another host writes.
func TestAWriterAtAnyCallLosesNothing(t *testing.T) {
	writers := map[string]func(path string, data []byte) error{
		"in place": func(path string, data []byte) error { return os.WriteFile(path, data, 0o666) },
		"by rename": func(path string, data []byte) error {
			return errors.Join(os.WriteFile(path+".new", data, 0o666), os.Rename(path+".new", path))
		},
	}
	for how, write := range writers {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			s := archivetest.New(t, archivetest.Tiny, 4)
			var before atomic.Pointer[func()]
			s.Mount(quirkfs.Quirks{Latency: 1, BeforeCall: func() { (*before.Load())() }})
			var mu sync.Mutex
			at := 1
			for calls := 1; calls >= at-1; at++ {
				dir := fmt.Sprint("run", at)
				latest := s.Write("back/"+dir+"/a", 100)
				mu.Lock()
				calls = 0
				mu.Unlock()
				before.Store(new(func() {
					mu.Lock()
					defer mu.Unlock()
					if calls++; calls == at && write(s.At("back/"+dir+"/a"), treetest.Bytes(dir, 100)) == nil {
						latest = treetest.Bytes(dir, 100)
					}
					expectKept(s, "back/"+dir, "/"+dir+"/a", latest)
				}))
				_, err := s.TryPut(t.Context(), "pfs/"+dir, removing)
				before.Store(new(func() {}))
				mu.Lock()
				expectKept(s, "back/"+dir, "/"+dir+"/a", latest)
				mu.Unlock()
				if err != nil && !errors.Is(err, fault.Partial) || t.Failed() {
					t.Fatalf("with a write at call %d: %v", at, err)
				}
			}
			if at < 20 {
				t.Errorf("there were only %d calls", at)
			}
		})
	}
}

func TestARemovalFromTheArchiveDuringTheReadsIsSeen(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/a", 5000)
	s.Put("src")
	remove, mover := sync.OnceFunc(func() { s.Remove("/src") }), s.Another(1, nil)
	defer mover.Close()
	mover.Shards.BeforeRead = func(store.ShardName) error {
		remove()
		return nil
	}
	s.Expect(fault.Partial, move(t.Context(), mover))
	expectLeft(s, "a")
}

func TestARerunFinishesWhatAKilledOneHasSetAside(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	names := []string{"gone", "aside", "changed"}
	var sources []string
	for _, name := range names {
		s.Write("src/"+name, 100)
		sources = append(sources, s.At("src/"+name))
	}
	var writers []*os.File // which make the first run leave two files
	for _, source := range sources[1:] {
		writer, err := os.OpenFile(source, os.O_WRONLY, 0)
		treetest.Must(t, err)
		writers = append(writers, writer)
	}
	s.Expect(fault.Partial, archivetest.Err(put.Run(t.Context(), s.Handle, sources, "/src", removing)))
	changed := s.Write("src/changed", 200)
	for i, name := range names[1:] {
		treetest.Must(t, errors.Join(writers[i].Close(), os.Rename(s.At("src/"+name), s.At("src/"+localfs.AsideName(name)))))
	}
	s.Expect(fault.Partial, archivetest.Err(put.Run(t.Context(), s.Handle, sources, "/src", removing)))
	expectLeft(s, "changed")
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, sources, "/src", removing)))
	if contents := s.Contents(); len(contents) != 3 || contents["/src/changed"] != string(changed) {
		t.Errorf("the archive has %d files", len(contents))
	}
}

func TestAMissingSourceIsAMistakeThoughTheArchiveHasItsName(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/a", 100)
	s.Put("src")
	s.Expect(fs.ErrNotExist, archivetest.Err(s.TryPut(t.Context(), "archive/src", removing)))
	s.Expect(nil, move(t.Context(), s))
	s.Expect(fs.ErrNotExist, move(t.Context(), s))
	for range 2 { // nor is it forgiven because the same command has removed another
		s.Write("other", 100)
		s.Expect(fault.Partial, archivetest.Err(put.Run(t.Context(), s.Handle, []string{s.At("src"), s.At("other")}, "/", removing)))
	}
}

func TestAFileThatIsLeftAsideIsStoredIfItsNameIsTaken(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/a", 100)
	s.Put("src")
	aside := s.Write("src/"+localfs.AsideName("a"), 200)
	s.Write("src/a", 300)
	opts := removing
	opts.IgnoreExisting = true
	s.Expect(fault.Partial, archivetest.Err(s.TryPut(t.Context(), "src", opts)))
	s.Expect(nil, move(t.Context(), s))
	if expectLeft(s); !slices.Contains(slices.Collect(maps.Values(s.Contents())), string(aside)) {
		t.Error("it is lost")
	}
}

func TestALongNameAndAListOfPaths(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	long := strings.Repeat("n", 255)
	for _, name := range []string{"d/" + long, "d/e/b", "other/c"} {
		s.Write("src/"+name, 100)
	}
	opts := removing
	opts.Selection = selection.Selection{Parents: true, NoRecursion: true}
	sources := []string{s.At("src"), s.At("src/d"), s.At("src/d/" + long), s.At("src/d/e"), s.At("src/d/e/b")}
	s.Expect(nil, archivetest.Err(put.Run(t.Context(), s.Handle, sources, "/", opts)))
	expectLeft(s, "other/c")
}

func TestAJobRemovesItsSources(t *testing.T) {
	s := archivetest.NewForJobs(t)
	files := int64(len(s.LocalFiles("src")))
	s.StartDaemon("one", nil)
	job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/", Put: &removing}, jobs.SubmitOptions{}), nil)
	if expectLeft(s); job.Summary.Removed != files || job.Summary.Files != files || job.Units == 0 {
		t.Errorf("the counts are %+v", job.Summary)
	}
}
