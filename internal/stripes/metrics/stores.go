package metrics

import (
	"context"
	"errors"
	"time"

	"nlda/internal/base/busy"
	"nlda/internal/store"
)

// The operations on a shard.
const opRead, opWrite, opChecksum, opDelete = "read", "write", "checksum", "delete"

const otherCause = "other"

var causes = []struct {
	err  error
	name string
}{{store.ErrNotFound, "missing"}, {store.ErrDamaged, "damaged"}, {store.ErrFull, "full"}, {store.ErrDiskDown, "disk_down"}}

func allCauses() []string {
	names := []string{otherCause}
	for _, c := range causes {
		names = append(names, c.name)
	}
	return names
}

func causeOf(err error) string {
	for _, c := range causes {
		if errors.Is(err, c.err) {
			return c.name
		}
	}
	return otherCause
}

// Shards returns a store that measures s.
func (r *Recorder) Shards(s store.Shards) store.Shards {
	if r == nil {
		return s
	}
	return shards{s, r}
}

// BareShards is the inverse of Shards.
func BareShards(s store.Shards) store.Shards {
	if measured, is := s.(shards); is {
		return measured.Shards
	}
	return s
}

type shards struct {
	store.Shards
	recorder *Recorder
}

// observe records one operation. An operation that its caller cancelled is timed, since those are the slow ones, but is not
// counted as an error.
func (s shards) observe(ctx context.Context, op string, began time.Time, bytes int, err error) {
	s.recorder.shardSeconds.WithLabelValues(op).Observe(time.Since(began).Seconds())
	if err == nil && bytes > 0 {
		s.recorder.shardBytes.WithLabelValues(op).Add(float64(bytes))
	} else if err != nil && ctx.Err() == nil {
		s.recorder.shardErrors.WithLabelValues(op, causeOf(err)).Inc()
	}
}

func (s shards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	defer s.recorder.Clock(ShardWrite).Enter().Leave()
	began := time.Now()
	at, err := s.Shards.Write(ctx, disk, name, data)
	s.observe(ctx, opWrite, began, len(data), err)
	return at, err
}

func (s shards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	defer s.recorder.Clock(ShardRead).Enter().Leave()
	began := time.Now()
	n, err := s.Shards.Read(ctx, at, name, offset, buf)
	s.observe(ctx, opRead, began, n, err)
	return n, err
}

// Size counts as a read of no bytes.
func (s shards) Size(ctx context.Context, at store.Location, name store.ShardName) (int64, error) {
	defer s.recorder.Clock(ShardRead).Enter().Leave()
	began := time.Now()
	size, err := s.Shards.Size(ctx, at, name)
	s.observe(ctx, opRead, began, 0, err)
	return size, err
}

// Checksums counts towards no stage. Otherwise a scrub that runs for days would make the store look like the bottleneck of every
// transfer.
func (s shards) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) ([]uint32, error) {
	began := time.Now()
	sums, err := s.Shards.Checksums(ctx, at, name, blockSize)
	s.observe(ctx, opChecksum, began, 0, err)
	return sums, err
}

func (s shards) Delete(ctx context.Context, at store.Location, name store.ShardName) error {
	began := time.Now()
	err := s.Shards.Delete(ctx, at, name)
	s.observe(ctx, opDelete, began, 0, err)
	return err
}

// Table returns a table that measures t.
func (r *Recorder) Table(t store.Table) store.Table {
	if r == nil {
		return t
	}
	return table{t, r}
}

type table struct {
	store.Table
	recorder *Recorder
}

type untimedKey struct{}

// Untimed returns a context whose catalog calls do not count towards the catalog's stage. It is for sweeps, which no transfer
// waits for.
func Untimed(ctx context.Context) context.Context { return context.WithValue(ctx, untimedKey{}, true) }

func (t table) enter(ctx context.Context) *busy.Clock {
	if ctx.Value(untimedKey{}) != nil {
		return nil
	}
	return t.recorder.Clock(Catalog).Enter()
}

func (t table) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	defer t.enter(ctx).Leave()
	return t.Table.Get(ctx, partition, keys...)
}

func (t table) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	defer t.enter(ctx).Leave()
	return t.Table.Scan(ctx, partition, from, to)
}

func (t table) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	defer t.enter(ctx).Leave()
	return t.Table.Apply(ctx, batches...)
}
