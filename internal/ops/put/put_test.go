package put_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"

	"golang.org/x/sys/unix"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
	"nlda/internal/ops/edit"
	"nlda/internal/ops/get"
	"nlda/internal/ops/list"
	"nlda/internal/ops/put"
	"nlda/stripe"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestStreams(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	// The sizes tested are around the one that just fills the first stripe.
	fits := archivetest.Small.Full().Capacity() - catalog.FooterSize - catalog.RecoveryBound(&catalog.Entry{Name: "f"}) - len("/") - catalog.ExtentBound
	for _, size := range []int{0, 1, fits, fits + 1, 2_500_000} {
		data := treetest.Bytes("stream", size)
		_, err := put.Stream(t.Context(), s.Handle, iotest.HalfReader(bytes.NewReader(data)), "/f", put.Options{SHA256: new(true)})
		treetest.Must(t, err)
		info, err := list.Stat(t.Context(), s.Handle, "f")
		treetest.Must(t, err)
		if got, err := s.Cat("/f"); err != nil || !bytes.Equal(got, data) || [32]byte(info.SHA256) != sha256.Sum256(data) {
			t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
		}
	}
	broken := io.MultiReader(bytes.NewReader(make([]byte, 1_200_000)), iotest.ErrReader(io.ErrUnexpectedEOF))
	_, err := put.Stream(t.Context(), s.Handle, broken, "/f", put.Options{})
	s.Expect(io.ErrUnexpectedEOF, err)
	if got, err := s.Cat("/f"); err != nil || len(got) != 2_500_000 {
		t.Errorf("after a broken stream the file has %d bytes, %v", len(got), err)
	}
}

func TestDepthLimit(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	name := strings.Repeat("d", 20) // so that the path is far past PATH_MAX
	descend := func(path string, levels int, do func(posix.Dir)) posix.Dir {
		dir, err := posix.Self.OpenDir(s.At(path))
		treetest.Must(t, err)
		for range levels {
			do(dir)
			next, err := dir.Sub(name)
			treetest.Must(t, err)
			dir.Release()
			dir = next
		}
		t.Cleanup(dir.Release)
		return dir
	}
	const start = catalog.MaxDepth - 260
	treetest.Must(t, os.Mkdir(s.At("src"), 0o755))
	descend("src", 260, func(d posix.Dir) { treetest.Must(t, errors.Join(d.Mkdir(name, 0o755), d.Symlink("link", "target"))) })
	dest := strings.Repeat("/x", start)
	summary, err := put.Run(t.Context(), s.Handle, []string{s.At("src")}, dest, put.Options{Watch: s.Watch()})
	if s.Expect(fault.Partial, err); summary.Files != 259 || summary.Failed != 2 || !strings.Contains(fmt.Sprint(s.Events), "limit of 1024 levels") {
		t.Fatalf("the put did %+v", summary)
	}
	s.Get(dest+"/src", "out", get.Options{})
	if target, err := descend("out/src", 258, func(posix.Dir) {}).Readlink("link"); err != nil || target != "target" {
		t.Errorf("the deepest link is %q, %v", target, err)
	}
	s.Expect(fault.Invalid, put.Mkdir(t.Context(), s.Handle, strings.Repeat("/x", catalog.MaxDepth+1)))
	s.Expect(fault.Invalid, put.Mkdir(t.Context(), s.Handle, strings.Repeat("x", 256)))
}

func TestRecordLargerThanAStripe(t *testing.T) {
	s := archivetest.New(t, stripe.Geometry{DataShards: 1, ParityShards: 1, ShardSize: 4096}, 2)
	s.Write("src/f", 20_000)
	treetest.Must(t, unix.Setxattr(s.At("src/f"), "user.big", make([]byte, 3800), 0))
	treetest.Must(t, os.Symlink(strings.Repeat("t", 4095), s.At("src/link")))
	s.Put("src")
	s.RoundTrip()
}

func TestAHardLinkTakesNoModeFromANameThatWasSharedInTheArchive(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Tiny, 4)
	s.Write("src/a", 100)
	treetest.Must(t, errors.Join(os.Chmod(s.At("src/a"), 0o600), os.Link(s.At("src/a"), s.At("src/b"))))
	s.Put("src")
	s.Remove("/src/b")
	treetest.Must(t, archivetest.Err(edit.Chmod(t.Context(), s.Handle, "644", []string{"/src/a"}, edit.ChangeOptions{})))
	s.Put("src")
	if info, err := list.Stat(t.Context(), s.Handle, "/src/b"); err != nil || info.Perm != 0o600 {
		t.Errorf("the link has the mode %o: %v", info.Perm, err)
	}
}

func TestPutsSideBySide(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	treetest.Tricky(t, s.At("src"))
	treetest.Must(t, parallel.Try(4, 4, func(int) error {
		other, err := handle.Open(t.Context(), s.At("archive"), handle.Options{})
		if err != nil {
			return err
		}
		_, err = put.Run(t.Context(), other.ForSelf(), []string{s.At("src")}, "/", put.Options{Selection: selection.Selection{Exclude: []string{"hard*"}}})
		return errors.Join(err, other.Close())
	}))
	s.Put("src")
	treetest.Must(t, parallel.Try(3, 3, func(int) error {
		_, err := get.Run(t.Context(), s.Handle, []string{"/src/lengths"}, s.At("shared"), get.Options{})
		return err
	}))
	treetest.Same(t, s.At("src/lengths"), s.At("shared/lengths"))
	s.RoundTrip()
}

func TestPutWithDisksOut(t *testing.T) {
	s := archivetest.New(t, stripe.Geometry{DataShards: 4, ParityShards: 4, ShardSize: 4096}, 8)
	s.Write("src/f", 15_000)
	for i := range 4 {
		treetest.Must(t, os.Remove(s.At(fmt.Sprintf("archive/disks/%03d/label", i))))
	}
	if summary := s.Put("src"); summary.Warnings == 0 || s.Status().DiskLosses != 2 {
		t.Errorf("the put did %+v, and the status is %+v", summary, s.Status())
	}
	s.RoundTrip()

	// This disk disappears while the process still believes that it is up.
	treetest.Must(t, os.Remove(s.At("archive/disks/004/label")))
	s.Write("src/g", 15_000)
	before := s.LocalFiles("archive/disks")
	_, err := s.TryPut(t.Context(), "src/g", put.Options{})
	if s.Expect(fault.Unavailable, err); !slices.Equal(s.LocalFiles("archive/disks"), before) || s.Status().Unfinished != 0 {
		t.Errorf("the failed put left %q", s.LocalFiles("archive/disks"))
	}
}

func TestPutWithFullDisks(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/f", 100)
	s.Restart(0, func(_ int, op string) error {
		if op == "write" {
			return syscall.ENOSPC
		}
		return nil
	})
	_, err := s.TryPut(t.Context(), "src", put.Options{})
	if s.Expect(syscall.ENOSPC, err); errors.Is(err, fault.Unavailable) || !strings.Contains(err.Error(), "src/f") || s.Saw(report.EventDone) != nil {
		t.Errorf("got %v after %v", err, s.Events)
	}
}
