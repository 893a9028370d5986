package posix

import (
	"errors"
	"io"
)

// MayBeOffline reports whether a file looks like one whose data has been moved to tape. Lustre gives such a file one block, and GPFS
// none. It knows a network file system only once File.DropCache or Agent.OpenDirAfresh has been there.
func (s Stat) MayBeOffline() bool {
	const block = 512
	if s.Type() != TypeFile || s.Allocated > block || s.Size <= block {
		return false
	}
	remote, _ := remoteDevices.Load(s.Inode.Device)
	return remote == true
}

// BringOnline has the file system fetch a file's data from tape, and returns its stat after that, since the fetch can move its ctime.
// If every read does so, the stat has Restless set.
func (d Dir) BringOnline(name string, st Stat) (Stat, error) {
	f, err := d.Open(name)
	if err != nil {
		return st, err
	}
	defer f.Release()
	// readAt reports whether a read has moved the ctime.
	readAt := func(offset int64) (moved bool) {
		st.Settle()
		f.DropCache(st)
		if err = f.ReadAt([][]byte{{0}}, offset); err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return false
		}
		before := st
		st, err = f.Stat()
		return err == nil && !st.CTime.Equal(before.CTime) && st.MTime.Equal(before.MTime)
	}
	// The end is read first, since the start of a file may have stayed on disk.
	restless := readAt(st.Size-1) && readAt(0) && readAt(st.Size/2)
	st.Restless = restless
	return st, err
}
