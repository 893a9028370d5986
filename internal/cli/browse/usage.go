package browse

import (
	"context"

	"nlda/fta"
	"nlda/internal/core/pathname"
)

// UsageByDir calls visit with the usage of top and of each directory down to depth levels below it, each after those that are below it.
//
// It asks the archive only for the usage of the deepest of them, and adds up the rest. Where the archive has to walk a tree to count
// it, that keeps it from walking the tree again for each level.
func (b *Browser) UsageByDir(ctx context.Context, top fta.Info, depth int, visit func(fta.Usage) error) error {
	if top.Type != fta.TypeDir {
		return visit(usageOf(top))
	}
	first := pathname.Depth(top.Path)
	sums, deepest := &dirSums{visit: visit}, first+min(depth, AnyDepth)
	err := b.descend(ctx, []fta.Info{top}, first, depth, func(page []fta.Info) error {
		sizes, err := b.sizes(ctx, dirsAt(page, deepest))
		if err != nil {
			return err
		}
		for _, info := range page {
			level := pathname.Depth(info.Path)
			if err := sums.leaveAllBut(level - first); err != nil {
				return err
			}
			size, counted := sizes[info.Path]
			switch {
			case counted:
				sums.open = append(sums.open, size)
			case info.Type == fta.TypeDir && level < deepest:
				sums.open = append(sums.open, usageOf(info))
			default: // a file, or a directory that has failed, which gets no line
				sums.add(usageOf(info))
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return sums.leaveAllBut(0)
}

// dirSums has the usage so far of each directory that a walk is in, the outermost first.
type dirSums struct {
	open  []fta.Usage
	visit func(fta.Usage) error
}

// add adds to the innermost directory, if there is one.
func (s *dirSums) add(more fta.Usage) {
	if len(s.open) > 0 {
		addTo(&s.open[len(s.open)-1], more)
	}
}

// leaveAllBut visits the directories inside the n outermost ones, and adds each to its parent.
func (s *dirSums) leaveAllBut(n int) error {
	for len(s.open) > n {
		done := s.open[len(s.open)-1]
		s.open = s.open[:len(s.open)-1]
		s.add(done)
		if err := s.visit(done); err != nil {
			return err
		}
	}
	return nil
}

// UsageByKey returns the usage of top, divided by a key that each entry has. It reads every entry below top.
func (b *Browser) UsageByKey(ctx context.Context, top fta.Info, key func(fta.Info) uint32) (map[uint32]fta.Usage, error) {
	shares := map[uint32]fta.Usage{}
	err := b.Walk(ctx, top, AnyDepth, func(info fta.Info) error {
		k := key(info)
		share := shares[k]
		share.Path = top.Path
		addTo(&share, usageOf(info))
		shares[k] = share
		return nil
	})
	return shares, err
}

// usageOf returns the usage of an entry, without what is below it.
func usageOf(info fta.Info) fta.Usage {
	if info.Type == fta.TypeDir {
		return fta.Usage{Path: info.Path, Dirs: 1}
	}
	return fta.Usage{Path: info.Path, Files: 1, Size: info.Size, DataSize: info.DataSize}
}

func addTo(sum *fta.Usage, more fta.Usage) {
	sum.Files += more.Files
	sum.Dirs += more.Dirs
	sum.Size += more.Size
	sum.DataSize += more.DataSize
}
