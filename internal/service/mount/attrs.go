package mount

import (
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"nlda/fta"
)

// preferredRead is st_blksize. Many programs read that much even for a few bytes, so it is no more than a block of a shard.
const preferredRead = 64 << 10

func typeBits(t fta.FileType) uint32 {
	switch t {
	case fta.TypeDir:
		return syscall.S_IFDIR
	case fta.TypeSymlink:
		return syscall.S_IFLNK
	case fta.TypeFIFO:
		return syscall.S_IFIFO
	case fta.TypeFile:
	}
	return syscall.S_IFREG
}

func attrOf(info *fta.Info) fuse.Attr {
	changed := info.Archived
	if changed.IsZero() {
		changed = info.ModTime
	}
	a := fuse.Attr{
		Ino: info.Inode, Mode: typeBits(info.Type) | info.Perm, Owner: fuse.Owner{Uid: info.UID, Gid: info.GID},
		Size: uint64(info.Size) + uint64(len(info.Target)), Blocks: uint64(info.DataSize+511) / 512, Blksize: preferredRead,
		// The archive does not count links. For a directory, 1 tells find so. For a file, 2 makes rsync and tar look for the others.
		Nlink: 1,
	}
	if info.HardLinked {
		a.Nlink = 2
	}
	a.SetTimes(&info.ModTime, &info.ModTime, &changed)
	return a
}

// The requests below are answered from the node. The kernel has just made sure that it is recent, and has checked the caller's rights.

func (s *server) Readlink(_ <-chan struct{}, h *fuse.InHeader) ([]byte, fuse.Status) {
	_, was, err := s.nodes.get(h.NodeId)
	if err != nil {
		return nil, statusOf(err)
	}
	return []byte(was.info.Target), fuse.OK
}

func (s *server) GetXAttr(_ <-chan struct{}, h *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	_, was, err := s.nodes.get(h.NodeId)
	if err != nil {
		return 0, statusOf(err)
	}
	value, has := was.info.Xattrs[name]
	if !has {
		return 0, fuse.ENOATTR
	}
	return fill(into, value)
}

func (s *server) ListXAttr(_ <-chan struct{}, h *fuse.InHeader, into []byte) (uint32, fuse.Status) {
	_, was, err := s.nodes.get(h.NodeId)
	if err != nil {
		return 0, statusOf(err)
	}
	var names []byte
	for _, name := range slices.Sorted(maps.Keys(was.info.Xattrs)) {
		if h.Uid == 0 || !strings.HasPrefix(name, "trusted.") { // the kernel would refuse their values, which makes a copy fail
			names = append(append(names, name...), 0)
		}
	}
	return fill(into, names)
}

func fill(into, value []byte) (size uint32, _ fuse.Status) {
	if copy(into, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}
