package posix

import (
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// The types of file system that x/sys has no names for.
const lustre, gpfs, beegfs, panfs, zfs = 0x0bd00bd0, 0x47504653, 0x19830326, 0xaad7aaea, 0x2fc12fc1

var (
	// localTypes are the kernel's own file systems for disks and memory.
	localTypes = []int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.TMPFS_MAGIC}
	// privateTypes are those that only one host can mount.
	privateTypes = slices.Concat(localTypes,
		[]int64{unix.OVERLAYFS_SUPER_MAGIC, unix.RAMFS_MAGIC, unix.SQUASHFS_MAGIC, unix.PROC_SUPER_MAGIC, unix.SYSFS_MAGIC, zfs})
	sharedTypes = []int64{unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, lustre, gpfs, beegfs, panfs}
)

// IsShared reports whether a path is on a file system that other hosts are likely to have mounted too.
func IsShared(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && slices.Contains(sharedTypes, fs.Type)
}

// fsType returns the type of the file's file system, or zero if that cannot be told.
func (f File) fsType() int64 {
	var fs unix.Statfs_t
	if unix.Fstatfs(f.fd, &fs) != nil {
		return 0
	}
	return fs.Type
}

// IsLocal reports whether the file lies on one of the kernel's own file systems for disks and memory.
func (f File) IsLocal() bool { return slices.Contains(localTypes, f.fsType()) }

// remoteDevices caches the results of isRemote by device number, but only those that are harmless if they become stale.
var remoteDevices sync.Map

// isRemote reports whether other hosts may change the file, which is on the given device. The result is cached for the
// device, because statfs is a round trip on a network file system.
func (f File) isRemote(device uint64) bool {
	if known, ok := remoteDevices.Load(device); ok {
		return known == true
	}
	remote := !slices.Contains(privateTypes, f.fsType())
	// A device number with major 0 belongs to no disk. It is reused after an unmount, perhaps by a network file system, so
	// "not remote" must not be cached for it.
	if remote || unix.Major(device) != 0 {
		remoteDevices.Store(device, remote)
	}
	return remote
}

// HasCheapLinks reports whether the file lies on a network file system where a hard link, and the removal of the first name, cost no
// more than any other call. CephFS has to move the inode afterwards.
func (f File) HasCheapLinks() bool {
	t := f.fsType()
	return t != unix.CEPH_SUPER_MAGIC && !slices.Contains(privateTypes, t)
}
