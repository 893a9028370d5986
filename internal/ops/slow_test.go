package ops_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"nlda/internal/dev/archivetest"
	"nlda/internal/store"
)

// stuckShards has disks on which every operation waits until it is cancelled.
type stuckShards struct {
	store.Shards
	stuck  []store.DiskID
	writes atomic.Int64 // counts the writes that got stuck
}

func (s *stuckShards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	if slices.Contains(s.stuck, at.Disk) {
		<-ctx.Done()
		clear(buf) // the store may still write to the buffer until it returns
		return 0, ctx.Err()
	}
	return s.Shards.Read(ctx, at, name, offset, buf)
}

func (s *stuckShards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	if slices.Contains(s.stuck, disk) {
		s.writes.Add(1)
		<-ctx.Done()
		return store.Location{}, ctx.Err()
	}
	// On a busy host a sound disk can be slower than the hedge delay. Its write must still finish, so that it is not taken for
	// stuck.
	return s.Shards.Write(context.WithoutCancel(ctx), disk, name, data)
}

func stick(s *archivetest.Site, disks ...store.DiskID) *stuckShards {
	stuck := &stuckShards{Shards: s.Stripes().Shards, stuck: disks}
	s.Stripes().Shards, s.Stripes().Hedge = stuck, 20*time.Millisecond
	return stuck
}

func TestReadsHedgeStuckDisks(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 6)
	s.Write("src/large", 3_000_000)
	s.Write("src/small", 100)
	s.Put("src")
	for _, disks := range [][]store.DiskID{{"000", "001"}, {"002", "003"}, {"004", "005"}} {
		s.Restart(0, nil)
		stick(s, disks...)
		if _, err := s.Cat("/src/small"); err != nil {
			t.Fatal(err)
		}
		if summary := s.RoundTrip(); summary.DamagedShards > 0 || s.Status().Margin != 2 {
			t.Errorf("slow disks were taken for damage: %+v", summary)
		}
	}
}

func TestWritesLeaveStuckDisks(t *testing.T) {
	s := archivetest.NewQuick(t, archivetest.Small, 8)
	stuck := stick(s, "001", "006")
	s.Write("src/large", 3_000_000)
	s.Put("src")
	for _, record := range s.Records() {
		for _, shard := range record.Shards {
			if shard.Defective || slices.Contains(stuck.stuck, shard.Disk) {
				t.Errorf("a stripe has the shard %+v", shard)
			}
		}
	}
	if stuck.writes.Load() == 0 || s.Status().DiskLosses != 2 {
		t.Errorf("%d writes got stuck, and the status is %+v", stuck.writes.Load(), s.Status())
	}
	s.RoundTrip()
}
