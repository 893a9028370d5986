package posix

import (
	"cmp"
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Dir is an open directory. Its methods take one name, never a path, and do not follow a link at that name.
type Dir struct {
	File
	follows bool
}

// FollowingLinks returns the same directory. If follow is set, its methods that only read follow symbolic links, and so do those of the
// directories that are opened through it.
func (d Dir) FollowingLinks(follow bool) Dir { return Dir{d.File, follow} }

// statFlags returns the flags for the stat of a name.
func (d Dir) statFlags() int {
	if d.follows {
		return 0
	}
	return unix.AT_SYMLINK_NOFOLLOW
}

// cwd returns a Dir for the working directory. Unlike other Dirs, it is given whole paths.
func (a *Agent) cwd() Dir { return Dir{File: File{unix.AT_FDCWD, a}} }

// OpenDir opens the directory that a path leads to. If the user may enter the directory but not read it, everything except
// listing works.
func (a *Agent) OpenDir(path string) (Dir, error) { return a.cwd().openDir(path, 0) }

// Lstat describes the file at a path.
func (a *Agent) Lstat(path string) (Stat, error) { return a.cwd().Lstat(path) }

// Absolute returns an absolute path to the same file. It removes any .. from the path, if it can resolve the path's links.
func (a *Agent) Absolute(path string) string {
	if a != nil {
		reply, _, _ := a.ask(agentRequest{Op: opAbsolute, Name: path}) // after an error, opening the path fails too and reports it
		return cmp.Or(reply.Text, path)
	}
	if !filepath.IsAbs(path) {
		if wd, err := os.Getwd(); err == nil {
			path = wd + "/" + path
		}
	}
	if slices.Contains(strings.Split(path, "/"), "..") {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			return resolved
		}
	}
	return path
}

func (d Dir) openDir(name string, flags int) (Dir, error) {
	f, err := d.open(name, unix.O_RDONLY|unix.O_NOATIME|unix.O_DIRECTORY|flags, 0)
	if errors.Is(err, unix.EACCES) {
		f, err = d.open(name, unix.O_PATH|unix.O_DIRECTORY|flags, 0)
	}
	return Dir{f, d.follows}, err
}

func (d Dir) open(name string, flags int, perm uint32) (f File, err error) {
	if f.as = d.as; d.follows {
		flags &^= unix.O_NOFOLLOW
	}
	if d.as != nil {
		_, f.fd, err = d.as.ask(agentRequest{Op: opOpen, Name: name, Number: int64(flags), Perm: perm}, d.fd)
		return f, err
	}
	err = call("open", func() (err error) {
		f.fd, err = openSparingATime(flags, func(flags int) (int, error) { return unix.Openat(d.fd, name, flags|unix.O_CLOEXEC|unix.O_NOCTTY, perm) })
		return err
	})
	return f, err
}

// openSparingATime calls open, and again without O_NOATIME if that is refused, as it is to all but a file's owner.
func openSparingATime(flags int, open func(flags int) (fd int, err error)) (int, error) {
	fd, err := open(flags)
	if errors.Is(err, unix.EPERM) && flags&unix.O_NOATIME != 0 {
		return open(flags &^ unix.O_NOATIME)
	}
	return fd, err
}

// Sub opens a subdirectory.
func (d Dir) Sub(name string) (Dir, error) { return d.openDir(name, unix.O_NOFOLLOW) }

// Listing is a part of a directory's names, and the inode number that was listed with each.
type Listing struct {
	Names  []string
	inodes map[string]uint64
}

// List returns about the next n names, and none at the end.
func (d Dir) List(n int) (Listing, error) {
	l := Listing{inodes: map[string]uint64{}}
	var buf [16 << 10]byte
	for len(l.Names) < n {
		var size int
		err := d.as.inTurn("readdir", func() (err error) {
			if size, err = unix.ReadDirent(d.fd, buf[:]); errors.Is(err, unix.EBADF) {
				return unix.EACCES // see OpenDir
			}
			return err
		})
		if err != nil || size == 0 {
			return l, err
		}
		l.add(buf[:size])
	}
	return l, nil
}

// add takes the kernel's linux_dirent64 records.
func (l *Listing) add(records []byte) {
	const lengthAt, nameAt = 16, 19
	for len(records) > 0 {
		length := binary.NativeEndian.Uint16(records[lengthAt:])
		if name := unix.ByteSliceToString(records[nameAt:length]); name != "." && name != ".." {
			l.Names, l.inodes[name] = append(l.Names, name), binary.NativeEndian.Uint64(records)
		}
		records = records[length:]
	}
}

// Names is like List, but returns only the names.
func (d Dir) Names(n int) ([]string, error) {
	l, err := d.List(n)
	return l.Names, err
}

// Lstat describes a file as it is now, whatever this host has cached.
func (d Dir) Lstat(name string) (Stat, error) {
	if d.as != nil {
		reply, _, err := d.as.ask(agentRequest{Op: opLstat, Name: name, Follow: d.follows}, d.fd)
		return d.as.newStat(reply.Stat), err
	}
	st, err := d.lstat(name)
	return d.as.newStat(st), err
}

func (d Dir) lstat(name string) (*unix.Stat_t, error) {
	return statAfresh(d.fd, name, d.statFlags())
}

// Open opens a file for reading, and leaves its atime alone where it may. It does not hang if the file has just become a FIFO.
func (d Dir) Open(name string) (File, error) {
	return d.open(name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK|unix.O_NOATIME, 0)
}

// OpenAsUse is like Open, but reading the file renews its atime.
func (d Dir) OpenAsUse(name string) (File, error) {
	return d.open(name, unix.O_RDONLY|unix.O_NOFOLLOW|unix.O_NONBLOCK, 0)
}

// Create makes a file that must not exist.
func (d Dir) Create(name string, perm uint32) (File, error) {
	return d.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL, perm)
}

// Reopen opens for writing a file that this user made earlier. It refuses anything else, such as a hard link that
// was put there to lead the write elsewhere.
func (d Dir) Reopen(name string) (File, error) { return d.reopen(name, 0) }

// ReopenShared is like Reopen, for a file in which other hosts are writing other ranges. It makes writes synchronous where
// that is needed: a client of NFS or SMB otherwise writes back whole pages, with its stale copy of the neighbouring range.
func (d Dir) ReopenShared(name string) (File, error) {
	if d.IsLocal() || slices.Contains([]int64{lustre, gpfs, unix.CEPH_SUPER_MAGIC}, d.fsType()) {
		return d.Reopen(name)
	}
	return d.reopen(name, unix.O_DSYNC)
}

func (d Dir) reopen(name string, flags int) (File, error) {
	f, err := d.open(name, unix.O_RDWR|unix.O_NOFOLLOW|unix.O_NONBLOCK|flags, 0)
	if err != nil {
		return File{}, err
	}
	st, err := f.Stat()
	if err == nil && (st.Type() != TypeFile || st.Links != 1 || !st.Mine()) {
		err = errors.New("not a plain file of this user's")
	}
	if err != nil {
		f.Release()
	}
	return f, err
}

// Readlink returns the target of a symbolic link.
func (d Dir) Readlink(name string) (string, error) {
	if d.as != nil {
		reply, _, err := d.as.ask(agentRequest{Op: opReadlink, Name: name}, d.fd)
		return reply.Text, err
	}
	var buf [unix.PathMax]byte
	var n int
	err := call("readlink", func() (err error) {
		n, err = unix.Readlinkat(d.fd, name, buf[:])
		if n == len(buf) {
			return unix.ENAMETOOLONG
		}
		return err
	})
	return string(buf[:max(n, 0)]), err
}

// Mkdir makes a directory.
func (d Dir) Mkdir(name string, perm uint32) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opMkdir, Name: name, Perm: perm}, d.fd)
	}
	return call("mkdir", func() error { return unix.Mkdirat(d.fd, name, perm) })
}

// Mknod makes a FIFO or, without opening it, an empty file. mode has the type and the permissions.
func (d Dir) Mknod(name string, mode uint32) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opMknod, Name: name, Perm: mode}, d.fd)
	}
	return call("mknod", func() error { return unix.Mknodat(d.fd, name, mode, 0) })
}

// Symlink makes a symbolic link.
func (d Dir) Symlink(name, target string) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opSymlink, Name: name, Other: target}, d.fd)
	}
	return call("symlink", func() error { return unix.Symlinkat(target, d.fd, name) })
}

// Link gives another name to a file in the directory from.
func (d Dir) Link(name string, from Dir, fromName string) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opLink, Name: name, Other: fromName}, d.fd, from.fd)
	}
	return call("link", func() error { return unix.Linkat(from.fd, fromName, d.fd, name, 0) })
}

// Remove removes anything but a directory.
func (d Dir) Remove(name string) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opRemove, Name: name}, d.fd)
	}
	return call("unlink", func() error { return unix.Unlinkat(d.fd, name, 0) })
}

// RemoveDir removes an empty directory.
func (d Dir) RemoveDir(name string) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opRemoveDir, Name: name}, d.fd)
	}
	return call("rmdir", func() error { return unix.Unlinkat(d.fd, name, unix.AT_REMOVEDIR) })
}

// Rename changes a name. Unless replace is set, it fails with fs.ErrExist if the new name is taken.
func (d Dir) Rename(from, to string, replace bool) error {
	if d.as != nil {
		return d.as.do(agentRequest{Op: opRename, Name: from, Other: to, Yes: replace}, d.fd)
	}
	if replace {
		return call("rename", func() error { return unix.Renameat(d.fd, from, d.fd, to) })
	}
	err := call("rename", func() error { return unix.Renameat2(d.fd, from, d.fd, to, unix.RENAME_NOREPLACE) })
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	return d.move(d, from, to) // NFS and Lustre lack RENAME_NOREPLACE
}

// move gives a file in the directory from a name here, by making a hard link, which fails if the name is taken. A rename between two
// directories would also take a lock on the whole file system.
func (d Dir) move(from Dir, name, to string) error {
	err := d.Link(to, from, name)
	if err == nil {
		return from.Remove(name)
	}
	if errors.Is(err, unix.EEXIST) {
		return err
	}
	// The file system may have no hard links.
	renameErr := call("rename", func() error { return unix.Renameat2(from.fd, name, d.fd, to, unix.RENAME_NOREPLACE) })
	if !errors.Is(renameErr, unix.EINVAL) && !errors.Is(renameErr, unix.ENOSYS) {
		return renameErr
	}
	if _, statErr := d.Lstat(to); errors.Is(statErr, unix.ENOENT) {
		return call("rename", func() error { return unix.Renameat(from.fd, name, d.fd, to) })
	}
	return err
}
