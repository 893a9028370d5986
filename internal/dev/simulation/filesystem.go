package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"nlda/internal/base/fault"
	"nlda/internal/core/handle"
	"nlda/internal/dev/simulation/model"
	"nlda/internal/ops/archivefs"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

// onFS is run for work on the file system that a mount serves.
func (c *command) onFS(do func(context.Context, *archivefs.FS) error) error {
	return c.run(func(ctx context.Context, a *handle.Handle) error {
		source := vfs.Local(func(context.Context) (vfs.Archive, func() error) { return a, func() error { return nil } })
		fsys, err := archivefs.New(ctx, source, archivefs.Options{Cache: 1, OnEvent: c.watch().OnEvent})
		if err != nil {
			return err
		}
		defer fsys.Close()
		return do(ctx, fsys)
	})
}

func (c *command) open() error {
	var data []byte
	c.beginRead(c.Path)
	err := c.onFS(func(ctx context.Context, fsys *archivefs.FS) error {
		f, err := fsys.OpenEntry(ctx, c.Path[1:])
		if err != nil {
			return err
		}
		defer f.Close()
		info := f.Trail()[len(f.Trail())-1]
		if info.Type != list.TypeFile {
			return fault.Errorf(fault.Invalid, "it is a %s", info.Type)
		}
		data = make([]byte, info.Size)
		cut := min(c.N, len(data))
		if _, err = f.ReadAt(data[cut:], int64(cut)); err == nil {
			_, err = f.ReadAt(data[:cut], 0)
		}
		// Only format 2 can follow a file that is both moved and repacked, and only while the key of its ticket lasts.
		if errors.Is(err, io.EOF) || errors.Is(err, vfs.ErrStale) && c.plan.Site.Indexed && !errors.Is(err, vfs.ErrInvalidTicket) {
			return fault.Mark(fault.Lost, err)
		}
		return err
	})
	if err == nil {
		c.judge(func() error {
			file := model.File(len(data))
			if err := c.call.SawContents(c.User, c.Path, file); err != nil {
				return err
			} else if !bytes.Equal(data, contentsOf(file)) {
				return fmt.Errorf("corrupt: %s has given %d bytes that were never put", c.Path, len(data))
			}
			return nil
		})
	}
	return c.judgeRead(nil, err)
}

func (c *command) browse() error {
	found := map[string]model.Holding{}
	c.beginRead(c.Path)
	return c.judgeRead(found, c.onFS(func(_ context.Context, fsys *archivefs.FS) error {
		return fs.WalkDir(fsys, c.Path[1:], func(name string, e fs.DirEntry, err error) error {
			if isNotFound(err) && name != c.Path[1:] { // it has gone since its parent was listed
				return nil
			} else if err != nil || e.IsDir() {
				return err
			}
			info, err := e.Info()
			if err == nil {
				i := info.Sys().(list.Info)
				found[i.Path] = holdingOf(i.Perm, i.Size, i.Target)
			}
			return err
		})
	}))
}
