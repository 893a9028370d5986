package treetest

import (
	"os"
	"sync"
	"testing"

	"golang.org/x/sys/unix"
)

const inMemory = "/dev/shm"

// memoryWillDo reports whether files in memory can do all that tests ask of TMPDIR. A container may have little room there, or
// forbid programs, and Linux has had user attributes on a tmpfs only since 6.6.
var memoryWillDo = sync.OnceValue(func() bool {
	const room = 2 << 30
	var fs unix.Statfs_t
	if unix.Statfs(inMemory, &fs) != nil || fs.Bavail*uint64(fs.Bsize) < room || fs.Flags&unix.ST_NOEXEC != 0 {
		return false
	}
	probe, err := os.MkdirTemp(inMemory, "fta-")
	if err != nil {
		return false
	}
	works := unix.Setxattr(probe, "user.probe", nil, 0) == nil && unix.Setxattr(probe, "system.posix_acl_access", ACL(), 0) == nil
	return os.Remove(probe) == nil && works
})

// QuickDir is TempDir in memory, where syncs cost nothing, if that can do all that TMPDIR can. Its path is short enough for sockets.
func QuickDir(t testing.TB) string {
	parent := ""
	if memoryWillDo() {
		parent = inMemory
	}
	dir, err := os.MkdirTemp(parent, "fta-") //nolint:usetesting // which has no way to choose the place
	Must(t, err)
	t.Cleanup(func() {
		if os.RemoveAll(dir) != nil {
			unlock(dir)
			Must(t, os.RemoveAll(dir))
		}
	})
	return dir
}
