// Package storetest is the conformance suite that every back end of package store must pass.
package storetest

import (
	"bytes"
	"context"
	"errors"
	"hash/crc32"
	"maps"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"

	"nlda/internal/base/parallel"
	"nlda/internal/store"
)

// ShardsFixture is an empty shard store with at least three disks.
type ShardsFixture struct {
	// Open returns a new handle on it, as another process would get. The suite closes it.
	Open func() store.Shards
	// TakeDown makes a disk unreachable, and returns the function that brings it back.
	TakeDown func(store.DiskID) (bringBack func())
}

type shardsCase struct {
	*testing.T
	ShardsFixture
	shards store.Shards
	disks  []store.Disk
	random *rand.ChaCha8
}

// Shards runs the suite, with a new fixture for each case.
func Shards(t *testing.T, fixture func(*testing.T) ShardsFixture) {
	for name, run := range map[string]func(shardsCase){
		"Ranges": shardsCase.ranges, "WriteOnce": shardsCase.writeOnce, "Checksums": shardsCase.checksums,
		"ListAndDelete": shardsCase.listAndDelete, "DiskDown": shardsCase.diskDown, "Cancelled": shardsCase.cancelled, "Notes": shardsCase.notes,
	} {
		t.Run(name, func(t *testing.T) {
			c := shardsCase{T: t, ShardsFixture: fixture(t), random: rand.NewChaCha8([32]byte{})}
			c.shards = c.open()
			c.disks = c.survey(c.shards).Disks()
			if len(c.disks) < 3 {
				t.Fatalf("Disks = %v", c.disks)
			}
			seen := map[store.DiskID]bool{}
			for i, d := range c.disks {
				if d.State != store.Up || d.Host == "" || d.Weight <= 0 || seen[d.ID] {
					t.Fatalf("disk %d is %+v", i, d)
				}
				seen[d.ID] = true
			}
			run(c)
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (c shardsCase) open() store.Shards {
	s := c.Open()
	c.Cleanup(func() { must(c.T, s.Close()) })
	return s
}

func (c shardsCase) survey(s store.Shards) store.Survey {
	survey, err := s.Survey(c.Context())
	must(c.T, err)
	return survey
}

func (c shardsCase) bytes(n int) []byte {
	data := make([]byte, n)
	_, _ = c.random.Read(data)
	return data
}

func (c shardsCase) name() store.ShardName {
	return store.ShardName{Stripe: [16]byte(c.bytes(16)), Index: c.bytes(1)[0], Copy: uint32(c.random.Uint64())}
}

func (c shardsCase) write(disk int, data []byte) (store.Location, store.ShardName) {
	c.Helper()
	name := c.name()
	at, err := c.shards.Write(c.Context(), c.disks[disk].ID, name, data)
	if err != nil || at.Disk != c.disks[disk].ID || c.survey(c.shards).Holder(at) != c.disks[disk] {
		c.Fatalf("Write to disk %s = %v, %v", c.disks[disk].ID, at, err)
	}
	return at, name
}

func (c shardsCase) ranges() {
	data := c.bytes(300_000)
	buf := bytes.Clone(data)
	at, name := c.write(0, buf)
	clear(buf) // the store must be done with it
	other := c.open()
	for _, r := range [][2]int{{0, len(data)}, {0, 1}, {65_537, 100_000}, {len(data) - 10, 50}, {len(data), 5}, {len(data) + 9, 5}} {
		buf := make([]byte, r[1])
		n, err := other.Read(c.Context(), at, name, int64(r[0]), buf)
		if want := data[min(r[0], len(data)):min(r[0]+r[1], len(data))]; err != nil || !bytes.Equal(buf[:n], want) {
			c.Errorf("Read of %d at %d gave %d bytes, %v; want %d", r[1], r[0], n, err, len(want))
		}
	}
	for _, change := range []func(*store.ShardName){
		func(n *store.ShardName) { n.Copy++ }, func(n *store.ShardName) { n.Index++ }, func(n *store.ShardName) { n.Stripe[0]++ },
	} {
		absent := name
		change(&absent)
		if _, err := other.Read(c.Context(), at, absent, 0, buf); !errors.Is(err, store.ErrNotFound) {
			c.Errorf("Read of %s, never written: %v", absent, err)
		}
	}
}

func (c shardsCase) writeOnce() {
	name, handles := c.name(), []store.Shards{c.shards, c.open()}
	var winner atomic.Pointer[store.Location]
	var winning atomic.Int32
	parallel.For(8, 8, func(i int) {
		at, err := handles[i%2].Write(c.Context(), c.disks[1].ID, name, bytes.Repeat([]byte{byte(i)}, 5000))
		if err == nil && winner.CompareAndSwap(nil, &at) {
			winning.Store(int32(i))
		} else if !errors.Is(err, store.ErrExists) {
			c.Errorf("a second write of one name: %v", err)
		}
	})
	if winner.Load() == nil {
		c.Fatal("no write succeeded")
	}
	buf := make([]byte, 5000)
	if _, err := c.shards.Read(c.Context(), *winner.Load(), name, 0, buf); err != nil || bytes.Count(buf, []byte{byte(winning.Load())}) != len(buf) {
		c.Errorf("the shard is not the winner's: %v", err)
	}
}

func (c shardsCase) checksums() {
	const block = 4160
	for _, size := range []int{3 * block, 3*block + 100, 100, 2 << 20, 2<<20 + 3*block + 1} {
		data := c.bytes(size)
		at, name := c.write(2, data)
		sums, err := c.shards.Checksums(c.Context(), at, name, block)
		if err != nil || len(sums) != size/block {
			c.Fatalf("Checksums of %d bytes = %x, %v", size, sums, err)
		}
		for i, sum := range sums {
			if want := crc32.Checksum(data[i*block:][:block], crc32.MakeTable(crc32.Castagnoli)); sum != want {
				c.Errorf("block %d has the checksum %x, want %x", i, sum, want)
			}
		}
		if got, err := c.shards.Size(c.Context(), at, name); err != nil || got != int64(size) {
			c.Errorf("Size of %d bytes = %d, %v", size, got, err)
		}
		if _, err := c.shards.Size(c.Context(), at, c.name()); !errors.Is(err, store.ErrNotFound) {
			c.Errorf("Size of a shard never written: %v", err)
		}
		if _, err := c.shards.Checksums(c.Context(), at, c.name(), block); !errors.Is(err, store.ErrNotFound) {
			c.Errorf("Checksums of a shard never written: %v", err)
		}
	}
}

func (c shardsCase) list(disk int) map[store.ShardInfo]bool {
	found := map[store.ShardInfo]bool{}
	for info, err := range c.shards.List(c.Context(), c.disks[disk].ID) {
		must(c.T, err)
		found[info] = true
	}
	return found
}

func (c shardsCase) listAndDelete() {
	want := []map[store.ShardInfo]bool{{}, {}, {}}
	for i := range 40 {
		at, name := c.write(i%2, c.bytes(1+i))
		if i%5 > 0 {
			want[i%2][store.ShardInfo{Name: name, Location: at, Size: int64(1 + i)}] = true
			continue
		}
		must(c.T, c.shards.Delete(c.Context(), at, name))
		must(c.T, c.shards.Delete(c.Context(), at, name))
		if _, err := c.shards.Read(c.Context(), at, name, 0, make([]byte, 1)); !errors.Is(err, store.ErrNotFound) {
			c.Errorf("Read after Delete: %v", err)
		}
	}
	for disk := range want {
		if got := c.list(disk); !maps.Equal(got, want[disk]) {
			c.Errorf("disk %d lists %v, want %v", disk, got, want[disk])
		}
	}
	for _, err := range c.shards.List(c.Context(), c.disks[0].ID) {
		must(c.T, err)
		break // this panics if the iterator goes on yielding
	}
}

// diskDown checks that a disk that is away is never taken for an empty one.
func (c shardsCase) diskDown() {
	at, name := c.write(1, []byte("kept"))
	bringBack := c.TakeDown(at.Disk)
	ctx, buf := c.Context(), make([]byte, 4)
	_, readErr := c.shards.Read(ctx, at, name, 0, buf)
	_, sumErr := c.shards.Checksums(ctx, at, name, 4)
	_, sizeErr := c.shards.Size(ctx, at, name)
	_, writeErr := c.shards.Write(ctx, at.Disk, c.name(), buf)
	var listErr error
	for _, err := range c.shards.List(ctx, at.Disk) {
		listErr = err
	}
	for op, err := range map[string]error{
		"Read": readErr, "Size": sizeErr, "Checksums": sumErr, "Write": writeErr, "List": listErr, "Delete": c.shards.Delete(ctx, at, name),
	} {
		if !errors.Is(err, store.ErrDiskDown) || errors.Is(err, store.ErrNotFound) {
			c.Errorf("%s on a disk that is down: %v", op, err)
		}
	}
	c.write(0, buf)
	survey := c.survey(c.open())
	if disks := survey.Disks(); disks[1].State != store.Down || disks[1].Reason == "" || disks[0].State != store.Up || survey.Holder(at) != disks[1] {
		c.Errorf("Disks = %+v, and the holder is %+v", disks, survey.Holder(at))
	}
	bringBack()
	if _, err := c.open().Read(ctx, at, name, 0, buf); err != nil || string(buf) != "kept" {
		c.Errorf("when the disk is back, Read gives %q, %v", buf, err)
	}
}

func (c shardsCase) cancelled() {
	at, name := c.write(0, []byte("data"))
	ctx, cancel := context.WithCancel(c.Context())
	cancel()
	_, readErr := c.shards.Read(ctx, at, name, 0, make([]byte, 4))
	_, writeErr := c.shards.Write(ctx, at.Disk, c.name(), []byte("more"))
	for _, err := range []error{readErr, writeErr, c.shards.Delete(ctx, at, name)} {
		if !errors.Is(err, context.Canceled) {
			c.Errorf("with a cancelled context: %v", err)
		}
	}
}

func (c shardsCase) notes() {
	other := c.open()
	places, err := c.shards.NotePlaces(c.Context())
	same, otherErr := other.NotePlaces(c.Context())
	must(c.T, errors.Join(err, otherErr))
	if len(places) < 3 || !slices.Equal(places, same) {
		c.Fatalf("one handle has the places %v, and another %v", places, same)
	}
	expect := func(at store.NotePlace, want ...string) {
		c.Helper()
		got, err := other.ReadNotes(c.Context(), at)
		slices.Sort(got)
		if err != nil || !slices.Equal(got, want) {
			c.Fatalf("the notes are %q, %v; want %q", got, err, want)
		}
	}
	expect(places[0])
	for _, note := range []string{"1.1", "1.2", "1.2"} {
		must(c.T, c.shards.AddNote(c.Context(), places[0], note, nil))
	}
	expect(places[0], "1.1", "1.2")
	must(c.T, c.shards.AddNote(c.Context(), places[0], "1.3", []string{"1.0", "1.1"}))
	expect(places[0], "1.2", "1.3")
	expect(places[1])
	for disk := range c.disks {
		if shards := c.list(disk); len(shards) != 0 {
			c.Errorf("notes are listed as the shards %v", shards)
		}
	}
}
