package archivefs

import (
	"context"
	"io"
	"io/fs"
	"path"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

var errDamaged = fault.Errorf(fault.Lost, "some of its entries cannot be read")

// listing is how far a directory has been read.
type listing struct {
	entries []list.Info
	next    []byte
	damaged bool
}

func (l *listing) add(page vfs.Opened) {
	l.entries, l.next, l.damaged = page.Entries, page.Next, l.damaged || page.Damaged
}

// NextPage returns a directory's next entries, up to about a thousand, in no useful order. At the end it returns io.EOF or, if entries
// could not be read, an error that is fta.ErrLost. An entry that exists all along comes exactly once. If the directory is moved
// meanwhile, the error is fta.ErrStale.
func (f *File) NextPage(ctx context.Context) ([]list.Info, error) {
	ctx, release := f.fs.within(ctx)
	defer release()
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.take(ctx, 0)
}

// take returns the next n entries at most or, if n is not positive, the rest of a page.
func (f *File) take(ctx context.Context, n int) ([]list.Info, error) {
	l := &f.listing
	if f.closed.Load() {
		return nil, pathError("readdir", f.name, fs.ErrClosed)
	} else if f.info.Type != list.TypeDir {
		return nil, pathError("readdir", f.name, syscall.ENOTDIR)
	}
	for len(l.entries) == 0 {
		if len(l.next) == 0 && l.damaged {
			return nil, pathError("readdir", f.name, errDamaged)
		} else if len(l.next) == 0 {
			return nil, io.EOF
		}
		page, err := f.fs.source.OpenPath(ctx, f.info.Path, l.next, f.fs.watch(f.info.Path))
		if err == nil && (!page.Trail.Reaches(f.info.Path) || !isSame(page.Trail.Last(), f.info)) {
			err = vfs.ErrStale
		}
		if err != nil {
			return nil, pathError("readdir", f.name, err)
		}
		l.add(page)
	}
	if n <= 0 || n > len(l.entries) {
		n = len(l.entries)
	}
	taken := l.entries[:n:n]
	l.entries = l.entries[n:]
	return taken, nil
}

// ReadDir implements fs.ReadDirFile, with the order and the errors of NextPage.
func (f *File) ReadDir(n int) (entries []fs.DirEntry, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for err == nil && (n <= 0 || len(entries) < n) {
		var infos []list.Info
		infos, err = f.take(f.fs.ctx, n-len(entries))
		for _, info := range infos {
			entries = append(entries, &fileInfo{path.Base(info.Path), info})
		}
	}
	if err == io.EOF && (n <= 0 || len(entries) > 0) { //nolint:errorlint // take does not wrap it
		err = nil
	}
	return entries, err
}
