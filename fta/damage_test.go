package fta

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/stripe"
)

// harms each take a shard's bytes and those of another shard, and return what is left: nil for no file.
var harms = map[string]func(shard, other []byte, blockSize int) []byte{
	"missing":   func(_, _ []byte, _ int) []byte { return nil },
	"empty":     func(_, _ []byte, _ int) []byte { return []byte{} },
	"truncated": func(shard, _ []byte, size int) []byte { return shard[:size-1] },
	"flipped":   func(shard, _ []byte, size int) []byte { shard[size/2] ^= 4; return shard },
	"header":    func(shard, _ []byte, _ int) []byte { shard[30] ^= 4; return shard },
	"swapped":   func(_, other []byte, _ int) []byte { return other },
	"forged": func(shard, _ []byte, size int) []byte {
		shard[100] ^= 4
		binary.LittleEndian.PutUint32(shard[size-4:], crc32.Checksum(shard[60:size-4], crc32.MakeTable(crc32.Castagnoli)))
		return shard
	},
}

func (s *site) harm(how string, record *catalog.Stripe, other int, shards ...int) {
	for _, index := range shards {
		path := s.shardPath(record, index)
		shard, err := os.ReadFile(path)
		must(s.t, err)
		otherShard, err := os.ReadFile(s.shardPath(record, other))
		must(s.t, errors.Join(err, os.Remove(path)))
		if left := harms[how](shard, otherShard, record.BlockSize); left != nil {
			treetest.Write(s.t, path, left)
		}
	}
}

func TestReadsGoAroundUpToMBadShards(t *testing.T) {
	g := stripe.Geometry{DataShards: 6, ParityShards: 4, ShardSize: 70_000}
	kinds := slices.Sorted(maps.Keys(harms))
	for seed, how := range append(kinds, "mixed", "mixed", "mixed") {
		t.Run(how, func(t *testing.T) {
			s, rng := newSite(t, g, 10), rand.New(rand.NewPCG(uint64(seed), 0))
			s.write("src/large", 1_100_000)
			s.write("src/small", 1000)
			s.put("src")
			for _, record := range s.records() {
				order := rng.Perm(len(record.Shards))
				for _, index := range order[:g.ParityShards] {
					kind := how
					if how == "mixed" {
						kind = kinds[rng.IntN(len(kinds))]
					}
					s.harm(kind, record, order[g.ParityShards], index)
				}
			}
			if s.roundTrip().DamagedShards == 0 {
				t.Error("the get met no damage")
			}
			_, err := s.Verify(t.Context(), []string{"/"}, VerifyOptions{})
			must(t, err)
			if status := s.status(); status.Defects[g.ParityShards] != status.Stripes || status.Margin != 0 {
				t.Errorf("after Verify the status is %+v", status)
			}
		})
	}
}

func TestDamageCountsByRow(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/f", 520_000)
	s.put("src")
	record := s.records()[0]
	for index := range 4 { // twice as many shards as there is parity, but two blocks in each row
		shard := s.read(strings.TrimPrefix(s.shardPath(record, index), s.dir))
		shard[index%2*record.BlockSize+500]++
		treetest.Write(t, s.shardPath(record, index), shard)
	}
	s.roundTrip()
}

func TestTooManyShardsGone(t *testing.T) {
	for how, want := range map[string]error{"missing": ErrLost, "forged": ErrLost, "down": ErrUnavailable, "failing": ErrUnavailable} {
		t.Run(how, func(t *testing.T) {
			s := newSite(t, small, 6)
			for i := range 8 {
				s.write(fmt.Sprint("src/f", i), 65_000) // each in about one cell, two to a shard
			}
			s.put("src")
			records := s.records()
			record := slices.MaxFunc(records, func(a, b *catalog.Stripe) int { return a.Rows - b.Rows })
			switch how {
			case "down":
				for index := range 3 {
					must(t, os.RemoveAll(s.at("archive/disks/"+string(record.Shards[index].Disk))))
				}
				s.restart(0, nil)
			case "failing":
				s.shards.beforeRead = func(name store.ShardName) error {
					if name.Index < 3 {
						return syscall.ETIMEDOUT
					}
					return nil
				}
			default:
				s.harm(how, record, 5, 0, 1, 2)
			}
			summary, err := s.tryGet(t.Context(), "/src", "out", GetOptions{})
			s.expect(want, err)
			left := s.files("out")
			if summary.Failed == 0 || len(left) == 0 || len(left) != int(summary.Files) || summary.Files+summary.Failed != 8 {
				t.Errorf("the get did %+v, and left %q", summary, left)
			}
			for _, name := range left {
				if !bytes.Equal(s.read("out/"+name), s.read(name)) {
					t.Errorf("%s is wrong", name)
				}
			}
			if defects := s.status().Defects; errors.Is(want, ErrLost) != (defects[3] == 1) {
				t.Errorf("recorded defects: %v", defects)
			}
			_, err = s.Verify(t.Context(), []string{"/src"}, VerifyOptions{})
			s.expect(want, err)

			if errors.Is(want, ErrLost) { // the owner still has the files, and must not be told that they are safe
				if again := s.put("src"); again.Files < summary.Failed {
					t.Errorf("the put did %+v", again)
				}
				s.roundTrip()
			}
		})
	}
}

func TestLargeFileWithALostStripeLeavesNothing(t *testing.T) {
	s := newSite(t, small, 6)
	data := s.write("src/large", 3_000_000)
	s.put("src")
	n, err := s.resolver().resolve(t.Context(), "/src/large")
	must(t, err)
	var start int64
	for piece, err := range s.catalog.Pieces(t.Context(), n.entry, 1_500_000) {
		must(t, err)
		record, err := s.catalog.Stripe(t.Context(), piece.Stripe)
		must(t, err)
		s.harm("missing", record, 5, 0, 1, 2)
		start = piece.Start
		break
	}
	kept := s.write("out/src/large", 5)
	_, err = s.tryGet(t.Context(), "/src", "out", GetOptions{Overwrite: true})
	if s.expect(ErrLost, err); len(s.files("out")) != 1 || !bytes.Equal(s.read("out/src/large"), kept) {
		t.Errorf("left %q", s.files("out"))
	}
	got, err := s.cat("/src/large")
	if s.expect(ErrLost, err); !bytes.Equal(got, data[:start]) {
		t.Errorf("cat wrote %d bytes, and the damage is at %d", len(got), start)
	}
}

func TestPutWithDisksOut(t *testing.T) {
	s := newSite(t, stripe.Geometry{DataShards: 4, ParityShards: 4, ShardSize: 4096}, 8)
	s.write("src/f", 15_000)
	for i := range 4 {
		must(t, os.Remove(s.at(fmt.Sprintf("archive/disks/%03d/label", i))))
	}
	if summary := s.put("src"); summary.Warnings == 0 || s.status().DiskLosses != 2 {
		t.Errorf("the put did %+v, and the status is %+v", summary, s.status())
	}
	s.roundTrip()

	// This one goes while the process still takes it to be up.
	must(t, os.Remove(s.at("archive/disks/004/label")))
	s.write("src/g", 15_000)
	before := s.files("archive/disks")
	_, err := s.tryPut(t.Context(), "src/g", PutOptions{})
	if s.expect(ErrUnavailable, err); !slices.Equal(s.files("archive/disks"), before) || s.status().Unfinished != 0 {
		t.Errorf("the failed put left %q", s.files("archive/disks"))
	}
}

func TestPutWithFullDisks(t *testing.T) {
	s := newSite(t, small, 6)
	s.write("src/f", 100)
	s.restart(0, func(_ int, op string) error {
		if op == "write" {
			return syscall.ENOSPC
		}
		return nil
	})
	_, err := s.tryPut(t.Context(), "src", PutOptions{})
	if s.expect(syscall.ENOSPC, err); errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), "src/f") || s.saw(report.EventDone) != nil {
		t.Errorf("got %v after %v", err, s.events)
	}
}
