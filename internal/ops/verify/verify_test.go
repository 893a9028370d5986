package verify_test

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/quirkfs"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/ops/verify"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

// said returns the paths and messages of the last call's events of one kind.
func said(s *archivetest.Site, kind report.EventKind) (lines []string) {
	for _, e := range s.Events {
		if e.Kind == kind {
			lines = append(lines, fmt.Sprint(strings.TrimPrefix(e.Path, s.Dir+"/"), ": ", e.Err))
		}
	}
	return lines
}

func expectSaid(s *archivetest.Site, kind report.EventKind, starts ...string) {
	s.T.Helper()
	if got := said(s, kind); !slices.EqualFunc(got, starts, strings.HasPrefix) {
		s.T.Errorf("got %q, want %q", got, starts)
	}
}

// runSite has the tree run, locally and at /c/run.
func runSite(t *testing.T) *archivetest.Site {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("run/a", 100)
	s.Write("run/sub/deep/b", 100)
	treetest.Must(t, os.Symlink("a", s.At("run/link")))
	_, err := put.Run(t.Context(), s.Handle, []string{s.At("run")}, "/c", put.Options{})
	treetest.Must(t, err)
	return s
}

func endLifetime(s *archivetest.Site, path string, in time.Duration) error {
	_, err := edit.SetTerms(s.T.Context(), s.Handle, path, func(t *quota.Terms) { t.Ends = time.Now().Add(in) })
	return err
}

func TestVerifyLooksAgainAtTheEnd(t *testing.T) {
	only := func(_ report.Summary, err error) error { return err }
	for name, c := range map[string]struct {
		change func(s *archivetest.Site) error
		want   string
	}{
		"new file":      {func(s *archivetest.Site) error { return os.WriteFile(s.At("run/sub/deep/c"), nil, 0o644) }, "run/sub/deep/c: it is not in the archive"},
		"new directory": {func(s *archivetest.Site) error { return os.Mkdir(s.At("run/sub/new"), 0o755) }, "run/sub/new: it is not in the archive"},
		"same size and mtime": {func(s *archivetest.Site) error {
			st, err := os.Stat(s.At("run/sub/deep/b"))
			s.Overwrite("run/sub/deep/b", 5, []byte("other"))
			return errors.Join(err, os.Chtimes(s.At("run/sub/deep/b"), time.Time{}, st.ModTime()))
		}, "run/sub/deep/b: it changed"},
		"link": {func(s *archivetest.Site) error {
			return errors.Join(os.Remove(s.At("run/link")), os.Symlink("b", s.At("run/link")))
		}, "run/link: it changed"},
		"removed file":   {func(s *archivetest.Site) error { return os.Remove(s.At("run/a")) }, "run: files were removed"},
		"directory mode": {func(s *archivetest.Site) error { return os.Chmod(s.At("run/sub"), 0o700) }, "run/sub: it changed"},
		"other top": {func(s *archivetest.Site) error {
			return errors.Join(os.Rename(s.At("run"), s.At("old")), os.Mkdir(s.At("run"), 0o755))
		}, "run: it changed"},
		"stored but not compared": {func(s *archivetest.Site) error {
			s.Write("run/c", 1)
			return only(put.Run(s.T.Context(), s.Handle, []string{s.At("run/c")}, "/c/run", put.Options{}))
		}, "run/c: it was not compared"},
		"archived file removed": {func(s *archivetest.Site) error {
			return only(edit.Remove(s.T.Context(), s.Handle, []string{"/c/run/sub/deep/b"}, edit.RemoveOptions{}))
		}, "/c/run/sub/deep/b: it was removed"},
		"archived file replaced": {func(s *archivetest.Site) error {
			return only(put.Stream(s.T.Context(), s.Handle, strings.NewReader("other"), "/c/run/a", put.Options{}))
		}, "/c/run/a: it was removed"},
		"archived parent moved": {func(s *archivetest.Site) error {
			return only(edit.Move(s.T.Context(), s.Handle, []string{"/c"}, "/d", edit.MoveOptions{}))
		}, "/c/run: it was removed"},
		"lifetime above": {func(s *archivetest.Site) error { return endLifetime(s, "/c", -time.Hour) }, "/c: its lifetime ended"},
		"lifetime at":    {func(s *archivetest.Site) error { return endLifetime(s, "/c/run", -time.Hour) }, "/c/run: its lifetime ended"},
		"lifetime below": {func(s *archivetest.Site) error { return endLifetime(s, "/c/run/sub/deep", -time.Hour) }, "/c/run/sub/deep: its lifetime ended"},
		"excluded file":  {func(s *archivetest.Site) error { return os.WriteFile(s.At("run/sub/x.tmp"), nil, 0o644) }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := runSite(t)
			// All three files lie in one stripe, so they have all been compared when the first is reported.
			watch, change := s.Watch(), sync.OnceFunc(func() { treetest.Must(t, c.change(s)) })
			_, err := verify.Run(t.Context(), s.Handle, []string{"/c/run"}, verify.Options{Against: s.At("run"), Exclude: []string{"*.tmp"}, Watch: report.Watch{OnEvent: func(e report.Event) {
				watch.OnEvent(e)
				change()
			}}})
			if c.want == "" {
				s.Expect(nil, err)
				return
			}
			s.Expect(fault.Partial, err)
			expectSaid(s, report.EventFailed, c.want)
		})
	}
}

func TestVerifyCoversAllOfTheLocalPath(t *testing.T) {
	s := runSite(t)
	s.Expect(nil, s.Verify("/c/ru*", "run"))
	s.Expect(nil, s.Verify("/c/run/a", "run/a"))
	s.Expect(nil, s.Verify("/c/run/link", "run/link"))
	s.Expect(nil, s.Verify("/c/run/sub/deep/*", "run/sub/deep"))
	s.Expect(fault.Partial, s.Verify("/c/run/a", "run"))
	s.Expect(fault.Partial, s.Verify("/c/run/a*", "run/"))
	s.Expect(nil, s.Verify("/c/run/a", "run", "sub", "link"))
	s.Expect(fault.Invalid, s.Verify("/c/run/*", "run"))

	s.Expect(fs.ErrNotExist, s.Verify("/c/run", "run", "*"))
	s.Expect(fs.ErrNotExist, s.Verify("/c/run", "run", "a", "b", "link"))
	s.Expect(fs.ErrNotExist, s.Verify("/c/run/a", "run/a", "a"))
	treetest.Must(t, errors.Join(os.Mkdir(s.At("empty"), 0o755), put.Mkdir(t.Context(), s.Handle, "/empty")))
	s.Expect(fs.ErrNotExist, s.Verify("/empty", "empty"))
	treetest.Must(t, errors.Join(os.Mkdir(s.At("empty/sub"), 0o755), put.Mkdir(t.Context(), s.Handle, "/empty/sub")))
	s.Expect(nil, s.Verify("/empty", "empty"))
	s.Write("empty/x.tmp", 1)
	s.Expect(fs.ErrNotExist, s.Verify("/empty", "empty", "*.tmp"))

	treetest.Must(t, os.Symlink("run", s.At("latest")))
	s.Expect(nil, s.Verify("/c/run", "latest"))
	s.Expect(nil, s.Verify("/c/run", "latest/"))
	s.Put("latest")
	s.Expect(fault.Partial, s.Verify("/latest", "latest"))
	s.Expect(fault.Partial, s.Verify("/latest", "latest/"))
	s.Expect(unix.ENOTDIR, s.Verify("/c/run/link", "run/link/"))
}

func TestVerifyWarnsOfAttributesAndLifetimes(t *testing.T) {
	s := runSite(t)
	treetest.Must(t, endLifetime(s, "/c", 60*24*time.Hour))
	s.Get("/c/run", "copy", get.Options{})
	for _, local := range []string{"run", "copy/run"} {
		s.Expect(nil, s.Verify("/c/run", local))
		expectSaid(s, report.EventWarning)
	}
	for want, change := range map[string]func(path string) error{
		"the mode is 0600, not 0644": func(path string) error { return os.Chmod(path, 0o600) },
		"the mtime is":               func(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(5, 0)) },
		"the extended attributes":    func(path string) error { return unix.Setxattr(path, "user.note", []byte("x"), 0) },
	} {
		treetest.Must(t, os.Remove(s.At("copy/run/a")))
		s.Get("/c/run", "copy", get.Options{})
		treetest.Must(t, change(s.At("copy/run/a")))
		s.Expect(nil, s.Verify("/c/run", "copy/run"))
		expectSaid(s, report.EventWarning, "copy/run/a: its attributes differ from the archived ones: "+want)
	}

	treetest.Must(t, endLifetime(s, "/c", time.Hour))
	s.Expect(nil, s.Verify("/c/run", "run"))
	expectSaid(s, report.EventWarning, "/c: its lifetime ends soon")

	for i := range 2 * verify.MaxAttrWarnings {
		s.Write(fmt.Sprint("many/", i), 1)
	}
	s.Put("many")
	_, err := edit.Chown(t.Context(), s.Handle, edit.Owner{UID: new(uint32(4242))}, []string{"/many/*"}, edit.ChangeOptions{})
	treetest.Must(t, err)
	s.Expect(nil, s.Verify("/many", "many"))
	want := slices.Repeat([]string{"many/"}, verify.MaxAttrWarnings)
	expectSaid(s, report.EventWarning, append(want, ": the attributes of 10 more files differ too")...)
}

func TestVerifyMeasuresTheMargin(t *testing.T) {
	s := runSite(t)
	atLeast := func(margin int) error {
		_, err := verify.Run(t.Context(), s.Handle, []string{"/c"}, verify.Options{Watch: s.Watch(), MinMargin: &margin})
		return err
	}
	s.Expect(nil, atLeast(2))
	s.Expect(fault.Partial, atLeast(3))
	s.Expect(fault.Invalid, atLeast(-1))

	// The catalog knows of neither of these.
	record := s.Records()[0]
	treetest.Must(t, os.Remove(s.ShardPath(record, 2)))
	s.Expect(fault.Partial, atLeast(2))
	s.Expect(nil, atLeast(1))
	expectSaid(s, report.EventWarning)
	at, _ := record.Address(1)
	treetest.Must(t, os.Rename(s.At("archive/disks/"+string(at.Disk)), s.At("away")))
	s.Restart(0, nil)
	s.Expect(fault.Unavailable, atLeast(1))
	s.Expect(nil, s.Verify("/c/run", "run"))
	if said := said(s, report.EventWarning); len(said) != 1 || !strings.Contains(said[0], "its margin is only 0, and 2 files have") {
		t.Errorf("the warnings are %q", said)
	}
}

func TestVerifyAgainstNamesEveryDifference(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	for _, name := range []string{"same", "forged", "longer", "gone", "gonedir/f", "retyped"} {
		s.Write("src/"+name, 700_000)
	}
	s.Put("src")
	s.Forge("src/forged")
	s.Write("src/longer", 700_001)
	s.Write("src/newdir/f", 1)
	s.Write("src/ignored.tmp", 1)
	for _, name := range []string{"gone", "gonedir", "retyped"} {
		treetest.Must(t, os.RemoveAll(s.At("src/"+name)))
	}
	treetest.Must(t, os.Symlink("same", s.At("src/retyped")))
	_, err := verify.Run(t.Context(), s.Handle, []string{"/src"}, verify.Options{Against: s.At("src"), Exclude: []string{"*.tmp"}, Watch: s.Watch()})
	s.Expect(fault.Partial, err)
	if got := fmt.Sprint(slices.Sorted(slices.Values(s.Saw(report.EventFailed))), s.Saw(report.EventDone)); got != "[forged gone gonedir longer newdir retyped] [same]" {
		t.Errorf("failed and done: %s", got)
	}
	for _, against := range []string{"src/same"} {
		_, err := verify.Run(t.Context(), s.Handle, []string{"/src/same"}, verify.Options{Against: s.At(against)})
		treetest.Must(t, err)
	}
}

func TestVerifyDoesNotRelyOnCoarseStamps(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	pfs := s.Mount(quirkfs.Quirks{WholeSeconds: true})
	data := s.Write("back/run/a", 10)
	s.Put("pfs/run")
	s.Overwrite("back/run/a", 0, data) // so that the next write could come within the same second
	pfs.AfterNextRead(func() { s.Overwrite("back/run/a", 0, []byte("other")) })
	s.Expect(fault.Partial, s.Verify("/run", "pfs/run"))

	s = archivetest.New(t, archivetest.Small, 6)
	pfs = s.Mount(quirkfs.Quirks{FrozenStamps: true, Caches: true})
	s.Write("back/run/sub/a", 10)
	s.Put("pfs/run")
	pfs.AfterNextRead(func() { s.Write("back/run/sub/b", 10) })
	s.Expect(fault.Partial, s.Verify("/run", "pfs/run"))
}
