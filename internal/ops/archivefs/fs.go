// Package archivefs shows an archive as an io/fs.FS, and fetches ahead of the files that are read in order.
package archivefs

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

// defaultCache has room for two stripes of the size that is used on Ceph, so that one can be fetched while the other is read.
const defaultCache = 1 << 30

// Options changes what an FS shows, and how.
type Options struct {
	// Path is the archive's directory that is the top of the FS. The default is the root.
	Path string
	// Cache is the most bytes of memory for data that is fetched ahead. Zero means 1 GiB, and less than 1 MiB that nothing is.
	Cache int64
	// OnEvent, if not nil, is told of damaged shards and directories, and of warnings. It may be called from several goroutines at once.
	OnEvent func(report.Event)
}

// FS is a directory of an archive, as a read-only file system. It is safe for concurrent use.
//
// It implements fs.FS, fs.StatFS, fs.ReadDirFS and fs.ReadLinkFS. Unlike most, it also takes names that are not UTF-8. It follows a
// symbolic link if that is relative and stays within the FS. The Sys method of each fs.FileInfo returns an fta.Info.
type FS struct {
	source  vfs.Source
	top     string
	onEvent func(report.Event)
	cache   *cache
	// ctx bounds every call. fetches are those that run in the background.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	fetches sync.WaitGroup

	read, fetchedOnDemand, fetchedAhead, openFiles atomic.Int64
}

// New returns an FS that makes its calls on source, until ctx ends or the FS is closed. Then it closes source, if that can be.
func New(ctx context.Context, source vfs.Source, opts Options) (*FS, error) {
	top, err := pathname.Clean(cmp.Or(opts.Path, "/"))
	if err != nil {
		return nil, err
	} else if opts.Cache < 0 {
		return nil, fault.Errorf(fault.Invalid, "the size of a cache cannot be negative")
	}
	if top != "/" { // which is always there
		if err := checkTop(ctx, source, top); err != nil {
			return nil, err
		}
	}
	f := &FS{source: source, top: top, onEvent: opts.OnEvent, cache: newCache(cmp.Or(opts.Cache, defaultCache))}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	if owned, is := source.(io.Closer); is {
		context.AfterFunc(f.ctx, func() { _ = owned.Close() }) // it has only connections, on which nothing was written
	}
	return f, nil
}

func checkTop(ctx context.Context, source vfs.Source, top string) error {
	switch trail, err := source.Trail(ctx, top); {
	case err != nil:
		return &fs.PathError{Op: "open", Path: top, Err: err}
	case !trail.Reaches(top):
		return &fs.PathError{Op: "open", Path: top, Err: fault.Errorf(fs.ErrNotExist, "there is no such directory in the archive")}
	case trail.Last().Type != list.TypeDir:
		return fault.Errorf(fault.Invalid, "%s is a %s, and not a directory", top, trail.Last().Type)
	}
	return nil
}

// SourceOf returns what an FS makes its calls on. It is not a method, since those are public.
func SourceOf(f *FS) vfs.Source { return f.source }

// Close ends the calls that are under way, and frees the cache. It must be called before the archive is closed.
func (f *FS) Close() error {
	f.cancel(fs.ErrClosed)
	f.cache.close()
	f.fetches.Wait()
	return nil
}

// Stats counts the work of an FS.
type Stats struct {
	// Read is the bytes that reads have returned. They were fetched OnDemand, or else Ahead of the read, and not all of those are used.
	Read, OnDemand, Ahead int64
	// Cached is the memory that holds data now.
	Cached    int64
	OpenFiles int64
}

// Stats returns the counts so far.
func (f *FS) Stats() Stats {
	return Stats{f.read.Load(), f.fetchedOnDemand.Load(), f.fetchedAhead.Load(), f.cache.bytes(), f.openFiles.Load()}
}

// within returns a context that ends with ctx or with the FS.
func (f *FS) within(ctx context.Context) (_ context.Context, release func()) {
	if ctx == f.ctx {
		return ctx, func() {}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(f.ctx, func() { cancel(context.Cause(f.ctx)) })
	return ctx, func() { stop(); cancel(nil) }
}

// watch returns the watch for the calls on a file.
func (f *FS) watch(path string) report.Watch {
	if f.onEvent == nil {
		return report.Watch{}
	}
	return report.Watch{OnEvent: func(e report.Event) {
		e.Path = cmp.Or(e.Path, path)
		f.onEvent(e)
	}}
}

// pathOf returns the archive path of a name.
func (f *FS) pathOf(name string) (string, error) {
	if !fs.ValidPath(strings.ToValidUTF8(name, "_")) {
		return "", fs.ErrInvalid
	} else if f.ctx.Err() != nil {
		return "", context.Cause(f.ctx)
	}
	clean, err := pathname.Clean(path.Join(f.top, name))
	if err != nil { // no file has such a name
		return "", fault.Mark(fs.ErrNotExist, err)
	}
	return clean, nil
}

func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

// Trail describes the archive's root, and then each file on the way to a name, which includes the top of the FS. It follows no link. If the
// name does not exist, it returns the part of the way that does, and an error that is fs.ErrNotExist.
func (f *FS) Trail(ctx context.Context, name string) ([]list.Info, error) {
	ctx, release := f.within(ctx)
	defer release()
	at, err := f.pathOf(name)
	var trail vfs.Trail
	if err == nil {
		trail, err = f.source.Trail(ctx, at)
	}
	if err == nil && !trail.Reaches(at) {
		err = missing(trail)
	}
	return trail, pathError("stat", name, err)
}

// missing returns the error for a trail that has ended early.
func missing(t vfs.Trail) error {
	if t.Last().Type != list.TypeDir {
		return fault.Mark(fs.ErrNotExist, syscall.ENOTDIR)
	}
	return syscall.ENOENT
}

// Space returns the room for files at a name.
func (f *FS) Space(ctx context.Context, name string) (s vfs.Space, err error) {
	ctx, release := f.within(ctx)
	defer release()
	at, err := f.pathOf(name)
	if err == nil {
		s, err = f.source.Space(ctx, at)
	}
	return s, pathError("statfs", name, err)
}

// OpenEntry is Open with a context, which bounds only this call. It follows no link, and a link or a FIFO opens as an empty file.
func (f *FS) OpenEntry(ctx context.Context, name string) (*File, error) {
	ctx, release := f.within(ctx)
	defer release()
	at, err := f.pathOf(name)
	var opened vfs.Opened
	if err == nil {
		opened, err = f.source.OpenPath(ctx, at, nil, f.watch(at))
	}
	if err == nil && !opened.Trail.Reaches(at) {
		err = missing(opened.Trail)
	}
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return f.newFile(name, opened), nil
}

// Open implements fs.FS. The result is a *File.
func (f *FS) Open(name string) (fs.File, error) {
	var opened vfs.Opened
	_, err := f.resolve(name, true, func(at string) (_ vfs.Trail, err error) {
		opened, err = f.source.OpenPath(f.ctx, at, nil, f.watch(at))
		return opened.Trail, err
	})
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return f.newFile(name, opened), nil
}

// Stat implements fs.StatFS.
func (f *FS) Stat(name string) (fs.FileInfo, error) { return f.stat("stat", name, true) }

// Lstat implements fs.ReadLinkFS.
func (f *FS) Lstat(name string) (fs.FileInfo, error) { return f.stat("lstat", name, false) }

func (f *FS) stat(op, name string, followLast bool) (fs.FileInfo, error) {
	info, err := f.resolve(name, followLast, f.trail)
	if err != nil {
		return nil, pathError(op, name, err)
	}
	return &fileInfo{path.Base(name), info}, nil
}

func (f *FS) trail(at string) (vfs.Trail, error) { return f.source.Trail(f.ctx, at) }

// ReadLink implements fs.ReadLinkFS.
func (f *FS) ReadLink(name string) (string, error) {
	info, err := f.resolve(name, false, f.trail)
	if err == nil && info.Type != list.TypeSymlink {
		err = fs.ErrInvalid
	}
	return info.Target, pathError("readlink", name, err)
}

// ReadDir implements fs.ReadDirFS. To list a directory in bounded memory, open it and use File.ReadDir.
func (f *FS) ReadDir(name string) ([]fs.DirEntry, error) {
	file, err := f.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	entries, err := file.(*File).ReadDir(-1)
	slices.SortFunc(entries, func(a, b fs.DirEntry) int { return strings.Compare(a.Name(), b.Name()) })
	return entries, err
}
