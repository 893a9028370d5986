package archivefs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/fstest"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/gc"
	"nlda/internal/ops/keys"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
	"nlda/stripe"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

var must = treetest.Must

func sourceOn(s *archivetest.Site) vfs.Local {
	return func(context.Context) (vfs.Archive, func() error) { return s.Handle, func() error { return nil } }
}

func newFS(t *testing.T, source vfs.Source, opts Options) *FS {
	fsys, err := New(t.Context(), source, opts)
	must(t, err)
	t.Cleanup(func() { must(t, fsys.Close()) })
	return fsys
}

func open(t *testing.T, fsys *FS, name string) *File {
	t.Helper()
	f, err := fsys.OpenEntry(t.Context(), name)
	must(t, err)
	return f
}

func expectData(t *testing.T, f *File, want []byte) {
	t.Helper()
	got, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes, which are not its %d: %v", f.name, len(got), len(want), err)
	}
}

func TestConformsToIOFS(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for name, size := range map[string]int{"empty": 0, "a b": 1, "dir/small": 300, "dir/deep/er/file": 1000, "dir/[glob]*": 10} {
		s.Write("src/"+name, size)
	}
	must(t, errors.Join(os.Mkdir(s.At("src/void"), 0o700), os.Symlink("deep/er/file", s.At("src/dir/link")), os.Link(s.At("src/a b"), s.At("src/dir/hard"))))
	s.Put("src")
	must(t, fstest.TestFS(newFS(t, sourceOn(s), Options{}), "src/empty", "src/void", "src/dir/link", "src/dir/deep/er/file"))
	must(t, fstest.TestFS(newFS(t, sourceOn(s), Options{Path: "/src/dir"}), "small", "hard", "link"))
}

func TestLinksAreFollowedAsByTheKernelButStayInside(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/outside", 5)
	s.Write("src/top/a/b/file", 10)
	s.Write("src/top/a/sibling", 20)
	for link, target := range map[string]string{
		"deep": "a/b", "back": "deep/../sibling", "loop": "loop", "broken": "nothing", "slash": "a/sibling/", "dots": "./a//b/./file",
		"out": "../outside", "around": "../top/a/sibling", "absolute": "/src/outside",
	} {
		must(t, os.Symlink(target, s.At("src/top/"+link)))
	}
	s.Put("src")
	fsys := newFS(t, sourceOn(s), Options{Path: "/src/top"})
	for _, name := range []string{"deep/file", "back", "loop", "broken", "slash", "dots", "a/sibling/below", "deep/nothing"} {
		want, wantErr := os.ReadFile(s.At("src/top/" + name))
		got, err := fs.ReadFile(fsys, name)
		errno, _ := errors.AsType[syscall.Errno](wantErr)
		if !bytes.Equal(got, want) || (err == nil) != (wantErr == nil) || err != nil && !errors.Is(err, errno) {
			t.Errorf("%s: %d bytes and %v, where the kernel gives %d and %v", name, len(got), err, len(want), wantErr)
		}
	}
	for _, name := range []string{"out", "around", "absolute"} {
		if _, err := fs.ReadFile(fsys, name); !errors.Is(err, errOutside) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTheTopMustBeADirectory(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("file", 1)
	s.Put("file")
	s.Expect(fault.Invalid, archivetest.Err(New(t.Context(), sourceOn(s), Options{Path: "/file"})))
	s.Expect(fs.ErrNotExist, archivetest.Err(New(t.Context(), sourceOn(s), Options{Path: "/none"})))
}

func TestHolesAreWhereTheyWere(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	s.Put("src")
	fsys := newFS(t, sourceOn(s), Options{Path: "/src"})
	for _, name := range []string{"holes/void", "holes/ends", "holes/middle", "holes/comb", "lengths/1500000"} {
		f := open(t, fsys, name)
		local, err := os.Open(s.At("src/" + name))
		must(t, err)
		defer local.Close()
		for _, offset := range []int64{0, 4095, 4096, 1 << 16, 17<<12 - 1, 17 << 12, 1 << 20, 79 << 16, 1<<32 + 1, 1<<33 - 1} {
			if offset >= f.info.Size {
				break
			}
			for whence, next := range map[int]func(context.Context, int64) (int64, error){unix.SEEK_DATA: f.NextData, unix.SEEK_HOLE: f.NextHole} {
				want, err := local.Seek(offset, whence)
				if err != nil {
					want = f.info.Size
				}
				if got, err := next(t.Context(), offset); got != want || err != nil {
					t.Errorf("%s, from %d with whence %d: %d and %v, want %d", name, offset, whence, got, err, want)
				}
			}
			want, got := make([]byte, 200_000), bytes.Repeat([]byte{1}, 200_000)
			wantN, wantErr := local.ReadAt(want, offset)
			if n, err := f.ReadAt(got, offset); !bytes.Equal(got[:n], want[:wantN]) || !errors.Is(err, wantErr) {
				t.Errorf("%s differs at %d: %v", name, offset, err)
			}
		}
	}
}

func TestAnOpenFileKeepsItsVersion(t *testing.T) {
	// A reseal repacks all stripes, and destroys nothing.
	repack := func(s *archivetest.Site) {
		first := s.Records()[0]
		s.Rotate()
		must(s.T, archivetest.Err(keys.Reseal(s.T.Context(), s.Handle, report.Watch{})))
		s.Collect(gc.Options{})
		s.Expect(fs.ErrNotExist, archivetest.Err(os.Stat(s.ShardPath(first, 0))))
	}
	archivetest.InEachFormat(t, func(t *testing.T, format int) {
		for name, c := range map[string]struct {
			meanwhile func(*archivetest.Site)
			// lostIn1 says that format 1 cannot find the file again.
			lostIn1 bool
		}{
			"overwritten":     {meanwhile: func(s *archivetest.Site) { s.Write("src/dir/file", 77); s.Put("src") }},
			"removed":         {meanwhile: func(s *archivetest.Site) { s.Remove("/src/dir/file") }},
			"directory moved": {meanwhile: func(s *archivetest.Site) { s.Rename("/src/dir", "/moved") }},
			"moved twice":     {meanwhile: func(s *archivetest.Site) { s.Rename("/src/dir/file", "/a"); s.Rename("/a", "/b") }, lostIn1: true},
		} {
			t.Run(name, func(t *testing.T) {
				s := archivetest.NewInFormat(t, archivetest.Small, 6, format)
				want := s.Write("src/dir/file", 30_000)
				s.Put("src")
				f := open(t, newFS(t, sourceOn(s), Options{}), "src/dir/file")
				c.meanwhile(s)
				expectData(t, f, want)
				repack(s)
				if format == 1 && c.lostIn1 {
					s.Expect(vfs.ErrStale, archivetest.Err(f.ReadAt(make([]byte, 1), 0)))
					return
				}
				expectData(t, f, want)
			})
		}
	})
}

func TestAnOpenFileOutlastsItsKeyButNotItsDestruction(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	want := s.Write("src/file", 1_200_000)
	s.Write("src/moved", 10)
	s.Put("src")
	s.Rename("/src/moved", "/moved") // its forwarding address has the old key too
	f := open(t, newFS(t, sourceOn(s), Options{Cache: 1}), "src/file")
	s.Rotate()
	must(t, archivetest.ResealAndRetire(t.Context(), s))
	s.Restart(0, nil)
	expectData(t, f, want)
	s.Remove("/src/file")
	must(t, archivetest.EmptyTrash(t.Context(), s))
	s.Expect(vfs.ErrStale, archivetest.Err(f.ReadAt(make([]byte, 1), 0)))
}

func TestASmallReadFetchesOnlyItsBlock(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 1 << 20}, 6)
	want := s.Write("file", 14<<20)
	s.Put("file")
	f, got := open(t, newFS(t, sourceOn(s), Options{}), "file"), make([]byte, 100)
	for _, offset := range []int{13 << 20, 5000, 7 << 20, 2 << 20} {
		before := s.Shards.Bytes.Load()
		_, err := f.ReadAt(got, int64(offset))
		if fetched := s.Shards.Bytes.Load() - before; err != nil || fetched == 0 || fetched > 64<<10 || !bytes.Equal(got, want[offset:][:100]) {
			t.Errorf("a read at %d has fetched %d bytes: %v", offset, fetched, err)
		}
	}
}

func TestDamageIsReconstructedAndRecordedOrElseAnError(t *testing.T) {
	t.Parallel()
	for how := range archivetest.Harms {
		s := archivetest.NewQuick(t, stripe.Geometry{DataShards: 4, ParityShards: 2, ShardSize: 512 << 10}, 6)
		want := s.Write("file", 2_000_000)
		s.Put("file")
		record, events := s.Records()[0], make(chan report.Event, 100)
		f := open(t, newFS(t, sourceOn(s), Options{Cache: 1, OnEvent: func(e report.Event) { events <- e }}), "file")
		s.Harm(how, record, 5, 0)
		got := make([]byte, 1000)
		if _, err := f.ReadAt(got, 0); err != nil || !bytes.Equal(got, want[:1000]) {
			t.Fatalf("%s: %v", how, err)
		}
		if how == "header" { // which a read of data does not need
			continue
		} else if status := s.Status(); len(events) == 0 || status.Defects[1] != 1 {
			t.Errorf("%s: there were %d events, and the defects are %v", how, len(events), status.Defects)
		}
		s.Harm(how, record, 5, 1, 2)
		if n, err := f.ReadAt(got, 0); n != 0 || !errors.Is(err, fault.Lost) {
			t.Errorf("%s, past the parity: %d bytes and %v", how, n, err)
		}
	}
}

func TestAReadOfAWholeStripeHealsIt(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	want := s.Write("file", 500_000)
	s.Put("file")
	s.Harm("missing", s.Records()[0], 5, 0, 1)
	got := make([]byte, len(want))
	_, err := open(t, newFS(t, sourceOn(s), Options{}), "file").ReadAt(got, 0)
	if status := s.Status(); err != nil || !bytes.Equal(got, want) || status.Margin != 2 {
		t.Errorf("%v, and the margin is %d", err, status.Margin)
	}
}

func TestAListingFailsIfItIsIncomplete(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	for i := range 1500 {
		s.Write(fmt.Sprint("src/", i), 0)
	}
	s.Put("src")
	fsys := newFS(t, sourceOn(s), Options{})
	moved := open(t, fsys, "src")
	s.Rename("/src", "/dir")
	s.Put("src")
	s.Expect(vfs.ErrStale, archivetest.Err(moved.ReadDir(-1)))

	s.SpoilEntry("/dir/7")
	if entries, err := fsys.ReadDir("dir"); len(entries) != 1499 || !errors.Is(err, fault.Lost) {
		t.Errorf("%d entries, and %v", len(entries), err)
	}
	if _, err := fsys.Stat("dir/7"); !errors.Is(err, fault.Lost) || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a damaged entry: %v", err)
	}
}

func TestInodeNumbersFollowTheFile(t *testing.T) {
	t.Parallel()
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/a", 1)
	s.Write("src/dir/b", 1)
	must(t, os.Link(s.At("src/a"), s.At("src/dir/link")))
	s.Put("src")
	inodes := func(names ...string) (all []uint64) {
		for _, name := range names {
			info, err := newFS(t, sourceOn(s), Options{}).Lstat(name)
			must(t, err)
			all = append(all, info.Sys().(list.Info).Inode)
		}
		return all
	}
	before := inodes(".", "src", "src/dir", "src/dir/b", "src/a", "src/dir/link")
	if len(slices.Compact(slices.Sorted(slices.Values(before)))) != 5 || before[4] != before[5] {
		t.Errorf("the inode numbers are %v", before)
	}
	s.Rename("/src/dir/b", "/b")
	s.Rename("/src/dir", "/dir")
	s.Restart(0, nil)
	if after := inodes(".", "src", "dir", "b", "src/a", "dir/link"); !slices.Equal(after, before) {
		t.Errorf("after moves they are %v, and were %v", after, before)
	}
	s.Write("b", 2)
	s.Put("b")
	if inodes("b")[0] == before[3] {
		t.Error("a new version has the old one's number")
	}
}
