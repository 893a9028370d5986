package posix

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// HasOrderedJournal reports whether a file lies on XFS, or on an ext4 with a journal of its own. Those log changes to names in the
// order in which they were made. So the sync of a new file there also makes its whole path durable.
func HasOrderedJournal(f *os.File) bool {
	fd := int(f.Fd())
	var st unix.Stat_t
	if kind := (File{fd: fd}).fsType(); kind != unix.EXT4_SUPER_MAGIC || unix.Fstat(fd, &st) != nil {
		return kind == unix.XFS_SUPER_MAGIC
	}
	const journalInode = 8
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(st.Dev), unix.Minor(st.Dev)))
	return err == nil && unix.Access(fmt.Sprintf("/proc/fs/jbd2/%s-%d", filepath.Base(device), journalInode), unix.F_OK) == nil
}
