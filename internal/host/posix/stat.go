// Package posix reads and writes local files in the way that an archive needs. It works relative to open directories, so
// that no symbolic link is followed and paths may be longer than PATH_MAX. It handles holes and extended attributes, makes
// writes durable, and can act as another user through an Agent. Its callers decide what to read or write, and what to do
// about a failure.
//
// Errors name the system call but not the file, since only the caller knows the whole path.
package posix

import (
	"errors"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// File types, as the top bits of a mode.
const (
	TypeMask    = unix.S_IFMT
	TypeFile    = unix.S_IFREG
	TypeDir     = unix.S_IFDIR
	TypeSymlink = unix.S_IFLNK
	TypeFIFO    = unix.S_IFIFO
)

// TypeName returns the word for the file type in mode.
func TypeName(mode uint32) string {
	switch mode & TypeMask {
	case TypeFile:
		return "file"
	case TypeDir:
		return "directory"
	case TypeSymlink:
		return "symlink"
	case TypeFIFO:
		return "fifo"
	case unix.S_IFSOCK:
		return "socket"
	}
	return "device"
}

// Inode identifies a file on this host.
type Inode struct{ Device, Number uint64 }

// Stat is what the file system says about a file.
type Stat struct {
	Inode     Inode
	Mode      uint32
	UID, GID  uint32
	Links     uint64
	Size      int64
	Allocated int64
	MTime     time.Time
	CTime     time.Time
	// Restless says that reading the file moves its ctime, which therefore tells nothing.
	Restless bool
	// Growing is set by a caller who knows that the file is only appended to, and wants no more than its first Size bytes.
	Growing bool
	mine    bool
}

func (a *Agent) newStat(st *unix.Stat_t) Stat {
	if st == nil {
		return Stat{}
	}
	return Stat{
		Inode: Inode{st.Dev, st.Ino}, Mode: st.Mode, UID: st.Uid, GID: st.Gid,
		Links: uint64(st.Nlink), //nolint:unconvert // narrower on arm64
		Size:  st.Size, Allocated: st.Blocks * 512,
		MTime: time.Unix(st.Mtim.Unix()), CTime: time.Unix(st.Ctim.Unix()), mine: st.Uid == a.uid(),
	}
}

// StatPath describes what a path leads to.
func StatPath(path string) (Stat, error) {
	var st unix.Stat_t
	err := call("stat", func() error { return unix.Stat(path, &st) })
	return Self.newStat(&st), err
}

// Type returns the file type.
func (s Stat) Type() uint32 { return s.Mode & TypeMask }

// Special reports whether the file is a socket or a device, which mean nothing away from their host.
func (s Stat) Special() bool {
	t := s.Type()
	return t != TypeFile && t != TypeDir && t != TypeSymlink && t != TypeFIFO
}

// Same reports whether a later Stat is of the same file, and shows no change. A directory's size is ignored: on CephFS it
// is the size of everything below the directory, and is updated some seconds after the last write.
func (s Stat) Same(later Stat) bool {
	if s.Growing {
		return s.Inode == later.Inode && s.Size <= later.Size
	}
	return s.Inode == later.Inode && (s.Size == later.Size || s.Type() == TypeDir) && s.MTime.Equal(later.MTime) &&
		(s.Restless || s.CTime.Equal(later.CTime))
}

// HasMTime reports whether the file has an mtime, as nearly as its file system can keep that. The file's ctime shows how near that is.
func (s Stat) HasMTime(t time.Time) bool {
	for _, step := range []time.Duration{1, 100, time.Microsecond, 10 * time.Millisecond, time.Second, 2 * time.Second} {
		if s.MTime.Equal(t.Truncate(step)) && s.CTime.Equal(s.CTime.Truncate(step)) {
			return true
		}
	}
	return false
}

// Tick returns the resolution of the file's time stamps: the longest time within which two changes can get the same stamp.
func (s Stat) Tick() time.Duration {
	const fine = 20 * time.Millisecond
	if s.CTime.Nanosecond() == 0 { // whole seconds, as on Lustre
		return time.Second + fine
	}
	return fine
}

// Settle waits until the file system's clock has ticked since the file last changed. Before that, another write
// could leave the time stamps as they are, and neither this run nor the next would notice it.
func (s Stat) Settle() {
	tick := s.Tick()
	// A stamp from the future comes from another clock, and waiting on ours would prove nothing.
	if age := time.Since(s.CTime); age > -tick && age < tick {
		time.Sleep(tick - age)
	}
}

// Umask returns the process's umask. It reads /proc, because umask(2) can read the mask only by changing it, which would
// affect other threads.
var Umask = sync.OnceValue(func() uint32 {
	status, _ := os.ReadFile("/proc/self/status")
	_, rest, _ := strings.Cut(string(status), "\nUmask:\t")
	digits, _, _ := strings.Cut(rest, "\n")
	if mask, err := strconv.ParseUint(digits, 8, 32); err == nil {
		return uint32(mask)
	}
	return 0o077
})

var euid = sync.OnceValue(func() uint32 { return uint32(os.Geteuid()) })

// Mine reports whether the file belongs to the user on whose behalf the Stat was taken.
func (s Stat) Mine() bool { return s.mine }

// Cause returns an error without the name of its system call.
func Cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// call runs a system call, and repeats it whenever a signal interrupts it, as happens on network file systems.
func call(name string, f func() error) error {
	for {
		if err := f(); !errors.Is(err, unix.EINTR) {
			return os.NewSyscallError(name, err)
		}
	}
}

// Descriptors returns this process's limit on open files divided by shares, but at least 1 and no more than most.
func Descriptors(shares, most int) int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return most
	}
	return int(max(1, min(limit.Cur/uint64(shares), uint64(most))))
}
