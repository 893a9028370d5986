package rados

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"math/bits"
	"strconv"
	"syscall"

	"nlda/internal/base/parallel"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// shards implements store.Shards and store.Cluster. A shard is an object of that name, whose locator key leads to the chosen OSD.
type shards struct {
	*watcher
	// writing limits the bytes of writes in flight, since librados keeps a copy of them.
	writing *window
}

var _ store.Cluster = (*shards)(nil)

func newShards(c *client) *shards {
	return &shards{newWatcher(c), newWindow(int64(c.WriteWindow), 2*c.HedgeAfter.Duration)}
}

func (s *shards) Close() error {
	s.close()
	return s.release()
}

// Space returns the bytes in the shard pool, and how many more it can take before its first OSD is full. The monitors get these
// figures from a manager. Without one, both are zero.
func (s *shards) Space(ctx context.Context) (used, free int64, err error) {
	usage, err := ask[struct {
		Pools []struct {
			Name  string `json:"name"`
			Stats struct {
				Used int64 `json:"bytes_used"`
				Free int64 `json:"max_avail"`
			} `json:"stats"`
		} `json:"pools"`
	}](ctx, s.client, command{Prefix: "df"})
	if err != nil {
		return 0, 0, err
	}
	for _, pool := range usage.Pools {
		if pool.Name == s.ShardPool {
			used, free = pool.Stats.Used, pool.Stats.Free
		}
	}
	return used, free, nil
}

func (s *shards) Survey(ctx context.Context) (store.Survey, error) {
	current, err := s.timelySurvey(ctx)
	if err != nil {
		return nil, err
	}
	return current, nil
}

// onShard runs an operation on a shard, and turns a failure into one of package store's errors.
func (s *shards) onShard(ctx context.Context, at store.Location, name store.ShardName, call func(context.Context, librados.Object) error) error {
	k, _ := splitSlot(at)
	o := librados.Object{Name: name.String(), Locator: k.String()}
	err := s.guard(ctx, k, func(ctx context.Context) error { return call(ctx, o) })
	switch {
	case errors.Is(err, errNoAnswer) && s.unfound(ctx, o):
		return fmt.Errorf("%w: its OSD answers for all but this one, as after a read error", store.ErrNotFound)
	case errors.Is(err, syscall.ENOENT):
		return store.ErrNotFound
	case errors.Is(err, syscall.EEXIST):
		return store.ErrExists
	case errors.Is(err, syscall.EIO):
		return fmt.Errorf("%w: %w", store.ErrDamaged, err)
	}
	return err
}

// unfound reports whether an object blocks while its placement group answers. That is the result of a read error in a pool
// without replicas: the OSD waits for another copy, and blocks every operation on the object.
func (s *shards) unfound(ctx context.Context, o librados.Object) bool {
	return !s.answers(ctx, o, s.pingTimeout()) && s.answers(ctx, librados.Object{Name: "ping", Locator: o.Locator}, s.pingTimeout()) && !s.answers(ctx, o, s.pingTimeout()/5) &&
		ctx.Err() == nil
}

func (s *shards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	leave, err := s.writing.enter(ctx, int64(len(data)))
	if err != nil {
		return store.Location{}, err
	}
	defer leave()
	current, err := s.survey(ctx)
	if err != nil {
		return store.Location{}, err
	}
	at, err := current.steer(disk, name)
	if err != nil {
		return at, err
	}
	return at, s.onShard(ctx, at, name, func(ctx context.Context, o librados.Object) error { return s.shardPool.Create(ctx, o, data) })
}

func (s *shards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (n int, err error) {
	err = s.onShard(ctx, at, name, func(ctx context.Context, o librados.Object) error {
		n, err = s.shardPool.Read(ctx, o, offset, buf)
		return err
	})
	return n, err
}

func (s *shards) Size(ctx context.Context, at store.Location, name store.ShardName) (size int64, err error) {
	err = s.onShard(ctx, at, name, func(ctx context.Context, o librados.Object) error {
		size, err = s.shardPool.Size(ctx, o)
		return err
	})
	return size, err
}

func (s *shards) Checksums(ctx context.Context, at store.Location, name store.ShardName, blockSize int) (sums []uint32, err error) {
	err = s.onShard(ctx, at, name, func(ctx context.Context, o librados.Object) error {
		size, err := s.shardPool.Size(ctx, o)
		if blocks := int(size) / blockSize; err == nil && blocks > 0 {
			sums, err = s.shardPool.Checksums(ctx, o, blockSize, blocks)
		}
		return err
	})
	return sums, err
}

func (s *shards) Delete(ctx context.Context, at store.Location, name store.ShardName) error {
	if err := s.onShard(ctx, at, name, s.shardPool.Remove); !errors.Is(err, store.ErrNotFound) {
		return err
	}
	return nil
}

// List goes through the slices of the pool that make up the disk's placement groups.
func (s *shards) List(ctx context.Context, disk store.DiskID) iter.Seq2[store.ShardInfo, error] {
	return func(yield func(store.ShardInfo, error) bool) {
		if err := s.list(ctx, disk, yield); err != nil && !errors.Is(err, errListingStopped) {
			yield(store.ShardInfo{}, err)
		}
	}
}

func (s *shards) list(ctx context.Context, disk store.DiskID, yield func(store.ShardInfo, error) bool) error {
	current, err := s.timelySurvey(ctx)
	if err != nil {
		return err
	}
	osd, known := current.byDisk[disk]
	if !known {
		return fmt.Errorf("%w: Ceph has no such OSD", store.ErrDiskDown)
	} else if d := current.byOSD[osd]; d.State != store.Up {
		return fmt.Errorf("%w: %s", store.ErrDiskDown, d.Reason)
	}
	for _, hash := range current.hashesByOSD()[osd] {
		n := groupOf(hash, len(current.Groups))
		err := s.listSlice(ctx, current, s.shardPool, hash, func(page []librados.Object) error {
			found, err := s.describe(ctx, current, n, page)
			for _, info := range found {
				if info.Location.Disk != "" && !yield(info, nil) {
					return errListingStopped
				}
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// listGroup lists the one or two slices of the pool that make up a group.
func (s *shards) listGroup(ctx context.Context, current *survey, pool *librados.Pool, group int, use func([]librados.Object) error) error {
	for _, hash := range current.hashesByOSD()[current.Groups[group].Home] {
		if groupOf(hash, len(current.Groups)) == group {
			if err := s.listSlice(ctx, current, pool, hash, use); err != nil {
				return err
			}
		}
	}
	return nil
}

// listSlice lists the objects whose hashes have the given low bits.
func (s *shards) listSlice(ctx context.Context, current *survey, pool *librados.Pool, hash uint32, use func([]librados.Object) error) error {
	width, k := hashWidth(len(current.Groups)), s.shardKeys.of(groupOf(hash, len(current.Groups)), len(current.Groups))
	guard := func(ctx context.Context, call func(context.Context) error) error { return s.guard(ctx, k, call) }
	return pages(ctx, pool, int(bits.Reverse32(hash)>>(32-width)), 1<<width, guard, use)
}

// shardOf returns the name and the location of an object in a group, and whether it is a shard.
func (s *survey) shardOf(o librados.Object, group int) (store.ShardInfo, bool) {
	name, ok := store.ParseShardName(o.Name)
	number, _ := strconv.ParseUint(o.Locator, 16, 32)
	at := store.Location{Disk: diskID(s.Groups[group].Home), Slot: slotOf(key(number), s.Groups[group].Generation)}
	return store.ShardInfo{Name: name, Location: at}, ok && key(number).String() == o.Locator
}

// describe looks up the sizes of the objects on a page of a group. The result is zero for an object that is not a shard, or has been
// deleted.
func (s *shards) describe(ctx context.Context, current *survey, group int, page []librados.Object) ([]store.ShardInfo, error) {
	found := make([]store.ShardInfo, len(page))
	return found, parallel.Try(len(page), smallOps, func(i int) error {
		info, is := current.shardOf(page[i], group)
		if !is {
			return nil
		}
		size, err := s.Size(ctx, info.Location, info.Name)
		info.Size = size
		if err == nil {
			found[i] = info
		} else if errors.Is(err, store.ErrNotFound) {
			return nil
		}
		return err
	})
}
