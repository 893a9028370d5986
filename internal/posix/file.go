package posix

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// maxSpans is IOV_MAX.
const maxSpans = 1024

// File is an open file. Unlike os.File it costs no system calls of its own, which shows with small files.
type File struct {
	fd int
	as *Agent // that it was opened through
}

// Close closes a file that was written; a network file system may report a failed write only now.
func (f File) Close() error { return os.NewSyscallError("close", unix.Close(f.fd)) }

// Release closes a file whose contents were only read, or are not wanted.
func (f File) Release() { _ = unix.Close(f.fd) }

// Stat describes the file.
func (f File) Stat() (Stat, error) {
	var st unix.Stat_t
	err := call("stat", func() error { return unix.Fstat(f.fd, &st) })
	return f.as.newStat(&st), err
}

// ReadAt fills spans from offset, or returns io.ErrUnexpectedEOF. It may change the spans slice.
func (f File) ReadAt(spans [][]byte, offset int64) error {
	defer f.as.clocks().Read.Enter().Leave()
	return f.transfer("read", unix.Preadv, io.ErrUnexpectedEOF, spans, offset)
}

// WriteAt writes spans at offset. It may change the spans slice.
func (f File) WriteAt(spans [][]byte, offset int64) error {
	defer f.as.clocks().Write.Enter().Leave()
	return f.transfer("write", unix.Pwritev, io.ErrShortWrite, spans, offset)
}

func (f File) transfer(name string, op func(int, [][]byte, int64) (int, error), short error, spans [][]byte, offset int64) error {
	for len(spans) > 0 {
		var n int
		err := f.as.lowered(func() error {
			return call(name, func() (err error) {
				n, err = op(f.fd, spans[:min(len(spans), maxSpans)], offset)
				return err
			})
		})
		if err != nil {
			return err
		}
		if n == 0 {
			return short
		}
		offset += int64(n)
		for len(spans) > 0 && n >= len(spans[0]) {
			n -= len(spans[0])
			spans = spans[1:]
		}
		if n > 0 {
			spans[0] = spans[0][n:]
		}
	}
	return nil
}

// NextData returns the first run of bytes at or after offset that is not a hole, in a file of the given size.
// If only a hole is left, both ends are size.
func (f File) NextData(offset, size int64) (start, end int64, err error) {
	seek := func(from int64, whence int) (to int64, err error) {
		err = call("seek", func() (err error) {
			to, err = unix.Seek(f.fd, from, whence)
			return err
		})
		return min(to, size), err
	}
	start, err = seek(offset, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO) || err == nil && start == size:
		return size, size, nil
	case errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTSUP): // this file system does not tell
		return offset, size, nil
	case err != nil:
		return 0, 0, err
	}
	if end, err = seek(start, unix.SEEK_HOLE); err != nil || end <= start || start < offset {
		return offset, size, nil //nolint:nilerr // reading it all is always right, and meets any real fault
	}
	return start, end, nil
}

// CopyFrom copies the start of another file to the same place in this one, but for its holes.
func (f File) CopyFrom(ctx context.Context, from File, size int64) error {
	buf := make([]byte, 4<<20)
	for at := int64(0); at < size; {
		start, end, err := from.NextData(at, size)
		for at = start; err == nil && at < end; {
			chunk := buf[:min(int64(len(buf)), end-at)]
			if err = cmp.Or(ctx.Err(), from.ReadAt([][]byte{chunk}, at)); err == nil {
				err = f.WriteAt([][]byte{chunk}, at)
			}
			at += int64(len(chunk))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Truncate sets the size.
func (f File) Truncate(size int64) error {
	if f.as != nil {
		return f.as.do(agentRequest{Op: opTruncate, Number: size}, f.fd)
	}
	return call("truncate", func() error { return unix.Ftruncate(f.fd, size) })
}

// Sync makes the file durable.
func (f File) Sync() error {
	defer f.as.clocks().Write.Enter().Leave()
	return call("sync", func() error { return unix.Fsync(f.fd) })
}

// SyncIfAble is Sync for a file or directory that this process has not written to itself, and that its mode or its
// file system may not allow it to sync.
func (f File) SyncIfAble() error {
	if err := f.Sync(); !errors.Is(err, unix.EBADF) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EROFS) {
		return err
	}
	return nil
}

// StartSync has the kernel begin writing the file out, so that a later Sync has little to wait for.
func (f File) StartSync() {
	defer f.as.clocks().Write.Enter().Leave()
	_ = unix.SyncFileRange(f.fd, 0, 0, unix.SYNC_FILE_RANGE_WRITE)
}

// TryLock takes an exclusive lock that lasts until the file is closed. That another has it is no error.
func (f File) TryLock() (locked bool, err error) {
	err = call("flock", func() error { return unix.Flock(f.fd, unix.LOCK_EX|unix.LOCK_NB) })
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, err
}

// SyncFS makes all that was written to the file's file system durable: one call in place of one for each file.
func (f File) SyncFS() error {
	defer f.as.clocks().Write.Enter().Leave()
	return call("syncfs", func() error { return unix.Syncfs(f.fd) })
}

// CanSyncFS reports whether SyncFS is as good as a Sync of each file. That takes a local file system, and
// Linux 5.8, the first to report failed writes from it.
func (f File) CanSyncFS() bool {
	var kernel unix.Utsname
	var major, minor int
	if !f.isLocal() || unix.Uname(&kernel) != nil {
		return false
	}
	if _, err := fmt.Sscanf(unix.ByteSliceToString(kernel.Release[:]), "%d.%d", &major, &minor); err != nil {
		return false
	}
	flags, err := unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	return err == nil && flags&unix.O_PATH == 0 && (major > 5 || major == 5 && minor >= 8)
}

func (f File) isLocal() bool {
	var fs unix.Statfs_t
	local := []int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}
	return unix.Fstatfs(f.fd, &fs) == nil && slices.Contains(local, fs.Type)
}

// HasWriter reports whether a process is known to have the file open or mapped for writing. The kernel tells only
// the file's owner, by refusing a lease, and only on a local file system does a refusal mean that.
func (f File) HasWriter() bool {
	err := f.as.lowered(func() error {
		_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK)
		if err == nil {
			_, _ = unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK) // closing the file ends it too
		}
		return err
	})
	return errors.Is(err, unix.EAGAIN) && f.isLocal()
}
