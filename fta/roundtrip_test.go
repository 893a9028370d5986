package fta

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/sys/unix"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

func TestTreesComeBackAsTheyWere(t *testing.T) {
	for _, g := range []stripe.Geometry{small, {DataShards: 3, ParityShards: 1, ShardSize: 9000}, {DataShards: 120, ParityShards: 24, ShardSize: 8192}} {
		t.Run(fmt.Sprint(g), func(t *testing.T) {
			s := newSite(t, g, g.DataShards+g.ParityShards+1)
			treetest.Tricky(t, s.at("src"))
			first := s.put("src")
			s.roundTrip()
			stripes := s.status().Stripes
			if again := s.put("src"); again != (report.Summary{Skipped: first.Files}) || s.status().Stripes != stripes {
				t.Errorf("the second put did %+v", again)
			}
			if _, err := s.Verify(t.Context(), []string{"/src"}, VerifyOptions{Against: s.at("src"), Watch: s.watch()}); err != nil {
				t.Errorf("Verify: %v: %v", err, s.events)
			}
			s.get("/src", "twice", GetOptions{})
			if again := s.get("/src", "twice", GetOptions{}); again.Files != 0 || again.Skipped != first.Files || again.Warnings != 0 {
				t.Errorf("the second get did %+v: %v", again, s.events)
			}
			treetest.Same(t, s.at("src"), s.at("twice/src"))

			for _, disk := range rand.New(rand.NewPCG(1, 1)).Perm(len(s.config.Disks))[:g.ParityShards] {
				must(t, os.RemoveAll(s.config.Disks[disk].Path))
			}
			s.restart(0, nil)
			if s.roundTrip().UnreachableShards == 0 {
				t.Error("the lost disks held nothing")
			}
		})
	}
}

func TestReadsAreNoLargerThanTheyMustBe(t *testing.T) {
	s := newSite(t, small, 6)
	for i := range 300 {
		s.write(fmt.Sprintf("src/d%d/f%d", i%7, i), i*30)
	}
	s.write("src/d3/large", 2_000_000)
	s.put("src")
	status := s.status()
	if status.Stripes > 8 || status.StoredBytes > status.LogicalBytes*16/10 {
		t.Errorf("%d bytes take %d in %d stripes", status.LogicalBytes, status.StoredBytes, status.Stripes)
	}
	s.roundTrip()
	if reads := s.shards.reads.Load(); reads > status.Stripes*int64(small.DataShards) {
		t.Errorf("%d reads for %d stripes", reads, status.Stripes)
	}
	s.restart(0, nil)
	s.get("/src/d1/f8", "one", GetOptions{})
	if n := s.shards.bytes.Load(); n > 2*64<<10 || !bytes.Equal(s.read("one/f8"), s.read("src/d1/f8")) {
		t.Errorf("%d bytes were read for one small file", n)
	}
}

func TestRanges(t *testing.T) {
	s := newSite(t, small, 6)
	want := s.write("src/f", 3_000_000)
	f, err := os.OpenFile(s.at("src/f"), os.O_WRONLY, 0)
	must(t, err)
	for _, hole := range [][2]int{{0, 8192}, {1 << 20, 600 << 10}, {2_998_272, 4096}} {
		must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(hole[0]), int64(hole[1])))
		clear(want[hole[0]:min(len(want), hole[0]+hole[1])])
	}
	must(t, f.Close())
	s.put("src")
	rng := rand.New(rand.NewPCG(3, 3))
	ranges := [][2]int64{{0, 0}, {0, 1 << 62}, {3_000_000, 1}, {1 << 62, 1<<63 - 1}, {1 << 20, 100}, {2_999_999, 9}}
	for range 40 {
		ranges = append(ranges, [2]int64{rng.Int64N(3_000_000), rng.Int64N(1 << rng.IntN(22))})
	}
	for _, r := range ranges {
		s.shards.bytes.Store(0)
		var out bytes.Buffer
		_, err := s.Cat(t.Context(), &out, []string{"/src/f"}, CatOptions{Offset: r[0], Length: &r[1]})
		rest := want[min(r[0], 3_000_000):]
		if err != nil || !bytes.Equal(out.Bytes(), rest[:min(r[1], int64(len(rest)))]) || s.shards.bytes.Load() > int64(out.Len()+out.Len()/20)+3*64<<10 {
			t.Errorf("%d bytes at %d: got %d, having read %d: %v", r[1], r[0], out.Len(), s.shards.bytes.Load(), err)
		}
	}
}

func TestStreams(t *testing.T) {
	s := newSite(t, small, 6)
	// Around the size that just fills the first stripe.
	fits := small.Full().Capacity() - catalog.FooterSize - catalog.RecoveryBound(&catalog.Entry{Name: "f"}) - len("/") - catalog.ExtentBound
	for _, size := range []int{0, 1, fits, fits + 1, 2_500_000} {
		data := treetest.Bytes("stream", size)
		_, err := s.PutStream(t.Context(), iotest.HalfReader(bytes.NewReader(data)), "/f", PutOptions{SHA256: new(true)})
		must(t, err)
		info, err := s.Stat(t.Context(), "f")
		must(t, err)
		if got, err := s.cat("/f"); err != nil || !bytes.Equal(got, data) || [32]byte(info.SHA256) != sha256.Sum256(data) {
			t.Errorf("%d bytes came back as %d, %v", size, len(got), err)
		}
	}
	broken := io.MultiReader(bytes.NewReader(make([]byte, 1_200_000)), iotest.ErrReader(io.ErrUnexpectedEOF))
	_, err := s.PutStream(t.Context(), broken, "/f", PutOptions{})
	s.expect(io.ErrUnexpectedEOF, err)
	if got, err := s.cat("/f"); err != nil || len(got) != 2_500_000 {
		t.Errorf("after a broken stream the file has %d bytes, %v", len(got), err)
	}
}

func TestSums(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/b", 1_300_000)
	s.write("src/a/empty", 0)
	s.write("src/holed", 5000)
	must(t, os.Truncate(s.at("src/holed"), 3<<20))
	must(t, os.Symlink("b", s.at("src/link")))
	for _, stored := range []bool{false, true} {
		summary, err := s.tryPut(t.Context(), "src", PutOptions{SHA256: &stored})
		if must(t, err); summary.Files < 3 {
			t.Errorf("with sums %v, the put did %+v", stored, summary)
		}
		s.shards.reads.Store(0)
		var names []string
		_, err = s.Sum(t.Context(), []string{"/src"}, SumOptions{}, func(sum Sum) error {
			if names = append(names, sum.Name); sum.SHA256 != sha256.Sum256(s.read(sum.Name)) {
				t.Errorf("%s has the wrong sum", sum.Name)
			}
			return nil
		})
		if err != nil || !slices.Equal(names, []string{"src/a/empty", "src/b", "src/holed"}) || (s.shards.reads.Load() == 0) != stored {
			t.Errorf("with sums %v: %q after %d reads, %v", stored, names, s.shards.reads.Load(), err)
		}
	}
}

func TestDepthLimit(t *testing.T) {
	s := newSite(t, small, 6)
	name := strings.Repeat("d", 20) // so that the path is far past PATH_MAX
	descend := func(path string, levels int, do func(posix.Dir)) posix.Dir {
		dir, err := posix.Self.OpenDir(s.at(path))
		must(t, err)
		for range levels {
			do(dir)
			next, err := dir.Sub(name)
			must(t, err)
			dir.Release()
			dir = next
		}
		t.Cleanup(dir.Release)
		return dir
	}
	const start = catalog.MaxDepth - 260
	must(t, os.Mkdir(s.at("src"), 0o755))
	descend("src", 260, func(d posix.Dir) { must(t, errors.Join(d.Mkdir(name, 0o755), d.Symlink("link", "target"))) })
	dest := strings.Repeat("/x", start)
	summary, err := s.Put(t.Context(), []string{s.at("src")}, dest, PutOptions{Watch: s.watch()})
	if s.expect(ErrPartial, err); summary.Files != 259 || summary.Failed != 2 || !strings.Contains(fmt.Sprint(s.events), "limit of 1024 levels") {
		t.Fatalf("the put did %+v", summary)
	}
	s.get(dest+"/src", "out", GetOptions{})
	if target, err := descend("out/src", 258, func(posix.Dir) {}).Readlink("link"); err != nil || target != "target" {
		t.Errorf("the deepest link is %q, %v", target, err)
	}
	s.expect(ErrInvalid, s.Mkdir(t.Context(), strings.Repeat("/x", catalog.MaxDepth+1)))
	s.expect(ErrInvalid, s.Mkdir(t.Context(), strings.Repeat("x", 256)))
}

func TestRecordLargerThanAStripe(t *testing.T) {
	s := newSite(t, stripe.Geometry{DataShards: 1, ParityShards: 1, ShardSize: 4096}, 2)
	s.write("src/f", 20_000)
	must(t, unix.Setxattr(s.at("src/f"), "user.big", make([]byte, 3800), 0))
	must(t, os.Symlink(strings.Repeat("t", 4095), s.at("src/link")))
	s.put("src")
	s.roundTrip()
}

func TestPutsSideBySide(t *testing.T) {
	s := newSite(t, small, 6)
	treetest.Tricky(t, s.at("src"))
	must(t, parallel.Try(4, 4, func(int) error {
		other, err := Open(t.Context(), s.at("archive"))
		if err != nil {
			return err
		}
		_, err = other.Put(t.Context(), []string{s.at("src")}, "/", PutOptions{Selection: selection.Selection{Exclude: []string{"hard*"}}})
		return errors.Join(err, other.Close())
	}))
	s.put("src")
	must(t, parallel.Try(3, 3, func(int) error {
		_, err := s.Get(t.Context(), []string{"/src/lengths"}, s.at("shared"), GetOptions{})
		return err
	}))
	treetest.Same(t, s.at("src/lengths"), s.at("shared/lengths"))
	s.roundTrip()
}

// Invariant: the shards and the keyring are enough, and they give nothing away without it.
func TestShardsAloneHoldTheFiles(t *testing.T) {
	s := newSite(t, small, 6)
	want := map[string][]byte{"/src/dir/large": s.write("src/dir/large", 1_200_000), "/src/empty": s.write("src/empty", 0), "/src": {}, "/src/dir": {}, "/made": {}}
	want["/src/private-name"] = []byte(strings.Repeat("private contents ", 9))
	treetest.Write(t, s.at("src/private-name"), want["/src/private-name"])
	s.put("src")
	must(t, s.Mkdir(t.Context(), "/made"))

	buffers, labels := map[stripe.ID]*stripe.Buffer{}, map[stripe.ID]stripe.Label{}
	for _, name := range s.files("archive") {
		data := s.read("archive/" + name)
		if bytes.Contains(data, []byte("private")) {
			t.Errorf("%s gives something away", name)
		}
		if label, shard, _, err := stripe.ParseHeader(data); err == nil {
			if labels[label.ID] = label; buffers[label.ID] == nil {
				buffers[label.ID] = stripe.NewBuffer(make([]byte, label.Layout.BufferSize()), label.Layout)
			}
			copy(buffers[label.ID].Blocks(shard, 0, label.Layout.Rows), data)
		}
	}
	got := map[string][]byte{}
	for id, buf := range buffers {
		l := buf.Layout()
		key, err := labels[id].DeriveKey(s.stripes.Ring)
		must(t, err)
		all := make([]stripe.ShardSet, l.Rows)
		l.Mark(all, 0, l.Capacity())
		_, err = stripe.CPU().Decode(buf, key, all, all)
		must(t, err)
		stream := bytes.Join(buf.Spans(nil, 0, l.Capacity()), nil)
		at, size, _, err := catalog.ParseFooter(stream[len(stream)-catalog.FooterSize:], len(stream))
		must(t, err)
		records, err := catalog.ParseRecords(stream[at : at+size])
		must(t, err)
		for _, r := range records {
			path := pathname.Join(r.Dir, r.Entry.Name)
			if got[path] == nil {
				got[path] = make([]byte, r.Entry.Size)
			}
			for _, piece := range []*catalog.Piece{r.Piece, r.Entry.Piece} {
				if piece != nil {
					copy(got[path][piece.Start:piece.End], stream[piece.At:])
				}
			}
		}
	}
	for path, data := range want {
		if got[path] == nil || !bytes.Equal(got[path], data) || len(got) != len(want) {
			t.Errorf("%s came back as %d bytes, among %d paths", path, len(got[path]), len(got))
		}
	}
}
