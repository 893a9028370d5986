package put_test

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/get"
	"nlda/internal/ops/jobs"
	"nlda/internal/ops/put"
	"nlda/internal/ops/rebuild"
)

// recall replaces the local src with a copy from the archive.
func recall(s *archivetest.Site) {
	treetest.Must(s.T, os.Rename(s.At("src"), s.At("old")))
	s.Get("/src", ".", get.Options{})
}

func TestTheSameDataIsNotStoredAgain(t *testing.T) {
	changes := map[string]func(*archivetest.Site){
		"a chmod": func(s *archivetest.Site) {
			for _, name := range []string{"small", "d/large", "empty"} {
				treetest.Must(s.T, os.Chmod(s.At("src/"+name), 0o600))
			}
		},
		"new hard links": func(s *archivetest.Site) {
			for _, name := range []string{"src/a-met-first", "src/z-met-last", "outside"} {
				treetest.Must(s.T, os.Link(s.At("src/d/large"), s.At(name)))
			}
		},
		"a recall": recall,
	}
	for name, change := range changes {
		t.Run(name, func(t *testing.T) {
			archivetest.InEachFormat(t, func(t *testing.T, format int) {
				s := archivetest.NewInFormat(t, archivetest.Small, 6, format)
				s.Write("src/small", 100)
				s.Write("src/empty", 0)
				s.Write("src/d/large", 1_000_000)
				s.Write("src/linked", 50_000)
				treetest.Must(t, os.Link(s.At("src/linked"), s.At("src/d/linked")))
				treetest.Must(t, os.Symlink("small", s.At("src/link")))
				s.Put("src")
				change(s)
				if again := s.Put("src"); again.Bytes != 0 || again.Replaced != 0 || len(s.Trash()) != 0 {
					t.Errorf("the put has done %+v", again)
				}
				treetest.Must(t, os.RemoveAll(s.At("outside")))
				s.RoundTrip()
				s.Put("src")
				if again := s.Put("src"); again.Files != 0 {
					t.Errorf("a put with nothing to do has done %+v", again)
				}
				s.Collect(gc.Options{EmptyTrash: true})
				s.LoseCatalog(rebuild.Options{}, nil)
				s.RoundTrip()
				s.ExpectEmptiable()
			})
		})
	}
}

func TestOtherDataWithTheSameSizeAndMTimeIsStored(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for name, size := range map[string]int{"small": 100, "large": 1_000_000, "same": 100} {
		s.Write("src/"+name, size)
	}
	treetest.Must(t, os.Link(s.At("src/large"), s.At("src/link")))
	s.Put("src")
	s.Forge("src/small")
	s.Forge("src/large")
	treetest.Must(t, os.Chmod(s.At("src/same"), 0o600))
	if again := s.Put("src"); again.Bytes != 1_000_100 || again.Replaced != 3 || again.Files != 4 {
		t.Errorf("the put has done %+v", again)
	}
	s.RoundTrip()
}

func TestFilesThatHaveCeasedToBeLinkedComeBackApart(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	data := s.Write("src/a", 1000)
	treetest.Must(t, os.Link(s.At("src/a"), s.At("src/b")))
	s.Put("src")
	st, err := os.Stat(s.At("src/b"))
	treetest.Must(t, err)
	treetest.Must(t, os.Remove(s.At("src/b")))
	treetest.Write(t, s.At("src/b"), data)
	treetest.Must(t, os.Chtimes(s.At("src/b"), st.ModTime(), st.ModTime()))
	s.Put("src")
	s.RoundTrip()
}

func TestAJobStoresNoRecalledDataAgainAndCountsWhatItReplaces(t *testing.T) {
	s := archivetest.NewForJobs(t)
	s.Write("src/3", 200_000)
	s.Write("src/unlinked", 3_000_000)
	s.Put("src")
	recall(s)
	s.Write("src/3", 10)
	treetest.Must(t, os.Chtimes(s.At("src/3"), time.Unix(1, 0), time.Unix(1, 0)))
	s.StartDaemon("one", nil)
	job := s.Await(s.Submit(jobs.Transfer{Sources: []string{s.At("src")}, Dest: "/", Put: &put.Options{}}, jobs.SubmitOptions{}), nil)
	if got := job.Summary; got.Bytes != 10 || got.Replaced != 1 || got.Warnings != 1 || got.Skipped != 16 {
		t.Errorf("the job has done %+v", got)
	}
	s.RoundTrip()
}

func TestOlderFiles(t *testing.T) {
	for _, c := range []struct {
		opts         put.Options
		kept, warned []string
	}{
		{warned: []string{"older"}},
		{opts: put.Options{Update: true}, kept: []string{"older"}},
		{opts: put.Options{IgnoreExisting: true}, kept: []string{"newer", "older"}},
	} {
		s := archivetest.NewQuick(t, archivetest.Small, 6)
		for _, name := range []string{"older", "newer", "same"} {
			s.Write("src/"+name, 10)
		}
		s.Put("src")
		for _, name := range []string{"older", "newer", "new"} {
			s.Write("src/"+name, 20)
		}
		treetest.Must(t, os.Chtimes(s.At("src/older"), time.Unix(1, 0), time.Unix(1, 0)))
		summary, err := s.TryPut(t.Context(), "src", c.opts)
		s.Expect(nil, err)
		kept, warned := s.Saw(report.EventKept), s.Saw(report.EventWarning)
		if !slices.Equal(kept, c.kept) || !slices.Equal(warned, c.warned) || summary.Replaced != int64(2-len(kept)) || summary.Skipped != 1 {
			t.Errorf("%+v has kept %q, warned of %q, and done %+v", c.opts, kept, warned, summary)
		}
		for _, name := range kept {
			if data, err := s.Cat("/src/" + name); err != nil || len(data) != 10 {
				t.Errorf("%+v has replaced %s: %v", c.opts, name, err)
			}
		}
	}
}

func TestAPipeOverAFile(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	pipe := func(text string, opts put.Options) report.Summary {
		summary, err := put.Stream(t.Context(), s.Handle, strings.NewReader(text), "/file", opts)
		s.Expect(nil, err)
		return summary
	}
	pipe("data", put.Options{})
	if got := pipe("other", put.Options{IgnoreExisting: true}); got != (report.Summary{Kept: 1}) {
		t.Errorf("with IgnoreExisting it has done %+v", got)
	}
	if got := pipe("other", put.Options{DryRun: true}); got.Warnings != 0 || got.Replaced != 1 {
		t.Errorf("a dry run has done %+v", got)
	}
	if got := pipe("", put.Options{}); got.Warnings != 1 || got.Replaced != 1 {
		t.Errorf("an empty pipe has done %+v", got)
	}
}
