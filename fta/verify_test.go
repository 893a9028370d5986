package fta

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

	"nlda/internal/core/report"
)

// verify compares an archive path with a local one, which keeps any slash at its end.
func (s *site) verify(path, local string, exclude ...string) error {
	_, err := s.Verify(s.t.Context(), []string{path}, VerifyOptions{Watch: s.watch(), Against: s.dir + "/" + local, Exclude: exclude})
	return err
}

// said returns the paths and messages of the last call's events of one kind.
func (s *site) said(kind report.EventKind) (lines []string) {
	for _, e := range s.events {
		if e.Kind == kind {
			lines = append(lines, fmt.Sprint(strings.TrimPrefix(e.Path, s.dir+"/"), ": ", e.Err))
		}
	}
	return lines
}

func (s *site) expectSaid(kind report.EventKind, starts ...string) {
	s.t.Helper()
	if got := s.said(kind); !slices.EqualFunc(got, starts, strings.HasPrefix) {
		s.t.Errorf("got %q, want %q", got, starts)
	}
}

// runSite has the tree run, locally and at /c/run.
func runSite(t *testing.T) *site {
	s := newSite(t, small, 6)
	s.write("run/a", 100)
	s.write("run/sub/deep/b", 100)
	must(t, os.Symlink("a", s.at("run/link")))
	_, err := s.Put(t.Context(), []string{s.at("run")}, "/c", PutOptions{})
	must(t, err)
	return s
}

func (s *site) endLifetime(path string, in time.Duration) error {
	_, err := s.SetTerms(s.t.Context(), path, func(t *Terms) { t.Ends = time.Now().Add(in) })
	return err
}

func TestVerifyLooksAgainAtTheEnd(t *testing.T) {
	only := func(_ report.Summary, err error) error { return err }
	for name, c := range map[string]struct {
		change func(s *site) error
		want   string
	}{
		"new file":      {func(s *site) error { return os.WriteFile(s.at("run/sub/deep/c"), nil, 0o644) }, "run/sub/deep/c: it is not in the archive"},
		"new directory": {func(s *site) error { return os.Mkdir(s.at("run/sub/new"), 0o755) }, "run/sub/new: it is not in the archive"},
		"same size and mtime": {func(s *site) error {
			st, err := os.Stat(s.at("run/sub/deep/b"))
			s.overwrite("run/sub/deep/b", 5, []byte("other"))
			return errors.Join(err, os.Chtimes(s.at("run/sub/deep/b"), time.Time{}, st.ModTime()))
		}, "run/sub/deep/b: it changed"},
		"link": {func(s *site) error {
			return errors.Join(os.Remove(s.at("run/link")), os.Symlink("b", s.at("run/link")))
		}, "run/link: it changed"},
		"removed file":   {func(s *site) error { return os.Remove(s.at("run/a")) }, "run: files were removed"},
		"directory mode": {func(s *site) error { return os.Chmod(s.at("run/sub"), 0o700) }, "run/sub: it changed"},
		"other top": {func(s *site) error {
			return errors.Join(os.Rename(s.at("run"), s.at("old")), os.Mkdir(s.at("run"), 0o755))
		}, "run: it changed"},
		"stored but not compared": {func(s *site) error {
			s.write("run/c", 1)
			return only(s.Put(s.t.Context(), []string{s.at("run/c")}, "/c/run", PutOptions{}))
		}, "run/c: it was not compared"},
		"archived file removed": {func(s *site) error {
			return only(s.Remove(s.t.Context(), []string{"/c/run/sub/deep/b"}, RemoveOptions{}))
		}, "/c/run/sub/deep/b: it was removed"},
		"archived file replaced": {func(s *site) error {
			return only(s.PutStream(s.t.Context(), strings.NewReader("other"), "/c/run/a", PutOptions{}))
		}, "/c/run/a: it was removed"},
		"archived parent moved": {func(s *site) error {
			return only(s.Move(s.t.Context(), []string{"/c"}, "/d", MoveOptions{}))
		}, "/c/run: it was removed"},
		"lifetime above": {func(s *site) error { return s.endLifetime("/c", -time.Hour) }, "/c: its lifetime ended"},
		"lifetime at":    {func(s *site) error { return s.endLifetime("/c/run", -time.Hour) }, "/c/run: its lifetime ended"},
		"lifetime below": {func(s *site) error { return s.endLifetime("/c/run/sub/deep", -time.Hour) }, "/c/run/sub/deep: its lifetime ended"},
		"excluded file":  {func(s *site) error { return os.WriteFile(s.at("run/sub/x.tmp"), nil, 0o644) }, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s := runSite(t)
			// All three files lie in one stripe, so they have all been compared when the first is reported.
			watch, change := s.watch(), sync.OnceFunc(func() { must(t, c.change(s)) })
			_, err := s.Verify(t.Context(), []string{"/c/run"}, VerifyOptions{Against: s.at("run"), Exclude: []string{"*.tmp"}, Watch: report.Watch{OnEvent: func(e report.Event) {
				watch.OnEvent(e)
				change()
			}}})
			if c.want == "" {
				s.expect(nil, err)
				return
			}
			s.expect(ErrPartial, err)
			s.expectSaid(report.EventFailed, c.want)
		})
	}
}

func TestVerifyCoversAllOfTheLocalPath(t *testing.T) {
	s := runSite(t)
	s.expect(nil, s.verify("/c/ru*", "run"))
	s.expect(nil, s.verify("/c/run/a", "run/a"))
	s.expect(nil, s.verify("/c/run/link", "run/link"))
	s.expect(nil, s.verify("/c/run/sub/deep/*", "run/sub/deep"))
	s.expect(ErrPartial, s.verify("/c/run/a", "run"))
	s.expect(ErrPartial, s.verify("/c/run/a*", "run/"))
	s.expect(nil, s.verify("/c/run/a", "run", "sub", "link"))
	s.expect(ErrInvalid, s.verify("/c/run/*", "run"))

	s.expect(fs.ErrNotExist, s.verify("/c/run", "run", "*"))
	s.expect(fs.ErrNotExist, s.verify("/c/run", "run", "a", "b", "link"))
	s.expect(fs.ErrNotExist, s.verify("/c/run/a", "run/a", "a"))
	must(t, errors.Join(os.Mkdir(s.at("empty"), 0o755), s.Mkdir(t.Context(), "/empty")))
	s.expect(fs.ErrNotExist, s.verify("/empty", "empty"))
	must(t, errors.Join(os.Mkdir(s.at("empty/sub"), 0o755), s.Mkdir(t.Context(), "/empty/sub")))
	s.expect(nil, s.verify("/empty", "empty"))
	s.write("empty/x.tmp", 1)
	s.expect(fs.ErrNotExist, s.verify("/empty", "empty", "*.tmp"))

	must(t, os.Symlink("run", s.at("latest")))
	s.expect(nil, s.verify("/c/run", "latest"))
	s.expect(nil, s.verify("/c/run", "latest/"))
	s.put("latest")
	s.expect(ErrPartial, s.verify("/latest", "latest"))
	s.expect(ErrPartial, s.verify("/latest", "latest/"))
	s.expect(unix.ENOTDIR, s.verify("/c/run/link", "run/link/"))
}

func TestVerifyWarnsOfAttributesAndLifetimes(t *testing.T) {
	s := runSite(t)
	must(t, s.endLifetime("/c", 30*24*time.Hour))
	s.get("/c/run", "copy", GetOptions{})
	for _, local := range []string{"run", "copy/run"} {
		s.expect(nil, s.verify("/c/run", local))
		s.expectSaid(report.EventWarning)
	}
	for want, change := range map[string]func(path string) error{
		"the mode is 0600, not 0644": func(path string) error { return os.Chmod(path, 0o600) },
		"the mtime is":               func(path string) error { return os.Chtimes(path, time.Time{}, time.Unix(5, 0)) },
		"the extended attributes":    func(path string) error { return unix.Setxattr(path, "user.note", []byte("x"), 0) },
	} {
		must(t, os.Remove(s.at("copy/run/a")))
		s.get("/c/run", "copy", GetOptions{})
		must(t, change(s.at("copy/run/a")))
		s.expect(nil, s.verify("/c/run", "copy/run"))
		s.expectSaid(report.EventWarning, "copy/run/a: its attributes differ from the archived ones: "+want)
	}

	must(t, s.endLifetime("/c", time.Hour))
	s.expect(nil, s.verify("/c/run", "run"))
	s.expectSaid(report.EventWarning, "/c: its lifetime ends soon")

	for i := range 2 * maxAttrWarnings {
		s.write(fmt.Sprint("many/", i), 1)
	}
	s.put("many")
	_, err := s.Chown(t.Context(), Owner{UID: new(uint32(4242))}, []string{"/many/*"}, ChangeOptions{})
	must(t, err)
	s.expect(nil, s.verify("/many", "many"))
	want := slices.Repeat([]string{"many/"}, maxAttrWarnings)
	s.expectSaid(report.EventWarning, append(want, ": the attributes of 10 more files differ too")...)
}

func TestVerifyMeasuresTheMargin(t *testing.T) {
	s := runSite(t)
	atLeast := func(margin int) error {
		_, err := s.Verify(t.Context(), []string{"/c"}, VerifyOptions{Watch: s.watch(), MinMargin: &margin})
		return err
	}
	s.expect(nil, atLeast(2))
	s.expect(ErrPartial, atLeast(3))
	s.expect(ErrInvalid, atLeast(-1))

	// The catalog knows of neither of these.
	record := s.records()[0]
	must(t, os.Remove(s.shardPath(record, 2)))
	s.expect(ErrPartial, atLeast(2))
	s.expect(nil, atLeast(1))
	s.expectSaid(report.EventWarning)
	at, _ := record.Address(1)
	must(t, os.Rename(s.at("archive/disks/"+string(at.Disk)), s.at("away")))
	s.restart(0, nil)
	s.expect(ErrUnavailable, atLeast(1))
	s.expect(nil, s.verify("/c/run", "run"))
	if said := s.said(report.EventWarning); len(said) != 1 || !strings.Contains(said[0], "its margin is only 0, and 2 files have") {
		t.Errorf("the warnings are %q", said)
	}
}
