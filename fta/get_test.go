package fta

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

	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
)

func TestGetReplacesOnlyWhenAsked(t *testing.T) {
	s := newSite(t, small, 6)
	treetest.Tricky(t, s.at("src"))
	s.put("src")
	s.get("/src", "out", GetOptions{})

	s.forge("out/src/lengths/300000")
	s.forge("out/src/lengths/1500000") // which has a second name
	s.write("out/src/lengths/4015", 7)
	must(t, os.Remove(s.at("out/src/links/broken")))
	must(t, os.Symlink("elsewhere", s.at("out/src/links/broken")))
	must(t, os.Remove(s.at("out/src/links/hard0")))
	must(t, os.Chmod(s.at("out/src/lengths/4016"), 0o600))
	f, err := os.OpenFile(s.at("out/src/holes/middle"), os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt([]byte{1}, 1<<33-1)
	must(t, err)
	must(t, f.Close())
	mine := s.read("out/src/lengths/300000")

	_, err = s.tryGet(t.Context(), "/src", "out", GetOptions{})
	s.expect(ErrPartial, err)
	failed := s.saw(report.EventFailed)
	slices.Sort(failed)
	if got := fmt.Sprint(failed, s.saw(report.EventWarning), s.saw(report.EventDone)); got != "[1500000 300000 4015 broken hard3 middle] [4016] [hard0]" {
		t.Errorf("failed, warned and done: %s", got)
	}
	if !bytes.Equal(s.read("out/src/lengths/300000"), mine) {
		t.Error("a local file was replaced")
	}
	s.get("/src", "out", GetOptions{Overwrite: true})
	treetest.Same(t, s.at("src"), s.at("out/src"))
}

func TestGetStaysInsideItsDestination(t *testing.T) {
	s := newSite(t, small, 6)
	for _, name := range []string{"src/dir/f", "src/file", "src/hard", "outside/f"} {
		s.write(name, 10)
	}
	must(t, os.Symlink(s.at("outside"), s.at("src/escape")))
	s.put("src")
	if _, err := s.Put(t.Context(), []string{s.at("src/file")}, "/src/escape", PutOptions{}); err == nil {
		t.Error("a put went through a link in the archive")
	}
	must(t, os.MkdirAll(s.at("out/src"), 0o755))
	must(t, os.Symlink(s.at("outside"), s.at("out/src/dir")))
	must(t, os.Symlink(s.at("outside/f"), s.at("out/src/file")))
	must(t, os.Link(s.at("outside/f"), s.at("out/src/hard")))
	before := fmt.Sprint(treetest.Survey(t, s.at("outside")))

	for _, path := range []string{"/src", "/src/dir/f", "/../src/dir/../dir/f"} {
		_, err := s.tryGet(t.Context(), path, "out", GetOptions{Selection: selection.Selection{Parents: true}})
		s.expect(ErrPartial, err)
	}
	s.get("/src", "out", GetOptions{Overwrite: true})
	treetest.Same(t, s.at("src"), s.at("out/src"))
	if after := fmt.Sprint(treetest.Survey(t, s.at("outside"))); after != before {
		t.Errorf("outside was %s\nand is %s", before, after)
	}
}

func TestGetTimesAndAttributes(t *testing.T) {
	s, long := newSite(t, small, 6), time.Unix(1e9, 0)
	s.write("src/f", 10)
	must(t, unix.Setxattr(s.at("src/f"), "user.beegfs.pattern", []byte("x"), 0))
	must(t, unix.Setxattr(s.at("src/f"), "system.posix_acl_access", treetest.ACL(), 0))
	must(t, os.Chtimes(s.at("src/f"), long, long))
	s.write("plain/sub/f", 10)
	s.put("src")
	s.put("plain")

	for i, c := range []struct {
		GetOptions
		want string
	}{
		{GetOptions{}, "740 old acl"}, {GetOptions{Touch: true}, "740 new acl"},
		{GetOptions{LayoutXattrs: true}, "740 old acl layout"}, {GetOptions{NoXattrs: true}, "700 old"},
	} {
		out := fmt.Sprint("out", i)
		s.get("/src/f", out, c.GetOptions)
		var st syscall.Stat_t
		must(t, syscall.Stat(s.at(out+"/f"), &st))
		got := fmt.Sprintf("%o %s", st.Mode&0o777, map[bool]string{true: "old", false: "new"}[st.Mtim.Sec == long.Unix()])
		for _, x := range [][2]string{{"system.posix_acl_access", " acl"}, {"user.beegfs.pattern", " layout"}} {
			if _, err := unix.Getxattr(s.at(out+"/f"), x[0], nil); err == nil {
				got += x[1]
			}
		}
		if got != c.want || st.Atim.Sec < st.Ctim.Sec-1 {
			t.Errorf("%+v: got %s with the atime %d, want %s", c.GetOptions, got, st.Atim.Sec, c.want)
		}
	}

	must(t, os.Mkdir(s.at("inheriting"), 0o755))
	must(t, unix.Setxattr(s.at("inheriting"), "system.posix_acl_default", treetest.ACL(), 0))
	s.get("/plain", "inheriting", GetOptions{})
	treetest.Same(t, s.at("plain"), s.at("inheriting/plain"))
}

// interruptGet cancels a get of /src at its nth read of a shard, and reports whether it came that far.
func (s *site) interruptGet(n int64, local string, opts GetOptions) bool {
	ctx, cancel := context.WithCancel(s.t.Context())
	defer cancel()
	var reads atomic.Int64
	s.shards.beforeRead = func(store.ShardName) error {
		if reads.Add(1) == n {
			cancel()
		}
		return nil
	}
	_, err := s.tryGet(ctx, "/src", local, opts)
	s.shards.beforeRead = nil
	s.shards.bytes.Store(0)
	if err != nil {
		s.expect(ErrUnavailable, err)
	}
	return err != nil
}

func (s *site) fillForResume() {
	for i := range 40 {
		s.write(fmt.Sprintf("src/f%02d", i), 50_000)
	}
	s.write("src/large", 6_000_000)
	must(s.t, os.Link(s.at("src/large"), s.at("src/link")))
	s.put("src")
}

func TestGetInterruptedAnywhere(t *testing.T) {
	s := newSite(t, small, 6)
	s.fillForResume()
	for n := int64(1); s.interruptGet(n, "out", GetOptions{}); n += 6 {
		for _, name := range s.files("out") {
			if !strings.Contains(name, ".fta-") && !bytes.Equal(s.read("out/"+name), s.read(name)) {
				t.Fatalf("after %d reads, %s is wrong", n, name)
			}
		}
		s.get("/src", "out", GetOptions{})
		treetest.Same(t, s.at("src"), s.at("out/src"))
		if len(s.files("out")) != 42 {
			t.Fatalf("after %d reads and a rerun there are %q", n, s.files("out"))
		}
		must(t, os.RemoveAll(s.at("out")))
	}
}

func TestGetResumes(t *testing.T) {
	for name, c := range map[string]struct {
		between      func(s *site, part string)
		mostRead     int64
		wantConflict []string
	}{
		"untouched":          {between: func(*site, string) {}, mostRead: 4_500_000},
		"a file is edited":   {between: func(s *site, _ string) { s.forge("out/src/f03") }, wantConflict: []string{"f03"}},
		"the part is gone":   {between: func(s *site, part string) { must(s.t, os.Remove(part)) }},
		"the part is edited": {between: func(s *site, part string) { s.forge(strings.TrimPrefix(part, s.dir)) }},
		"the part is a link": {between: func(s *site, part string) {
			must(s.t, os.Truncate(part, 0))
			must(s.t, os.Truncate(part, 6_000_000))
			must(s.t, os.Link(part, s.at("elsewhere")))
		}},
		"the archive has changed": {between: func(s *site, _ string) {
			s.forge("src/f03")
			s.put("src")
		}, wantConflict: []string{"f03"}},
	} {
		t.Run(name, func(t *testing.T) {
			s, opts := newSite(t, small, 6), GetOptions{Touch: true}
			s.fillForResume()
			s.interruptGet(52, "out", opts)
			left := s.files("out/src")
			if len(left) != 41 || !strings.HasSuffix(left[0], ".part") {
				t.Fatalf("the first run left %q", left)
			}
			c.between(s, s.at("out/src/"+left[0]))
			_, err := s.tryGet(t.Context(), "/src", "out", opts)
			if !slices.Equal(s.saw(report.EventFailed), c.wantConflict) || (err == nil) != (c.wantConflict == nil) {
				t.Errorf("the rerun: %v: %v", err, s.events)
			}
			if !bytes.Equal(s.read("out/src/large"), s.read("src/large")) || len(s.files("out")) != 42 {
				t.Errorf("the rerun left %q", s.files("out"))
			}
			if n := s.shards.bytes.Load(); c.mostRead > 0 && n > c.mostRead {
				t.Errorf("the rerun read %d bytes", n)
			}
		})
	}
}

func FuzzJournal(f *testing.F) {
	f.Add(journalState{DoneAt: 1, PartEnd: 2}.marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		if s := parseJournal(data); s != (journalState{}) && !bytes.Equal(s.marshal(), data) {
			t.Errorf("%x was taken for %+v", data, s)
		}
	})
}

func TestVerifyAgainstNamesEveryDifference(t *testing.T) {
	s := newSite(t, small, 6)
	for _, name := range []string{"same", "forged", "longer", "gone", "gonedir/f", "retyped"} {
		s.write("src/"+name, 700_000)
	}
	s.put("src")
	s.forge("src/forged")
	s.write("src/longer", 700_001)
	s.write("src/newdir/f", 1)
	s.write("src/ignored.tmp", 1)
	for _, name := range []string{"gone", "gonedir", "retyped"} {
		must(t, os.RemoveAll(s.at("src/"+name)))
	}
	must(t, os.Symlink("same", s.at("src/retyped")))
	_, err := s.Verify(t.Context(), []string{"/src"}, VerifyOptions{Against: s.at("src"), Exclude: []string{"*.tmp"}, Watch: s.watch()})
	s.expect(ErrPartial, err)
	if got := fmt.Sprint(slices.Sorted(slices.Values(s.saw(report.EventFailed))), s.saw(report.EventDone)); got != "[forged gone gonedir longer newdir retyped] [same]" {
		t.Errorf("failed and done: %s", got)
	}
	for _, against := range []string{"src/same"} {
		_, err := s.Verify(t.Context(), []string{"/src/same"}, VerifyOptions{Against: s.at(against)})
		must(t, err)
	}
}

func TestFileEditedDuringATouchingGetIsNotVouchedFor(t *testing.T) {
	s := newSite(t, small, 6)
	s.fillForResume()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	opts := GetOptions{Touch: true, Overwrite: true, Watch: report.Watch{OnEvent: func(e report.Event) {
		if e.Path == "/src/f20" {
			s.write("out/src/f00", 50_000)
			must(t, os.Chtimes(s.at("out/src/f00"), time.Time{}, time.Now().Add(time.Second)))
			cancel()
		}
	}}}
	_, err := s.Get(ctx, []string{"/src"}, s.at("out"), opts)
	s.expect(ErrUnavailable, err)
	if s.get("/src", "out", opts); !bytes.Equal(s.read("out/src/f00"), s.read("src/f00")) {
		t.Error("the edited file was skipped")
	}
}
