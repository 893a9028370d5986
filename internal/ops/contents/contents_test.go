package contents_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/contents"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
)

func TestMain(m *testing.M) { archivetest.Main(m) }

func TestRanges(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	want := s.Write("src/f", 3_000_000)
	f, err := os.OpenFile(s.At("src/f"), os.O_WRONLY, 0)
	treetest.Must(t, err)
	for _, hole := range [][2]int{{0, 8192}, {1 << 20, 600 << 10}, {2_998_272, 4096}} {
		treetest.Must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(hole[0]), int64(hole[1])))
		clear(want[hole[0]:min(len(want), hole[0]+hole[1])])
	}
	treetest.Must(t, f.Close())
	s.Put("src")
	rng := rand.New(rand.NewPCG(3, 3))
	ranges := [][2]int64{{0, 0}, {0, 1 << 62}, {3_000_000, 1}, {1 << 62, 1<<63 - 1}, {1 << 20, 100}, {2_999_999, 9}}
	for range 40 {
		ranges = append(ranges, [2]int64{rng.Int64N(3_000_000), rng.Int64N(1 << rng.IntN(22))})
	}
	for _, r := range ranges {
		s.Shards.Bytes.Store(0)
		var out bytes.Buffer
		_, err := contents.Cat(t.Context(), s.Handle, &out, []string{"/src/f"}, contents.CatOptions{Offset: r[0], Length: &r[1]})
		rest := want[min(r[0], 3_000_000):]
		if err != nil || !bytes.Equal(out.Bytes(), rest[:min(r[1], int64(len(rest)))]) || s.Shards.Bytes.Load() > int64(out.Len()+out.Len()/20)+3*64<<10 {
			t.Errorf("%d bytes at %d: got %d, having read %d: %v", r[1], r[0], out.Len(), s.Shards.Bytes.Load(), err)
		}
	}
}

func TestSums(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	s.Write("src/b", 1_300_000)
	s.Write("src/a/empty", 0)
	s.Write("src/holed", 5000)
	treetest.Must(t, os.Truncate(s.At("src/holed"), 3<<20))
	treetest.Must(t, os.Symlink("b", s.At("src/link")))
	for _, stored := range []bool{false, true} {
		summary, err := s.TryPut(t.Context(), "src", put.Options{SHA256: &stored})
		if treetest.Must(t, err); summary.Files < 3 {
			t.Errorf("with sums %v, the put did %+v", stored, summary)
		}
		s.Shards.Reads.Store(0)
		var names []string
		_, err = contents.Sums(t.Context(), s.Handle, []string{"/src"}, contents.SumOptions{}, func(sum contents.Sum) error {
			if names = append(names, sum.Name); sum.SHA256 != sha256.Sum256(s.Read(sum.Name)) {
				t.Errorf("%s has the wrong sum", sum.Name)
			}
			return nil
		})
		if err != nil || !slices.Equal(names, []string{"src/a/empty", "src/b", "src/holed"}) || (s.Shards.Reads.Load() == 0) != stored {
			t.Errorf("with sums %v: %q after %d reads, %v", stored, names, s.Shards.Reads.Load(), err)
		}
	}
}

func TestReadsAreNoLargerThanTheyMustBe(t *testing.T) {
	s := archivetest.New(t, archivetest.Small, 6)
	for i := range 300 {
		s.Write(fmt.Sprintf("src/d%d/f%d", i%7, i), i*30)
	}
	s.Write("src/d3/large", 2_000_000)
	s.Put("src")
	status := s.Status()
	if status.Stripes > 8 || status.StoredBytes > status.LogicalBytes*16/10 {
		t.Errorf("%d bytes take %d in %d stripes", status.LogicalBytes, status.StoredBytes, status.Stripes)
	}
	s.RoundTrip()
	if reads := s.Shards.Reads.Load(); reads > status.Stripes*int64(archivetest.Small.DataShards) {
		t.Errorf("%d reads for %d stripes", reads, status.Stripes)
	}
	s.Restart(0, nil)
	s.Get("/src/d1/f8", "one", get.Options{})
	if n := s.Shards.Bytes.Load(); n > 2*64<<10 || !bytes.Equal(s.Read("one/f8"), s.Read("src/d1/f8")) {
		t.Errorf("%d bytes were read for one small file", n)
	}
}
