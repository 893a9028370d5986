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
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/scan"
	"nlda/internal/host/posix"
)

var (
	errChanged = errors.New("it changed while it was being read, and is not stored")
	errShort   = errors.New("it is shorter than its size says")
)

// item is one file on its way into the archive.
type item struct {
	local *scan.Dir // nil if the item has no local original; open only while the walk is in that directory
	name  string    // the file's name in local
	as    string    // and in the archive
	stat  posix.Stat
	dir   *archiveDir
	found catalog.Found
	entry *catalog.Entry
	// charged is what it has been charged to its directory's quotas.
	charged quota.Amount

	implied bool
	self    *catalog.Node // the item's own node, if it is a directory
	first   *item         // an earlier name of the same file, whose data this one shares

	loaded bool
	// compared says that its contents have been compared with those of the entry that it found, or need not be.
	compared bool
	// moved says that the file changed between the scan and the load, and writing that another process has it open for writing.
	moved, writing bool
	file           *posix.File
	contents       []byte         // of a small file, which has been read whole and is not open
	data           *posix.DataMap // where the file has data and where it has holes
	hash           hash.Hash
	next           int64 // the offset of the next piece
	err            error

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
	return it.local.PathOf(it.name)
}

// describe makes the item's entry from its stat.
func (it *item) describe(name string) {
	st := it.stat
	it.entry = &catalog.Entry{Name: name, Mode: st.Mode, UID: st.UID, GID: st.GID, MTime: catalog.TimeOf(st.MTime)}
	if st.Type() != posix.TypeDir {
		it.entry.Source = catalog.Stamp{Inode: st.Inode.Number, CTime: catalog.TimeOf(st.CTime)}
		it.entry.Linked = st.Links > 1
	} else { // which only shows that the directory has a local original
		it.entry.Source.Inode = st.Inode.Number
	}
	if st.Restless || st.Growing { // with no stamp, a later put never takes the file to be unchanged
		it.entry.Source = catalog.Stamp{}
	}
	if st.Type() == posix.TypeFile {
		it.entry.Size = st.Size
	}
	it.dir.user.Adopt(it.entry)
	access.Inherit(it.entry, it.dir.group)
	access.KeepShare(it.entry, it.found.Entry)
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

func (it *item) takeXattrs(xattrs map[string][]byte, err error) error {
	it.entry.Xattrs = xattrs
	if err == nil && it.entry.XattrSize() > catalog.MaxXattrs {
		err = fmt.Errorf("its extended attributes are past the limit of %d KiB", catalog.MaxXattrs>>10)
	}
	it.dir.user.LimitXattrs(xattrs)
	return err
}

func (it *item) release() {
	if it.file != nil {
		it.file.Release()
	}
	it.file, it.contents, it.data = nil, nil, nil
}

func (it *item) estimatedBytes() int64 { return scan.EstimatedBytes(it.stat) }

// nextPiece returns the next piece of the file. The piece is as long as fits, with its extents, in room bytes of a stream.
func (it *item) nextPiece(ctx context.Context, room int) (*catalog.Piece, error) {
	piece, size := &catalog.Piece{Start: it.next, End: it.next}, it.end()
	for piece.End < size {
		start, end := piece.End, size
		if it.data.MayHaveHoles() {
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
	if err != nil {
		return err
	}
	if now.Size == 0 {
		if err = it.file.ReadAt([][]byte{{0}}, 0); err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return err
		}
	}
	return it.checkAfter(now, err == nil)
}

// checkAfter checks the stat of a file that has just been read.
func (it *item) checkAfter(now posix.Stat, hasData bool) error {
	switch {
	case now.Links == 0:
		return errors.New("it was removed while it was being read, and is not stored")
	case !it.stat.Same(now):
		return errChanged
	case now.Size == 0 && hasData && !it.stat.Growing: // as in /proc
		return errors.New("it has contents but no size: put it through a pipe")
	}
	return nil
}

// readAt fills spans from an offset of the file.
func (it *item) readAt(spans [][]byte, offset int64) error {
	if it.file != nil {
		return it.file.ReadAt(spans, offset)
	}
	for _, span := range spans {
		offset += int64(copy(span, it.contents[offset:]))
	}
	return nil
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
