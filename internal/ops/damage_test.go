package ops_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/dev/archivetest"
	"nlda/internal/dev/treetest"
	"nlda/internal/ops/get"
	"nlda/internal/ops/verify"
	"nlda/internal/store"
	"nlda/stripe"
)

func TestReadsGoAroundUpToMBadShards(t *testing.T) {
	g := stripe.Geometry{DataShards: 6, ParityShards: 4, ShardSize: 70_000}
	kinds := slices.Sorted(maps.Keys(archivetest.Harms))
	for seed, how := range append(kinds, "mixed", "mixed", "mixed") {
		t.Run(how, func(t *testing.T) {
			s, rng := archivetest.NewQuick(t, g, 10), rand.New(rand.NewPCG(uint64(seed), 0))
			s.Write("src/large", 1_100_000)
			s.Write("src/small", 1000)
			s.Put("src")
			for _, record := range s.Records() {
				order := rng.Perm(len(record.Shards))
				for _, index := range order[:g.ParityShards] {
					kind := how
					if how == "mixed" {
						kind = kinds[rng.IntN(len(kinds))]
					}
					s.Harm(kind, record, order[g.ParityShards], index)
				}
			}
			if s.RoundTrip().DamagedShards == 0 {
				t.Error("the get met no damage")
			}
			_, err := verify.Run(t.Context(), s.Handle, []string{"/"}, verify.Options{})
			treetest.Must(t, err)
			if status := s.Status(); status.Defects[g.ParityShards] != status.Stripes || status.Margin != 0 {
				t.Errorf("after Verify the status is %+v", status)
			}
		})
	}
}

func TestDamageCountsByRow(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/f", 520_000)
	s.Put("src")
	record := s.Records()[0]
	// This damages twice as many shards as there are parity shards, but only two blocks in each row.
	for index := range 4 {
		shard := s.Read(strings.TrimPrefix(s.ShardPath(record, index), s.Dir))
		shard[index%2*record.BlockSize+500]++
		treetest.Write(t, s.ShardPath(record, index), shard)
	}
	s.RoundTrip()
}

func TestTooManyShardsGone(t *testing.T) {
	for how, want := range map[string]error{"missing": fault.Lost, "forged": fault.Lost, "down": fault.Unavailable, "failing": fault.Unavailable} {
		t.Run(how, func(t *testing.T) {
			s := archivetest.NewQuick(t, archivetest.Small, 6)
			for i := range 8 {
				s.Write(fmt.Sprint("src/f", i), 65_000) // each file fills about one cell, and two share a shard
			}
			s.Put("src")
			records := s.Records()
			record := slices.MaxFunc(records, func(a, b *catalog.Stripe) int { return a.Rows - b.Rows })
			switch how {
			case "down":
				for index := range 3 {
					treetest.Must(t, os.RemoveAll(s.At("archive/disks/"+string(record.Shards[index].Disk))))
				}
				s.Restart(0, nil)
			case "failing":
				s.Shards.BeforeRead = func(name store.ShardName) error {
					if name.Index < 3 {
						return syscall.ETIMEDOUT
					}
					return nil
				}
			default:
				s.Harm(how, record, 5, 0, 1, 2)
			}
			summary, err := s.TryGet(t.Context(), "/src", "out", get.Options{})
			s.Expect(want, err)
			left := s.LocalFiles("out")
			if summary.Failed == 0 || len(left) == 0 || len(left) != int(summary.Files) || summary.Files+summary.Failed != 8 {
				t.Errorf("the get did %+v, and left %q", summary, left)
			}
			for _, name := range left {
				if !bytes.Equal(s.Read("out/"+name), s.Read(name)) {
					t.Errorf("%s is wrong", name)
				}
			}
			if defects := s.Status().Defects; errors.Is(want, fault.Lost) != (defects[3] == 1) {
				t.Errorf("recorded defects: %v", defects)
			}
			_, err = verify.Run(t.Context(), s.Handle, []string{"/src"}, verify.Options{})
			s.Expect(want, err)

			if errors.Is(want, fault.Lost) { // the owner still has the files, and must not be told that they are safe
				if again := s.Put("src"); again.Files < summary.Failed {
					t.Errorf("the put did %+v", again)
				}
				s.RoundTrip()
			}
		})
	}
}

func TestLargeFileWithALostStripeLeavesNothing(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	data := s.Write("src/large", 3_000_000)
	s.Put("src")
	n, err := s.Tree().NewResolver().Resolve(t.Context(), "/src/large")
	treetest.Must(t, err)
	var start int64
	for piece, err := range s.Catalog().Pieces(t.Context(), n.Entry, 1_500_000) {
		treetest.Must(t, err)
		record, err := s.Catalog().Stripe(t.Context(), piece.Stripe)
		treetest.Must(t, err)
		s.Harm("missing", record, 5, 0, 1, 2)
		start = piece.Start
		break
	}
	kept := s.Write("out/src/large", 5)
	_, err = s.TryGet(t.Context(), "/src", "out", get.Options{Overwrite: true})
	if s.Expect(fault.Lost, err); len(s.LocalFiles("out")) != 1 || !bytes.Equal(s.Read("out/src/large"), kept) {
		t.Errorf("left %q", s.LocalFiles("out"))
	}
	got, err := s.Cat("/src/large")
	if s.Expect(fault.Lost, err); !bytes.Equal(got, data[:start]) {
		t.Errorf("cat wrote %d bytes, and the damage is at %d", len(got), start)
	}
}
