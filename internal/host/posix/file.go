package posix

import (
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// maxSpans is IOV_MAX.
const maxSpans = 1024

// File is an open file. Unlike os.File it makes no extra system calls, which matters when there are many small files.
type File struct {
	fd int
	as *Agent // the agent that the file was opened through
}

// Close closes a file that was written; a network file system may report a failed write only now.
func (f File) Close() error { return os.NewSyscallError("close", unix.Close(f.fd)) }

// Release closes a file whose contents were only read, or are not wanted.
func (f File) Release() { _ = unix.Close(f.fd) }

// Stat describes the file as it is now, whatever this host has cached.
func (f File) Stat() (Stat, error) {
	defer f.as.turn()()
	st, err := statAfresh(f.fd, "", unix.AT_EMPTY_PATH)
	return f.as.newStat(st), err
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
	defer f.as.turn()()
	for len(spans) > 0 {
		var n int
		err := f.as.withoutPrivileges(func() error {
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
	return f.as.inTurn("sync", func() error { return unix.Fsync(f.fd) })
}

// SyncIfAble is like Sync, but succeeds if the file's mode or its file system does not allow a sync. Use it only for a file
// or directory that this process has not written to itself.
func (f File) SyncIfAble() error {
	if err := f.Sync(); !errors.Is(err, unix.EBADF) && !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.EROFS) {
		return err
	}
	return nil
}

// TryLock takes an exclusive lock that lasts until the file is closed. If someone else holds the lock, it returns false and
// no error.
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
	return f.as.inTurn("syncfs", func() error { return unix.Syncfs(f.fd) })
}

// CanSyncFS reports whether SyncFS is as good as a Sync of each file. That takes a local file system, and
// Linux 5.8, the first to report failed writes from it.
func (f File) CanSyncFS() bool {
	var kernel unix.Utsname
	var major, minor int
	if !f.IsLocal() || unix.Uname(&kernel) != nil {
		return false
	}
	if _, err := fmt.Sscanf(unix.ByteSliceToString(kernel.Release[:]), "%d.%d", &major, &minor); err != nil {
		return false
	}
	flags, err := unix.FcntlInt(uintptr(f.fd), unix.F_GETFL, 0)
	return err == nil && flags&unix.O_PATH == 0 && (major > 5 || major == 5 && minor >= 8)
}

// BeingWritten reports whether another process has the file, which st describes, open for writing. If so it syncs the file: a write
// through a memory mapping changes the time stamps only if its page was clean.
func (f File) BeingWritten(st Stat) (written bool, syncErr error) {
	return f.syncIfWritten(st.mayHaveWriter())
}

// mayHaveWriter reports whether it is worth asking for a file's writers. That costs as much as reading a small file, so it is skipped
// for a small file that has been unchanged for longer than the kernel leaves pages dirty.
func (s Stat) mayHaveWriter() bool {
	const small, writebackTime = 64 << 10, time.Minute
	return s.Size > small || time.Since(s.CTime) < writebackTime
}

func (f File) syncIfWritten(worthAsking bool) (bool, error) {
	if !worthAsking || !f.HasWriter() {
		return false, nil
	}
	return true, f.SyncIfAble()
}

// HasWriter reports whether a process is known to have the file open or mapped for writing. It asks for a read lease
// (F_SETLEASE), which the kernel refuses while there is a writer. Only the file's owner can ask, and only on a local file
// system does a refusal prove that there is a writer.
func (f File) HasWriter() bool {
	err := f.as.withoutPrivileges(func() error {
		_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_RDLCK)
		if err == nil {
			_, _ = unix.FcntlInt(uintptr(f.fd), unix.F_SETLEASE, unix.F_UNLCK) // closing the file ends it too
		}
		return err
	})
	return errors.Is(err, unix.EAGAIN) && f.IsLocal()
}
