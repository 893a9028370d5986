package posix

import (
	"errors"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// The client of a network file system answers from its caches, on NFS for up to a minute, and so can miss what another host
// has done. This file has the ways in which an unprivileged program can bypass those caches.

// statAfresh is like fstatat, but makes a network file system ask its server. On a local file system it costs no more.
func statAfresh(dir int, name string, flags int) (*unix.Stat_t, error) {
	return statx(dir, name, flags, unix.AT_STATX_FORCE_SYNC)
}

// statCached is like fstatat.
func statCached(dir int, name string, flags int) (*unix.Stat_t, error) {
	return statx(dir, name, flags, unix.AT_STATX_SYNC_AS_STAT)
}

func statx(dir int, name string, flags, freshness int) (*unix.Stat_t, error) {
	st := new(unix.Stat_t)
	return st, call("stat", func() error {
		var x unix.Statx_t
		// The atime is not asked for, since every read makes the cached one stale.
		err := unix.Statx(dir, name, flags|freshness|unix.AT_NO_AUTOMOUNT, unix.STATX_BASIC_STATS&^unix.STATX_ATIME, &x)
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
		_ = unix.Fadvise(f.fd, 0, 0, unix.FADV_DONTNEED) // there is nothing else to try if this fails
	}
}

// lookUpAgain makes the kernel ask the file system what a name leads to, instead of using its cache. The kernel does that
// for any name that is about to be created. So lookUpAgain tries to create the name as a hard link to the root directory,
// which Linux always refuses.
func (d Dir) lookUpAgain(name string) {
	if d.as != nil {
		_ = d.as.do(agentRequest{Op: opLookUpAgain, Name: name}, d.fd) // if the agent has failed, the next request reports it
		return
	}
	_ = unix.Linkat(unix.AT_FDCWD, "/", d.fd, name, 0)
}

// LstatAfresh is like LstatAll, for names that another host may have given to other files, as when it rotates a log. NFS
// checks its cached names once it has seen their directory change, but FUSE keeps them for a fixed time. So on FUSE, each
// name is looked up again unless it leads to the inode that listed, a recent listing, has for it. listed may be empty.
func (d Dir) LstatAfresh(names []string, listed Listing) []Found {
	found, onFUSE := d.LstatAll(names), sync.OnceValue(func() bool { return d.fsType() == unix.FUSE_SUPER_MAGIC })
	var doubtful []string
	var places []int
	for i, name := range names {
		if inode, ok := listed.inodes[name]; (!ok || found[i].Err != nil || found[i].Inode.Number != inode) && onFUSE() {
			doubtful, places = append(doubtful, name), append(places, i)
		}
	}
	d.each(agentRequest{Op: opLookUpAgain, Names: doubtful}, 1) // these lock the directory
	for i, again := range d.LstatAll(doubtful) {
		found[places[i]] = again
	}
	return found
}

// OpenDirAfresh is like OpenDir, but first looks up each name in the path again, bypassing the cache. It skips that if the
// directory is on a file system that only this host can mount.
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
			break // OpenDir reports the error
		}
	}
	return a.OpenDir(path)
}
