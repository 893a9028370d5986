package vfs

import (
	"context"
	"math"

	"nlda/internal/core/quota"
	"nlda/internal/ops/health"
)

// Space is the room for files in a directory, as df shows it. It is that of the tightest quota on the directory or above it. Without
// one it is that of the disks, less the parity.
type Space struct {
	// Bytes and FreeBytes are zero on a Ceph cluster that has no manager to tell them.
	Bytes, FreeBytes int64
	// Files and FreeFiles are zero if no quota limits the number of files.
	Files, FreeFiles int64
}

func spaceAt(ctx context.Context, a Archive, path string) (s Space, err error) {
	places, _, err := placesTo(ctx, a, path)
	if err != nil {
		return Space{}, err
	}
	leastBytes, leastFiles := int64(math.MaxInt64), int64(math.MaxInt64)
	for _, p := range places {
		terms := p.Entry.Terms
		if terms.Bytes == 0 && terms.Files == 0 {
			continue
		}
		used, err := quota.Stored(ctx, a.Catalog(), p.Entry.Dir)
		if err != nil {
			return Space{}, err
		}
		if free := terms.Bytes - used.Bytes; terms.Bytes > 0 && free <= leastBytes {
			s.Bytes, s.FreeBytes, leastBytes = terms.Bytes, max(0, free), free
		}
		if free := terms.Files - used.Files; terms.Files > 0 && free <= leastFiles {
			s.Files, s.FreeFiles, leastFiles = terms.Files, max(0, free), free
		}
	}
	if s.Bytes > 0 {
		return s, nil
	}
	disks, err := health.SpaceNow(ctx, a)
	g := a.Geometry()
	shards, data := int64(g.DataShards+g.ParityShards), int64(g.DataShards)
	s.Bytes, s.FreeBytes = disks.Size/shards*data, disks.Free/shards*data
	return s, err
}
