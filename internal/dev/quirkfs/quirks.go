package quirkfs

import (
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// quirky changes the answers of a loopback file system.
type quirky struct {
	fuse.RawFileSystem
	*FS
}

func (q *quirky) distort(attr *fuse.Attr) {
	switch {
	case q.quirks.FrozenStamps:
		attr.Mtime, attr.Mtimensec, attr.Ctime, attr.Ctimensec = 1e9, 1, 1e9, 1
	case q.quirks.CoarseStamps:
		attr.Mtimensec, attr.Ctimensec = 0, 0
	case q.quirks.WholeSeconds:
		attr.Mtime, attr.Mtimensec, attr.Ctime, attr.Ctimensec = attr.Mtime-3600, 0, attr.Ctime-3600, 0
	}
	if attr.IsRegular() {
		attr.Ctime -= uint64(min(q.reads.Load(), q.quirks.ReadsThatMoveCTime))
	}
	switch {
	case !attr.IsRegular():
	case q.quirks.Migrated:
		attr.Blocks = 0
	case q.quirks.Released:
		attr.Blocks = 1
	case q.quirks.HiddenHoles:
		attr.Blocks = (attr.Size + 511) / 512
	}
	if q.quirks.DriftingDirs && attr.IsDir() {
		attr.Size = q.drift.Add(1)
	}
}

func (q *quirky) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	status := q.RawFileSystem.Lookup(cancel, in, name, out)
	q.distort(&out.Attr)
	return status
}

func (q *quirky) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	status := q.RawFileSystem.GetAttr(cancel, in, out)
	q.distort(&out.Attr)
	return status
}

// Statx is not supported, so that all attributes come through GetAttr.
func (q *quirky) Statx(<-chan struct{}, *fuse.StatxIn, *fuse.StatxOut) fuse.Status {
	return fuse.ENOSYS
}

// Flush is not supported, so that closing a file never waits for this process. A child that it has just forked closes files
// while this process cannot answer.
func (q *quirky) Flush(<-chan struct{}, *fuse.FlushIn) fuse.Status { return fuse.ENOSYS }

func (q *quirky) Open(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := q.RawFileSystem.Open(cancel, in, out)
	if q.quirks.Caches {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE
	}
	return status
}

func (q *quirky) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	status := q.RawFileSystem.OpenDir(cancel, in, out)
	if q.quirks.Caches {
		out.OpenFlags |= fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_CACHE_DIR
	}
	return status
}

func (q *quirky) Read(cancel <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	q.read.Add(int64(in.Size))
	q.reads.Add(1)
	result, status := q.RawFileSystem.Read(cancel, in, buf)
	do := q.onRead.Swap(nil)
	if do == nil || !status.Ok() {
		return result, status
	}
	data, status := result.Bytes(buf) // read the data now, not when the reply is sent
	(*do)()
	return fuse.ReadResultData(data), status
}

func (q *quirky) Lseek(cancel <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	if q.quirks.HiddenHoles {
		return fuse.ENOSYS
	}
	status := q.RawFileSystem.Lseek(cancel, in, out)
	if q.quirks.FalseHoles && status.Ok() && in.Whence == unix.SEEK_DATA && out.Offset > in.Offset {
		return fuse.Status(syscall.ENXIO)
	}
	return status
}

func (q *quirky) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	if _, chmod := in.GetMode(); chmod && q.quirks.NoModes {
		return fuse.EPERM
	}
	status := q.RawFileSystem.SetAttr(cancel, in, out)
	q.distort(&out.Attr)
	return status
}

func (q *quirky) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	status := q.RawFileSystem.Create(cancel, in, name, out)
	q.distort(&out.Attr)
	return status
}

func (q *quirky) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	if q.quirks.NoLinks {
		return fuse.EPERM
	}
	status := q.RawFileSystem.Link(cancel, in, name, out)
	q.distort(&out.Attr)
	return status
}

func (q *quirky) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, to []byte) (uint32, fuse.Status) {
	if q.quirks.Xattr == "" {
		return q.RawFileSystem.ListXAttr(cancel, in, to)
	}
	return reply(to, []byte(q.quirks.Xattr+"\x00"))
}

func (q *quirky) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, to []byte) (uint32, fuse.Status) {
	if name != q.quirks.Xattr {
		return q.RawFileSystem.GetXAttr(cancel, in, name, to)
	}
	return reply(to, q.quirks.XattrValue)
}

func (q *quirky) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if name != q.quirks.Xattr {
		return q.RawFileSystem.SetXAttr(cancel, in, name, value)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.valuesSet = append(q.valuesSet, string(value))
	return fuse.OK
}

// reply answers a request for a value, or for its size if there is no room at all.
func reply(to, value []byte) (uint32, fuse.Status) {
	if len(to) > 0 && len(to) < len(value) {
		return 0, fuse.ERANGE
	}
	copy(to, value)
	return uint32(len(value)), fuse.OK
}
