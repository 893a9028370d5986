package archivetest

import (
	"context"
	"sync/atomic"

	"nlda/internal/store"
)

// SpyShards is a shard store that counts reads and writes, and calls a hook before each.
type SpyShards struct {
	store.Shards
	Reads, Bytes, Writes atomic.Int64
	BeforeWrite          func() error
	BeforeRead           func(store.ShardName) error
	// unstepped is the same store, on a machine whose steps do not count.
	unstepped store.Shards
}

// Read counts a read.
func (s *SpyShards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	s.Reads.Add(1)
	s.Bytes.Add(int64(len(buf)))
	if s.BeforeRead != nil {
		if err := s.BeforeRead(name); err != nil {
			return 0, err
		}
	}
	return s.Shards.Read(ctx, at, name, offset, buf)
}

// Write counts a write.
func (s *SpyShards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	s.Writes.Add(1)
	if s.BeforeWrite != nil {
		if err := s.BeforeWrite(); err != nil {
			return store.Location{}, err
		}
	}
	return s.Shards.Write(ctx, disk, name, data)
}

// AddNote counts as steps of the Machine only on the first disk. The steps on the other disks are the same, and would only lengthen
// the tests that try every step.
func (s *SpyShards) AddNote(ctx context.Context, at store.NotePlace, note string, remove []string) error {
	if at.Disk == "000" {
		return s.Shards.AddNote(ctx, at, note, remove)
	}
	return s.unstepped.AddNote(ctx, at, note, remove)
}
