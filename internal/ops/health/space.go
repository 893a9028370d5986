package health

import (
	"context"

	"golang.org/x/sys/unix"

	"nlda/internal/host/posix"
	"nlda/internal/store"
)

// Space is the room for shards, parity included. It is zero if the store does not tell.
type Space struct {
	Size, Free int64
	// Fullest is the share in use of the file system or the pool that is nearest to full, from 0 to 1.
	Fullest float64
}

func (s *Space) add(used, free int64) {
	s.Size, s.Free = s.Size+used+free, s.Free+free
	if used > 0 {
		s.Fullest = max(s.Fullest, float64(used)/float64(used+free))
	}
}

// SpaceNow returns the room on the disks.
func SpaceNow(ctx context.Context, a Archive) (Space, error) {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return Space{}, err
	}
	return spaceOf(ctx, a, disks.All())
}

func spaceOf(ctx context.Context, a Archive, disks []store.Disk) (s Space, err error) {
	if c := a.Cluster(); c != nil {
		used, free, err := c.Space(ctx)
		s.add(used, free)
		return s, err
	}
	for _, path := range fileSystems(a, disks) {
		if fs := new(unix.Statfs_t); unix.Statfs(path, fs) == nil { // or else its disks are about to be found down
			s.add(int64(fs.Blocks-fs.Bfree)*fs.Frsize, int64(fs.Bavail)*fs.Frsize)
		}
	}
	return s, nil
}

// fileSystems returns a path on each file system that has a local disk which takes shards.
func fileSystems(a Archive, disks []store.Disk) map[uint64]string {
	paths, found := map[store.DiskID]string{}, map[uint64]string{}
	for _, d := range a.Config().Disks {
		paths[store.DiskID(d.ID)] = d.Path
	}
	for _, d := range disks {
		if path := paths[d.ID]; path != "" && takesShards(d) {
			if st, err := posix.StatPath(path); err == nil {
				found[st.Inode.Device] = path
			}
		}
	}
	return found
}

func takesShards(d store.Disk) bool { return d.State == store.Up && d.Weight > 0 }
