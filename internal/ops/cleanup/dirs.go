package cleanup

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"syscall"

	"nlda/internal/base/parallel"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
)

// noteDir notes a directory for the end, since a later source may lie in it.
func (c *cleaner) noteDir(v *visit) error {
	deepestFirst := binary.BigEndian.AppendUint16(nil, ^uint16(pathname.Depth(v.path)))
	return c.dirs.Add(append(deepestFirst, v.path...), []byte(v.path+"\x00"+v.from+"\x00"+v.below))
}

// removeDirs removes those of the noted directories that are empty, and that the archive has.
func (c *cleaner) removeDirs(ctx context.Context) error {
	queue, depth, resolver := parallel.NewQueue(localfs.Workers, 2*localfs.Workers), 0, c.archive.Tree().NewResolver()
	defer queue.Wait()
	if err := c.archive.CheckMayWrite(); err != nil {
		return err
	}
	for value, err := range c.dirs.Values() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		parts := strings.Split(string(value), "\x00")
		archived, from, below := parts[0], parts[1], path.Clean(parts[2])
		if next := pathname.Depth(archived); next != depth {
			queue.Wait()
			depth = next
		}
		if n, err := resolver.Resolve(ctx, archived); report.IsPathError(err) || err == nil && !n.Entry.IsDir() {
			continue
		} else if err != nil {
			return err
		}
		queue.Add(1, func() { err = c.removeDir(from, below) }, func() {
			// It may hold what was left out, or be a mount point.
			if err != nil && !errors.Is(err, fs.ErrExist) && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.EBUSY) {
				c.tally.Warn(pathname.Join(from, below), fmt.Errorf("the directory is not removed: %w", err))
			}
		})
	}
	return nil
}

func (c *cleaner) removeDir(from, below string) error {
	top, err := scan.Open(c.files, scan.Place{Path: from}, false)
	if err != nil {
		return err
	}
	defer top.Release()
	above, name := pathname.Split(below)
	parent, err := top.Reach(above)
	if err != nil {
		return err
	}
	defer parent.Release()
	return parent.RemoveDir(name)
}
