package mount

import (
	"context"
	"errors"
	"io"
	"path"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
)

// openDir is a directory that is being listed. It has only one page in memory. An offset is the number of entries that come before it.
type openDir struct {
	mu   sync.Mutex
	file *fta.File
	// page starts at the offset first, and its call began at fetched.
	page    []fta.Info
	first   uint64
	fetched time.Time
	begun   bool
}

// dots is the number of entries that come before the real ones: "." and "..".
const dots = 2

// start begins the listing anew.
func (s *server) start(ctx context.Context, caller fuse.Caller, n *node, d *openDir) error {
	o, err := s.open(ctx, caller, n, true)
	if err != nil {
		return err
	}
	if d.file != nil {
		_ = d.file.Close() // nothing was written
	}
	trail := o.file.Trail()
	self, parent := trail[n.depth], trail[max(n.depth-1, 0)]
	self.Path, parent.Path = ".", ".."
	page, _ := o.file.NextPage(ctx) // the next call meets the same error
	s.walks.entered(caller.Pid, n.path, page)
	d.file, d.page, d.first, d.fetched, d.begun = o.file, append([]fta.Info{self, parent}, page...), 0, o.at, false
	return nil
}

func (s *server) OpenDir(interrupted <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return s.answer("opendir", interrupted, &in.InHeader, func(ctx context.Context, n *node, _ seen) error {
		d := new(openDir)
		if err := s.start(ctx, in.Caller, n, d); err != nil {
			return err
		}
		number, err := s.dirs.add(d, in.Uid, sizeOf(d.file.Trail()...)+sizeOf(d.page...))
		if err != nil {
			return errors.Join(err, d.file.Close())
		}
		*out = fuse.OpenOut{Fh: number}
		return nil
	})
}

// list calls add for the entries from an offset on, until that returns false. It stops at the end of a page, so that the kernel finds
// the page still there if it has had no room for all.
func (s *server) list(interrupted <-chan struct{}, in *fuse.ReadIn, add func(dir *node, e fuse.DirEntry, file seen) bool) fuse.Status {
	return s.answer("readdir", interrupted, &in.InHeader, func(ctx context.Context, n *node, _ seen) error {
		d := s.dirs.get(in.Fh)
		d.mu.Lock()
		defer d.mu.Unlock()
		if in.Offset < d.first || in.Offset == 0 && d.begun {
			if err := s.start(ctx, in.Caller, n, d); err != nil {
				return err
			}
		}
		d.begun = true
		for in.Offset-d.first >= uint64(len(d.page)) {
			at := time.Now()
			page, err := d.file.NextPage(ctx)
			if err == io.EOF { //nolint:errorlint // an error that only wraps it is a failure
				return nil
			} else if err != nil {
				return err
			}
			d.page, d.first, d.fetched = page, d.first+uint64(len(d.page)), at
		}
		for offset := in.Offset; offset-d.first < uint64(len(d.page)); offset++ {
			info := &d.page[offset-d.first]
			e := fuse.DirEntry{Name: path.Base(info.Path), Mode: typeBits(info.Type), Ino: info.Inode, Off: offset + 1}
			if !add(n, e, seen{info, d.fetched}) {
				break
			}
		}
		return nil
	})
}

func (s *server) ReadDir(interrupted <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.list(interrupted, in, func(_ *node, e fuse.DirEntry, _ seen) bool { return out.AddDirEntry(e) })
}

// ReadDirPlus also gives the kernel the attributes, which spares a lookup for each stat that follows.
func (s *server) ReadDirPlus(interrupted <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return s.list(interrupted, in, func(dir *node, e fuse.DirEntry, file seen) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && e.Off > dots && file.remaining() > 0 && s.nodes.hasRoomToList(file.info) {
			s.enter(dir, file, entry)
		}
		return entry != nil
	})
}

func (s *server) ReleaseDir(in *fuse.ReleaseIn) {
	_ = s.dirs.remove(in.Fh).file.Close() // nothing was written
}
