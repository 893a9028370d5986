package posix

import (
	"errors"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// The client of a network file system answers from its caches, on NFS for up to a minute, and so can miss what another host has
// done. This file has the ways round them that are open to an ordinary program.

// statAfresh is fstatat, but has a network file system ask its server. On a local one it costs the same.
func statAfresh(dir int, name string, flags int) (*unix.Stat_t, error) {
	st := new(unix.Stat_t)
	return st, call("stat", func() error {
		var x unix.Statx_t
		err := unix.Statx(dir, name, flags|unix.AT_STATX_FORCE_SYNC|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS, &x)
		if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // a kernel before 4.11, or a container's filter
			return unix.Fstatat(dir, name, st, flags)
		}
		*st = unix.Stat_t{
			Dev: unix.Mkdev(x.Dev_major, x.Dev_minor), Ino: x.Ino, Mode: uint32(x.Mode), Uid: x.Uid, Gid: x.Gid,
			Size: int64(x.Size), Blocks: int64(x.Blocks),
			Mtim: unix.Timespec{Sec: x.Mtime.Sec, Nsec: int64(x.Mtime.Nsec)}, Ctim: unix.Timespec{Sec: x.Ctime.Sec, Nsec: int64(x.Ctime.Nsec)},
		}
		setLinks(&st.Nlink, x.Nlink)
		return err
	})
}

// setLinks sets a count of links, whose width depends on the processor.
func setLinks[Count uint32 | uint64](to *Count, links uint32) { *to = Count(links) }

// DropCache makes this host forget what it has cached of a file's data or a directory's listing, if another host could have
// changed that. A client does so by itself only when it sees the size or a time stamp move. st describes the file.
func (f File) DropCache(st Stat) {
	if f.isRemote(st.Inode.Device) {
		_ = unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED) // there is no other way to fall back on
	}
}

// lookUpAgain makes the kernel ask the file system what a name leads to, rather than go by its cache. It does that for a name that
// is about to be created, so this asks for a hard link to the root directory, which Linux never makes.
func (d Dir) lookUpAgain(name string) {
	if d.as != nil {
		_ = d.as.do(agentRequest{Op: opLookUpAgain, Name: name}, d.fd) // the next request meets any trouble too
		return
	}
	_ = unix.Linkat(unix.AT_FDCWD, "/", d.fd, name, 0)
}

// LstatAfresh is LstatAll for names that another host may have given to other files, as when it rotates a log. NFS doubts its cached
// names once it has seen their directory change, but FUSE keeps them for a set time. So there, a name is looked up again unless it leads
// to the inode that a listing has just given for it. The listing may be empty.
func (d Dir) LstatAfresh(names []string, listed Listing) []Found {
	found, onFUSE := d.LstatAll(names), sync.OnceValue(func() bool { return d.fsType() == unix.FUSE_SUPER_MAGIC })
	for i, name := range names {
		if inode, ok := listed.inodes[name]; (!ok || found[i].Err != nil || found[i].Inode.Number != inode) && onFUSE() {
			d.lookUpAgain(name)
			found[i].Stat, found[i].Err = d.Lstat(name)
		}
	}
	return found
}

// OpenDirAfresh is OpenDir, but unless the directory is a private one it first asks again about each name on the way.
func (a *Agent) OpenDirAfresh(path string) (Dir, error) {
	if dir, err := a.OpenDir(path); err == nil {
		st, err := dir.Stat()
		if err == nil && !dir.isRemote(st.Inode.Device) {
			return dir, nil
		}
		dir.Release()
	}
	way := ""
	for name := range strings.SplitAfterSeq(strings.TrimRight(path, "/")+"/", "/") {
		way += name
		a.cwd().lookUpAgain(way)
		if _, err := a.Lstat(way); err != nil {
			break // the open tells of it
		}
	}
	return a.OpenDir(path)
}
