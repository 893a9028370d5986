package get_test

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/store"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestGetReplacesOnlyWhenAsked(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	s.Put("src")
	s.Get("/src", "out", get.Options{})

	s.Forge("out/src/lengths/300000")
	s.Forge("out/src/lengths/1500000") // this file has a second name
	s.Write("out/src/lengths/4015", 7)
	treetest.Must(t, os.Remove(s.At("out/src/links/broken")))
	treetest.Must(t, os.Symlink("elsewhere", s.At("out/src/links/broken")))
	treetest.Must(t, os.Remove(s.At("out/src/links/hard0")))
	treetest.Must(t, os.Chmod(s.At("out/src/lengths/4016"), 0o600))
	f, err := os.OpenFile(s.At("out/src/holes/middle"), os.O_WRONLY, 0)
	treetest.Must(t, err)
	_, err = f.WriteAt([]byte{1}, 1<<33-1)
	treetest.Must(t, err)
	treetest.Must(t, f.Close())
	mine := s.Read("out/src/lengths/300000")

	_, err = s.TryGet(t.Context(), "/src", "out", get.Options{})
	s.Expect(fault.Partial, err)
	failed := s.Saw(report.EventFailed)
	slices.Sort(failed)
	if got := fmt.Sprint(failed, s.Saw(report.EventWarning), s.Saw(report.EventDone)); got != "[1500000 300000 4015 broken hard3 middle] [4016] [hard0]" {
		t.Errorf("failed, warned and done: %s", got)
	}
	if !bytes.Equal(s.Read("out/src/lengths/300000"), mine) {
		t.Error("a local file was replaced")
	}
	s.Get("/src", "out", get.Options{Overwrite: true})
	treetest.Same(t, s.At("src"), s.At("out/src"))
}

func TestGetStaysInsideItsDestination(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	for _, name := range []string{"src/dir/f", "src/file", "src/hard", "outside/f"} {
		s.Write(name, 10)
	}
	treetest.Must(t, os.Symlink(s.At("outside"), s.At("src/escape")))
	s.Put("src")
	if _, err := put.Run(t.Context(), s.Handle, []string{s.At("src/file")}, "/src/escape", put.Options{}); err == nil {
		t.Error("a put went through a link in the archive")
	}
	treetest.Must(t, os.MkdirAll(s.At("out/src"), 0o755))
	treetest.Must(t, os.Symlink(s.At("outside"), s.At("out/src/dir")))
	treetest.Must(t, os.Symlink(s.At("outside/f"), s.At("out/src/file")))
	treetest.Must(t, os.Link(s.At("outside/f"), s.At("out/src/hard")))
	before := fmt.Sprint(treetest.Survey(t, s.At("outside")))

	for _, path := range []string{"/src", "/src/dir/f", "/../src/dir/../dir/f"} {
		_, err := s.TryGet(t.Context(), path, "out", get.Options{Selection: selection.Selection{Parents: true}})
		s.Expect(fault.Partial, err)
	}
	s.Get("/src", "out", get.Options{Overwrite: true})
	treetest.Same(t, s.At("src"), s.At("out/src"))
	if after := fmt.Sprint(treetest.Survey(t, s.At("outside"))); after != before {
		t.Errorf("outside was %s\nand is %s", before, after)
	}
}

func TestGetTimesAndAttributes(t *testing.T) {
	s, long := archivetest.New(t, archivetest.Small, 6), time.Unix(1e9, 0)
	s.Write("src/f", 10)
	treetest.Must(t, unix.Setxattr(s.At("src/f"), "user.beegfs.pattern", []byte("x"), 0))
	treetest.Must(t, unix.Setxattr(s.At("src/f"), "system.posix_acl_access", treetest.ACL(), 0))
	treetest.Must(t, os.Chtimes(s.At("src/f"), long, long))
	s.Write("plain/sub/f", 10)
	s.Put("src")
	s.Put("plain")

	for i, c := range []struct {
		get.Options
		want string
	}{
		{get.Options{}, "740 old acl"}, {get.Options{Touch: true}, "740 new acl"},
		{get.Options{LayoutXattrs: true}, "740 old acl layout"}, {get.Options{NoXattrs: true}, "700 old"},
	} {
		out := fmt.Sprint("out", i)
		s.Get("/src/f", out, c.Options)
		var st syscall.Stat_t
		treetest.Must(t, syscall.Stat(s.At(out+"/f"), &st))
		got := fmt.Sprintf("%o %s", st.Mode&0o777, map[bool]string{true: "old", false: "new"}[st.Mtim.Sec == long.Unix()])
		for _, x := range [][2]string{{"system.posix_acl_access", " acl"}, {"user.beegfs.pattern", " layout"}} {
			if _, err := unix.Getxattr(s.At(out+"/f"), x[0], nil); err == nil {
				got += x[1]
			}
		}
		if got != c.want || st.Atim.Sec < st.Ctim.Sec-1 {
			t.Errorf("%+v: got %s with the atime %d, want %s", c.Options, got, st.Atim.Sec, c.want)
		}
	}

	treetest.Must(t, os.Mkdir(s.At("inheriting"), 0o755))
	treetest.Must(t, unix.Setxattr(s.At("inheriting"), "system.posix_acl_default", treetest.ACL(), 0))
	s.Get("/plain", "inheriting", get.Options{})
	treetest.Same(t, s.At("plain"), s.At("inheriting/plain"))
}

// interruptGet cancels a get of /src at its nth read of a shard, and reports whether the get made that many reads.
func interruptGet(s *archivetest.Site, n int64, local string, opts get.Options) bool {
	ctx, cancel := context.WithCancel(s.T.Context())
	defer cancel()
	var reads atomic.Int64
	s.Shards.BeforeRead = func(store.ShardName) error {
		if reads.Add(1) == n {
			cancel()
		}
		return nil
	}
	_, err := s.TryGet(ctx, "/src", local, opts)
	s.Shards.BeforeRead = nil
	s.Shards.Bytes.Store(0)
	if err != nil {
		s.Expect(fault.Unavailable, err)
	}
	return err != nil
}

func fillForResume(s *archivetest.Site) {
	for i := range 40 {
		s.Write(fmt.Sprintf("src/f%02d", i), 50_000)
	}
	s.Write("src/large", 6_000_000)
	treetest.Must(s.T, os.Link(s.At("src/large"), s.At("src/link")))
	s.Put("src")
}

func TestGetInterruptedAnywhere(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	fillForResume(s)
	for n := int64(1); interruptGet(s, n, "out", get.Options{}); n += 6 {
		for _, name := range s.LocalFiles("out") {
			if !strings.Contains(name, ".fta-") && !bytes.Equal(s.Read("out/"+name), s.Read(name)) {
				t.Fatalf("after %d reads, %s is wrong", n, name)
			}
		}
		s.Get("/src", "out", get.Options{})
		treetest.Same(t, s.At("src"), s.At("out/src"))
		if len(s.LocalFiles("out")) != 42 {
			t.Fatalf("after %d reads and a rerun there are %q", n, s.LocalFiles("out"))
		}
		treetest.Must(t, os.RemoveAll(s.At("out")))
	}
}

func TestGetResumes(t *testing.T) {
	for name, c := range map[string]struct {
		between      func(s *archivetest.Site, part string)
		mostRead     int64
		wantConflict []string
	}{
		"untouched":          {between: func(*archivetest.Site, string) {}, mostRead: 4_500_000},
		"a file is edited":   {between: func(s *archivetest.Site, _ string) { s.Forge("out/src/f03") }, wantConflict: []string{"f03"}},
		"the part is gone":   {between: func(s *archivetest.Site, part string) { treetest.Must(s.T, os.Remove(part)) }},
		"the part is edited": {between: func(s *archivetest.Site, part string) { s.Forge(strings.TrimPrefix(part, s.Dir)) }},
		"the part is a link": {between: func(s *archivetest.Site, part string) {
			treetest.Must(s.T, os.Truncate(part, 0))
			treetest.Must(s.T, os.Truncate(part, 6_000_000))
			treetest.Must(s.T, os.Link(part, s.At("elsewhere")))
		}},
		"the archive has changed": {between: func(s *archivetest.Site, _ string) {
			s.Forge("src/f03")
			s.Put("src")
		}, wantConflict: []string{"f03"}},
	} {
		t.Run(name, func(t *testing.T) {
			s, opts := archivetest.New(t, archivetest.Small, 6), get.Options{Touch: true}
			fillForResume(s)
			interruptGet(s, 52, "out", opts)
			left := s.LocalFiles("out/src")
			if len(left) != 41 || !strings.HasSuffix(left[0], ".part") {
				t.Fatalf("the first run left %q", left)
			}
			c.between(s, s.At("out/src/"+left[0]))
			_, err := s.TryGet(t.Context(), "/src", "out", opts)
			if !slices.Equal(s.Saw(report.EventFailed), c.wantConflict) || (err == nil) != (c.wantConflict == nil) {
				t.Errorf("the rerun: %v: %v", err, s.Events)
			}
			if !bytes.Equal(s.Read("out/src/large"), s.Read("src/large")) || len(s.LocalFiles("out")) != 42 {
				t.Errorf("the rerun left %q", s.LocalFiles("out"))
			}
			if n := s.Shards.Bytes.Load(); c.mostRead > 0 && n > c.mostRead {
				t.Errorf("the rerun read %d bytes", n)
			}
		})
	}
}

func TestFileEditedDuringATouchingGetIsNotVouchedFor(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	fillForResume(s)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	opts := get.Options{Touch: true, Overwrite: true, Watch: report.Watch{OnEvent: func(e report.Event) {
		if e.Path == "/src/f20" {
			s.Write("out/src/f00", 50_000)
			treetest.Must(t, os.Chtimes(s.At("out/src/f00"), time.Time{}, time.Now().Add(time.Second)))
			cancel()
		}
	}}}
	_, err := get.Run(ctx, s.Handle, []string{"/src"}, s.At("out"), opts)
	s.Expect(fault.Unavailable, err)
	if s.Get("/src", "out", opts); !bytes.Equal(s.Read("out/src/f00"), s.Read("src/f00")) {
		t.Error("the edited file was skipped")
	}
}
