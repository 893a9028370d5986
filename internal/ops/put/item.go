package put

import (
	"cmp"
	"context"
	"encoding"
	"errors"
	"fmt"
	"hash"
	"io"
	"strings"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

var errChanged = errors.New("it changed while it was being read, and is not stored")

// item is one file on its way into the archive.
type item struct {
	local *localDir // nil if the item has no local original; open only while the walk is in that directory
	name  string    // the file's name in local
	stat  posix.Stat
	dir   *archiveDir
	found catalog.Found
	entry *catalog.Entry

	excluded bool
	implied  bool
	self     *catalog.Node // the item's own node, if it is a directory
	first    *item         // an earlier name of the same file, whose data this one shares

	opened  *posix.Opened // the file for load to use, if it was opened together with others
	loaded  bool
	writing bool // another process has it open for writing
	file    *posix.File
	data    *posix.DataMap // where file has data and where it has holes
	hash    hash.Hash
	next    int64 // the offset of the next piece
	err     error

	// If until is not zero, only the bytes between from and until are stored. That leaves a checkpoint if from is zero, and
	// otherwise a part, which is a checkpoint for a range in the middle of the file.
	from, until int64
	// parts are the parts whose pieces went into the item's piece list.
	parts []*catalog.Entry
}

// end returns the offset up to which the item is to be stored.
func (it *item) end() int64 { return cmp.Or(it.until, it.entry.Size) }

func (it *item) path() string {
	if it.local == nil {
		return pathname.Join(it.dir.path, it.entry.Name)
	}
	return it.local.pathOf(it.name)
}

// describe makes the item's entry from its stat.
func (it *item) describe(name string) {
	st := it.stat
	it.entry = &catalog.Entry{Name: name, Mode: st.Mode, UID: st.UID, GID: st.GID, MTime: catalog.TimeOf(st.MTime)}
	if st.Type() != posix.TypeDir {
		it.entry.Source = catalog.Stamp{Inode: st.Inode.Number, CTime: catalog.TimeOf(st.CTime)}
		it.entry.Linked = st.Links > 1
	}
	if st.Type() == posix.TypeFile {
		it.entry.Size = st.Size
	}
	it.dir.user.Adopt(it.entry)
}

// load completes the item's entry, except for the data. It opens a regular file, and reads a link's target and the extended
// attributes.
func (it *item) load() (err error) {
	if it.loaded {
		return nil
	}
	it.loaded = true
	it.stat.Settle()
	if it.entry.Type() == posix.TypeFile {
		if it.opened == nil {
			it.opened = new(it.local.OpenWithXattrs(it.name))
		}
		if it.opened.Err != nil {
			return it.opened.Err
		}
		file := it.opened.File
		it.file, it.data = &file, file.DataMap(it.stat)
		file.DropCache(it.stat)
		// A write through a memory mapping changes the time stamps only if its page was clean, so the file is synced to clean its
		// pages. Its entry also gets no stamp, so that a later put never takes the file to be unchanged.
		it.writing = localfs.BeingWritten(file, it.stat)
		if it.writing {
			it.entry.Source = catalog.Stamp{}
			_ = file.Sync() // a failed write concerns the process that made it, not this put
		}
		if err = it.takeXattrs(it.opened.Xattrs, nil); err != nil {
			it.release()
		}
		return err
	}
	if it.entry.Type() == posix.TypeSymlink {
		it.entry.Target, err = it.local.Readlink(it.name)
		if err != nil || it.entry.Target == "" {
			return cmp.Or(err, errors.New("the link has no target"))
		}
	}
	if err := it.readXattrs(it.local.Child(it.name)); err != nil {
		return err
	}
	now, err := it.local.Lstat(it.name)
	if err == nil && !it.stat.Same(now) {
		err = errChanged
	}
	return err
}

// checkNamed warns or fails if a source that the caller named is a link or a FIFO, since storing it does not store the data behind
// it.
func (it *item) checkNamed(t *report.Tally) error {
	switch it.entry.Type() {
	case posix.TypeSymlink:
		// The shell's <(command) and /dev/stdin are links of this kind.
		if target, _ := it.local.Readlink(it.name); strings.HasPrefix(target, "pipe:[") || strings.HasPrefix(target, "/proc/self/fd/") {
			return errors.New("it is a link to an open file: to store what comes through it, use `fta put - -T PATH`")
		}
		t.Warn(it.path(), errors.New("only this symbolic link is stored; for a directory that it points to, add / to the path"))
	case posix.TypeFIFO:
		t.Warn(it.path(), errors.New("only the FIFO is stored; for what comes through it, use `fta put - -T PATH`"))
	}
	return nil
}

// copyAttrs gives the entry of an implied directory the attributes of a local one, if they can be read.
func (it *item) copyAttrs(local *posix.Agent, path string) {
	dir, err := local.OpenDir(path)
	if err != nil {
		return
	}
	defer dir.Release()
	it.stat, err = dir.Stat()
	if err == nil {
		it.describe(it.entry.Name)
		if it.readXattrs(dir.Child(".")) != nil {
			it.entry.Xattrs = nil
		}
	}
}

func (it *item) readXattrs(n posix.Node) error { return it.takeXattrs(n.Xattrs()) }

func (it *item) takeXattrs(xattrs map[string][]byte, err error) error {
	it.entry.Xattrs = xattrs
	if err == nil && it.entry.XattrSize() > catalog.MaxXattrs {
		err = fmt.Errorf("its extended attributes are past the limit of %d KiB", catalog.MaxXattrs>>10)
	}
	it.dir.user.Adopt(it.entry)
	return err
}

func (it *item) release() {
	if it.file != nil {
		it.file.Release()
		it.file, it.data = nil, nil
	}
}

func (it *item) estimatedBytes() int64 { return estimatedBytes(it.stat) }

// estimatedBytes estimates the bytes that storing a file will move.
func estimatedBytes(st posix.Stat) int64 {
	if st.Type() != posix.TypeFile {
		return 0
	}
	return min(st.Size, st.Allocated)
}

// nextPiece returns the next piece of the file. The piece is as long as fits, with its extents, in room bytes of a stream.
func (it *item) nextPiece(ctx context.Context, room int) (*catalog.Piece, error) {
	piece, size := &catalog.Piece{Start: it.next, End: it.next}, it.end()
	for piece.End < size {
		start, end := piece.End, size
		if it.stat.Allocated < it.entry.Size { // only such a file can have holes
			var err error
			if start, end, err = it.data.Next(ctx, start, size, int64(max(room, 1))); err != nil {
				return nil, err
			}
		}
		piece.End = start
		if start == size {
			break
		}
		room -= catalog.ExtentBound
		if room <= 0 || len(piece.Extents) == catalog.MaxExtents {
			break
		}
		n := min(end-start, int64(room))
		piece.Extents = append(piece.Extents, catalog.Extent{Offset: start, Length: n})
		piece.End, room = start+n, room-int(n)
	}
	return piece, nil
}

// checkUnchanged fails if the file has changed. It is called after each piece is read, so that all pieces are from one state of the
// file.
func (it *item) checkUnchanged() error {
	now, err := it.file.Stat()
	switch {
	case err != nil:
		return err
	case now.Links == 0:
		return errors.New("it was removed while it was being read, and is not stored")
	case !it.stat.Same(now):
		return errChanged
	case now.Size > 0:
		return nil
	}
	// Files such as those in /proc have contents but no size.
	if err = it.file.ReadAt([][]byte{{0}}, 0); errors.Is(err, io.ErrUnexpectedEOF) {
		return nil
	}
	return cmp.Or(err, errors.New("it has contents but no size: put it through a pipe"))
}

// hashState returns the hash's state for restoreHash, or nil if the hash cannot be continued.
func (it *item) hashState() []byte {
	if h, ok := it.hash.(encoding.BinaryMarshaler); ok {
		if state, err := h.MarshalBinary(); err == nil {
			return state
		}
	}
	return nil
}

func (it *item) restoreHash(state []byte) error {
	fresh := sha256.New()
	h, ok := fresh.(encoding.BinaryUnmarshaler)
	if !ok {
		return errors.ErrUnsupported
	}
	if err := h.UnmarshalBinary(state); err != nil {
		return err
	}
	it.hash = fresh
	return nil
}
