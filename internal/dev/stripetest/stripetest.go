// Package stripetest gives the tests of stripeio and lazyrepair a small archive on real stores, and ways to damage it.
package stripetest

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/dev/treetest"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/faulttest"
	"nlda/internal/store/sqltable"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Layout is the shape of every stripe. Its default repair threshold is 3.
var Layout = stripe.Layout{DataShards: 4, ParityShards: 4, BlockSize: stripe.MinShardSize, Rows: 2}

// Writer is the lease under which stripes are written.
var Writer = catalog.ID{1}

// Archive is a catalog and some disks, each on a host of its own.
type Archive struct {
	*stripeio.IO
	t     *testing.T
	disks []dirstore.Disk
	store *hookedStore
}

// New returns an empty archive that lasts as long as the test.
func New(t *testing.T, disks int) *Archive {
	dir, ring := treetest.QuickDir(t), cryptex.NewKeyring()
	a := &Archive{IO: &stripeio.IO{Ring: ring, Codec: stripe.CPU()}, t: t}
	for i := range disks {
		id := fmt.Sprintf("%02d", i)
		a.disks = append(a.disks, dirstore.Disk{ID: store.DiskID(id), Path: filepath.Join(dir, id), Host: "host" + id, Weight: 1})
		a.must(dirstore.Format(ring.Archive().String(), a.disks[i]))
	}
	table, err := sqltable.Create(filepath.Join(dir, "catalog"), time.Minute)
	a.must(err)
	t.Cleanup(func() { a.must(table.Close()) })
	a.must(catalog.Create(t.Context(), table, ring))
	a.Catalog, err = catalog.Open(t.Context(), table, ring)
	a.must(err)
	a.openStore()
	return a
}

func (a *Archive) must(err error) {
	a.t.Helper()
	if err != nil {
		a.t.Fatal(err)
	}
}

func (a *Archive) openStore() {
	withoutSyncs := faulttest.New(0, func(int, string) error { return nil }).FS()
	a.store = &hookedStore{Shards: dirstore.Open(withoutSyncs, a.Ring.Archive().String(), a.disks)}
	a.Shards = a.store
}

// Stream returns the contents of the stripe with the given id.
func Stream(id stripe.ID) []byte {
	stream := make([]byte, 0, Layout.Capacity()+32)
	for len(stream) < Layout.Capacity() {
		stream = fmt.Appendf(stream, "stripe %d, byte %d\n", id[0], len(stream))
	}
	return stream[:Layout.Capacity()]
}

// NewBuffer returns an empty buffer for one stripe.
func NewBuffer() *stripe.Buffer { return stripe.NewBuffer(make([]byte, Layout.BufferSize()), Layout) }

// TryWrite writes the stripe whose id starts with n, and returns the write's warnings.
func (a *Archive) TryWrite(n byte) (warnings []error, err error) {
	id, buf := stripe.ID{n}, NewBuffer()
	rest := Stream(id)
	for _, span := range buf.Spans(nil, 0, len(rest)) {
		rest = rest[copy(span, rest):]
	}
	fresh := stripeio.Fresh{ID: id, Writer: Writer, Data: Layout.Capacity()}
	err = a.IO.Write(a.t.Context(), fresh, buf, func(warning error) { warnings = append(warnings, warning) })
	return warnings, err
}

// Write writes the stripe whose id starts with n, and returns its record.
func (a *Archive) Write(n byte) *catalog.Stripe {
	a.t.Helper()
	_, err := a.TryWrite(n)
	a.must(err)
	return a.Record(stripe.ID{n})
}

// Record returns a stripe's record as it is now.
func (a *Archive) Record(id stripe.ID) *catalog.Stripe {
	a.t.Helper()
	record, err := a.Catalog.Stripe(a.t.Context(), id)
	a.must(err)
	return record
}

// Update changes a stripe's record, as another process would. It may be called from any goroutine.
func (a *Archive) Update(id stripe.ID, change func(*catalog.Stripe)) {
	if _, err := a.Catalog.UpdateStripe(a.t.Context(), id, func(record *catalog.Stripe) bool { change(record); return true }); err != nil {
		a.t.Error(err)
	}
}

// Defects returns the shards that a stripe's record has as defective.
func (a *Archive) Defects(id stripe.ID) (indexes []int) {
	for index, shard := range a.Record(id).Shards {
		if shard.Defective {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// Read makes a read that must not fail as a whole.
func (a *Archive) Read(request stripeio.Request) (*stripeio.Result, *stripe.Buffer) {
	a.t.Helper()
	buf := NewBuffer()
	result, err := a.IO.Read(a.t.Context(), request, buf)
	a.must(err)
	return result, buf
}

// ReadBack makes a read that must give all of the stripe's stream.
func (a *Archive) ReadBack(request stripeio.Request) (*stripeio.Result, *stripe.Buffer) {
	a.t.Helper()
	result, buf := a.Read(request)
	if whole, err := result.Whole(); !whole {
		a.t.Fatalf("the stripe was not read whole: %v", err)
	}
	if !bytes.Equal(slices.Concat(buf.Spans(nil, 0, Layout.Capacity())...), Stream(request.Record.ID)) {
		a.t.Fatal("the stripe came back with other bytes")
	}
	return result, buf
}

// CheckSound fails the test unless every shard that a stripe's record names is authentic, and no other copy is on the disks.
func (a *Archive) CheckSound(id stripe.ID) {
	a.t.Helper()
	defects, request := a.Defects(id), stripeio.Whole(a.Record(id))
	request.Thorough = true
	result, _ := a.ReadBack(request)
	if copies := len(a.Stored(id)); len(defects) > 0 || len(result.Problems) > 0 || copies != Layout.Shards() {
		a.t.Errorf("stripe %d has the recorded defects %v, the problems %v, and %d shards on the disks", id[0], defects, result.Problems, copies)
	}
}

// Stored lists a stripe's shards on the disks that are mounted, in order of index.
func (a *Archive) Stored(id stripe.ID) (found []store.ShardInfo) {
	for _, d := range a.disks {
		for info, err := range a.Shards.List(a.t.Context(), d.ID) {
			if err == nil && info.Name.Stripe == id {
				found = append(found, info)
			}
		}
	}
	slices.SortStableFunc(found, func(x, y store.ShardInfo) int { return int(x.Name.Index) - int(y.Name.Index) })
	return found
}

// Op is a kind of operation on a shard.
type Op string

// The operations that a hook is called for.
const (
	OpRead      Op = "read"
	OpWrite     Op = "write"
	OpChecksums Op = "checksums"
)

// Hook is called before an operation on a shard, from any goroutine. An error from it fails the operation.
type Hook func(ctx context.Context, op Op, disk store.DiskID, name store.ShardName) error

// SetHook replaces the hook. No operation may be under way.
func (a *Archive) SetHook(hook Hook) { a.store.hook = hook }

// BeforeFirstWrite sets a hook that calls do once, and holds up all writes until it has returned.
func (a *Archive) BeforeFirstWrite(do func()) {
	once := sync.OnceFunc(do)
	a.SetHook(func(_ context.Context, op Op, _ store.DiskID, _ store.ShardName) error {
		if op == OpWrite {
			once()
		}
		return nil
	})
}

// Forbid sets a hook that fails the test at each operation for which forbidden returns true.
func (a *Archive) Forbid(forbidden func(Op, store.ShardName) bool) {
	a.SetHook(func(_ context.Context, op Op, _ store.DiskID, name store.ShardName) error {
		if forbidden(op, name) {
			a.t.Errorf("unexpected %s of shard %d of stripe %d", op, name.Index, name.Stripe[0])
		}
		return nil
	})
}

type hookedStore struct {
	store.Shards
	hook Hook
}

func (s *hookedStore) before(ctx context.Context, op Op, disk store.DiskID, name store.ShardName) error {
	if s.hook == nil {
		return nil
	}
	return s.hook(ctx, op, disk, name)
}

func (s *hookedStore) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	if err := s.before(ctx, OpWrite, disk, name); err != nil {
		return store.Location{}, err
	}
	return s.Shards.Write(ctx, disk, name, data)
}

func (s *hookedStore) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	if err := s.before(ctx, OpRead, at.Disk, name); err != nil {
		return 0, err
	}
	return s.Shards.Read(ctx, at, name, offset, buf)
}

func (s *hookedStore) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) ([]uint32, error) {
	if err := s.before(ctx, OpChecksums, at.Disk, name); err != nil {
		return nil, err
	}
	return s.Shards.Checksums(ctx, at, name, blockSize)
}
