package archivefs

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"path"
	"sort"
	"sync"
	"sync/atomic"
	"syscall"

	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

// File is an open file or directory. It is safe for concurrent use.
//
// A file keeps the version that it had when it was opened, through an overwrite, a move or a repack, until gc destroys that version.
type File struct {
	fs    *FS
	name  string
	trail vfs.Trail
	info  list.Info

	closed atomic.Bool
	ticket atomic.Pointer[vfs.Ticket]
	// piece is the last that was asked for.
	piece atomic.Pointer[vfs.Piece]
	// streams is guarded by the cache's mutex.
	streams []*stream

	// mu guards the place of Read and Seek, or of ReadDir.
	mu      sync.Mutex
	offset  int64
	listing listing
}

func (f *FS) newFile(name string, opened vfs.Opened) *File {
	file := &File{fs: f, name: name, trail: opened.Trail, info: opened.Trail.Last()}
	file.ticket.Store(new(opened.Ticket))
	file.listing.add(opened)
	f.openFiles.Add(1)
	return file
}

// Trail returns what FS.Trail would have when the file was opened. The caller must not change it.
func (f *File) Trail() []list.Info { return f.trail }

// Stat implements fs.File.
func (f *File) Stat() (fs.FileInfo, error) {
	if f.closed.Load() {
		return nil, pathError("stat", f.name, fs.ErrClosed)
	}
	return &fileInfo{path.Base(f.name), f.info}, nil
}

// Close implements fs.File.
func (f *File) Close() error {
	if f.closed.Swap(true) {
		return pathError("close", f.name, fs.ErrClosed)
	}
	f.fs.cache.forget(f)
	f.fs.openFiles.Add(-1)
	return nil
}

func (f *File) checkReadable(offset int64) error {
	switch {
	case f.closed.Load():
		return fs.ErrClosed
	case f.fs.ctx.Err() != nil:
		return context.Cause(f.fs.ctx)
	case f.info.Type == list.TypeDir:
		return syscall.EISDIR
	case offset < 0:
		return fs.ErrInvalid
	}
	return nil
}

// Read implements fs.File.
func (f *File) Read(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	n, err := f.ReadAt(p, f.offset)
	f.offset += int64(n)
	if n > 0 && errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.info.Size
	default:
		offset = -1
	}
	if err := f.checkReadable(offset); err != nil {
		return 0, pathError("seek", f.name, err)
	}
	f.offset = offset
	return offset, nil
}

// ReadAt implements io.ReaderAt. It returns only bytes that are authenticated. A read that follows on from others starts a fetch of what
// comes next, and any other fetches only its own blocks.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	return f.ReadAtContext(f.fs.ctx, p, offset)
}

// ReadAtContext is ReadAt with a context.
func (f *File) ReadAtContext(ctx context.Context, p []byte, offset int64) (n int, err error) {
	if err := f.checkReadable(offset); err != nil {
		return 0, pathError("read", f.name, err)
	}
	if within := p[:min(int64(len(p)), max(0, f.info.Size-offset))]; len(within) > 0 {
		ctx, release := f.fs.within(ctx)
		defer release()
		n, err = f.read(ctx, within, offset)
		f.fs.read.Add(int64(n))
	}
	if err == nil && n < len(p) {
		return n, io.EOF
	}
	return n, pathError("read", f.name, err)
}

// withTicket makes a call on the open file, and keeps the ticket that the call returns. If the ticket is no longer valid, as when its key
// has been retired, it opens the file again, provided that its path still has the same version.
func (f *File) withTicket(ctx context.Context, call func(vfs.Ticket) (renewed vfs.Ticket, err error)) error {
	renewed, err := call(*f.ticket.Load())
	if errors.Is(err, vfs.ErrStale) {
		again, openErr := f.fs.source.OpenPath(ctx, f.info.Path, nil, f.fs.watch(f.info.Path))
		if openErr == nil && isSame(again.Trail.Last(), f.info) {
			f.ticket.Store(&again.Ticket)
			renewed, err = call(again.Ticket)
		}
	}
	if len(renewed) > 0 {
		f.ticket.Store(&renewed)
	}
	return err
}

func isSame(a, b list.Info) bool { return a.Inode == b.Inode && a.Generation == b.Generation }

// countingWriter counts what it has passed on.
type countingWriter struct {
	to io.Writer
	n  int64
}

func (w *countingWriter) Write(p []byte) (int, error) {
	n, err := w.to.Write(p)
	w.n += int64(n)
	return n, err
}

// fetch writes a range of the file to w, and returns how much of it that was.
func (f *File) fetch(ctx context.Context, to io.Writer, offset, length int64) (int64, error) {
	w := &countingWriter{to: to}
	err := f.withTicket(ctx, func(t vfs.Ticket) (vfs.Ticket, error) {
		return f.fs.source.ReadRange(ctx, w, vfs.Range{Ticket: t, Offset: offset + w.n, Length: length - w.n}, f.fs.watch(f.info.Path))
	})
	if err == nil && w.n < length {
		err = io.ErrUnexpectedEOF
	}
	return w.n, err
}

func (f *File) pieceAt(ctx context.Context, offset int64) (*vfs.Piece, error) {
	if p := f.piece.Load(); p != nil && p.Start <= offset && offset < p.End {
		return p, nil
	}
	var p vfs.Piece
	err := f.withTicket(ctx, func(t vfs.Ticket) (renewed vfs.Ticket, err error) {
		p, renewed, err = f.fs.source.PieceAt(ctx, t, offset)
		return renewed, err
	})
	if err == nil && (offset < p.Start || offset >= p.End) {
		err = errors.New("the answer is for another part of the file")
	}
	if err != nil {
		return nil, err
	}
	f.piece.Store(&p)
	return &p, nil
}

// NextData returns the first offset, from the given one on, that is not in a hole. It returns the file's size if there is none.
func (f *File) NextData(ctx context.Context, offset int64) (int64, error) {
	return f.next(ctx, offset, false)
}

// NextHole returns the first offset, from the given one on, that is in a hole. It returns the file's size if there is none.
func (f *File) NextHole(ctx context.Context, offset int64) (int64, error) {
	return f.next(ctx, offset, true)
}

func (f *File) next(ctx context.Context, offset int64, hole bool) (int64, error) {
	if err := f.checkReadable(offset); err != nil {
		return 0, pathError("seek", f.name, err)
	} else if f.info.DataSize == f.info.Size && hole {
		return f.info.Size, nil
	} else if f.info.DataSize == f.info.Size {
		return min(offset, f.info.Size), nil
	}
	ctx, release := f.fs.within(ctx)
	defer release()
	for offset < f.info.Size {
		p, err := f.pieceAt(ctx, offset)
		if err != nil {
			return 0, pathError("seek", f.name, err)
		}
		i := sort.Search(len(p.Data), func(i int) bool { return p.Data[i].Offset+p.Data[i].Length > offset })
		switch inData := i < len(p.Data) && p.Data[i].Offset <= offset; {
		case inData != hole:
			return offset, nil
		case inData:
			offset = p.Data[i].Offset + p.Data[i].Length
		case i < len(p.Data):
			offset = p.Data[i].Offset
		default:
			offset = p.End
		}
	}
	return f.info.Size, nil
}
