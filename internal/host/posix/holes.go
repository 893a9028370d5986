package posix

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sys/unix"
)

const (
	// blockSize is the smallest run of zeros that counts as a hole when a file is searched by reading.
	blockSize  = 4096
	searchSize = 1 << 20
	// cheapHoles is the largest total size of holes that is read to be safe, when a file's block count neither confirms nor
	// contradicts the holes that the file system reports.
	cheapHoles = 1 << 30
	// leastSampled is the size from which a file is worth some reads to see whether it is sparse.
	leastSampled = 16 << 20
)

var zeroBlock [blockSize]byte

// DataMap tells where a file has data, and where it has only zeros.
//
// It uses SEEK_DATA and SEEK_HOLE where it can. But some file systems have been known to report data as a hole, and then
// both a put and its check would see zeros there. So if the file has more blocks than the reported data accounts for, the
// map finds the zeros by reading the file. A DataMap is not safe for concurrent use.
type DataMap struct {
	file File
	stat Stat
	// seekTrusted says whether SEEK_DATA can be relied on for this file. It is valid once seekChecked is set.
	seekChecked, seekTrusted bool
	// searched says that the file has holes which its file system hides. It is valid once sampled is set.
	sampled, searched bool
	// window has the bytes from offset windowAt on, while the file is searched by reading.
	window   []byte
	windowAt int64
}

// DataMap returns the map of the file that st describes. It costs nothing until it is used.
func (f File) DataMap(st Stat) *DataMap { return &DataMap{file: f, stat: st} }

// DataMapOf returns the map of a file that has been read whole.
func DataMapOf(data []byte, st Stat) *DataMap {
	return &DataMap{stat: st, seekChecked: true, sampled: true, window: data}
}

// MayHaveHoles reports whether it is worth asking Next. Otherwise all of the file is best taken as data.
//
// Some file systems, such as CephFS, neither count a file's blocks nor report its holes. There a large file is searched by reading if
// a few samples of it are mostly zeros.
func (m *DataMap) MayHaveHoles() bool {
	if !m.sampled {
		m.sampled = true
		if m.stat.Size >= leastSampled && m.hidesHoles() && m.seemsSparse() {
			m.seekChecked, m.seekTrusted, m.searched = true, false, true
		}
	}
	return m.searched || m.stat.Allocated < m.stat.Size
}

func (m *DataMap) hidesHoles() bool {
	if !m.file.isRemote(m.stat.Inode.Device) {
		return false
	} else if m.stat.Allocated >= m.stat.Size && !slices.Contains([]int64{unix.CEPH_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC}, m.file.fsType()) {
		return false
	}
	start, end, err := m.file.seekData(0, m.stat.Size)
	return err == nil && end-start == m.stat.Size
}

func (m *DataMap) seemsSparse() bool {
	const samples, mostWithData = 8, 3
	var block [blockSize]byte
	withData := 0
	for i := int64(0); i < samples && withData <= mostWithData; i++ {
		// The offsets avoid round fractions of the size, where a sparse file tends to have its data.
		at := m.stat.Size / (samples*16 + 1) * (i*16 + 7) &^ (blockSize - 1)
		if m.file.ReadAt([][]byte{block[:]}, at) != nil || block != zeroBlock {
			withData++
		}
	}
	return withData <= mostWithData
}

// ReportedData returns how much of the file its file system reports as data, which it does for a file on tape too.
func (m *DataMap) ReportedData(ctx context.Context) (total int64) {
	for at := int64(0); at < m.stat.Size; {
		start, end, err := m.file.seekData(at, m.stat.Size)
		if err != nil || ctx.Err() != nil {
			return m.stat.Size
		}
		at, total = end, total+end-start
	}
	return total
}

// Next returns the first run of data between the offsets from and to, cut to a length of most bytes. Everything between
// from and start is zeros. If only zeros are left, start and end both equal to.
func (m *DataMap) Next(ctx context.Context, from, to, most int64) (start, end int64, err error) {
	if !m.seekChecked {
		m.seekTrusted, err = m.seekIsCredible(ctx)
		if err != nil {
			return 0, 0, err
		}
		m.seekChecked = true
	}
	if !m.seekTrusted {
		return m.search(ctx, from, to, most)
	}
	start, end, err = m.file.seekData(from, to)
	return start, start + min(end-start, most), err
}

// seekIsCredible reports whether the data that SEEK_DATA finds agrees with the number of blocks that the file has.
func (m *DataMap) seekIsCredible(ctx context.Context) (bool, error) {
	// The kernel's own file systems are trusted. Their block counts would mislead, since they report a preallocated range
	// as a hole.
	if !m.file.isRemote(m.stat.Inode.Device) && (m.file.IsLocal() || m.file.fsType() == unix.OVERLAYFS_SUPER_MAGIC) {
		return true, nil
	}
	var runs, data, blocks int64
	for at := int64(0); at < m.stat.Size; {
		start, end, err := m.file.seekData(at, m.stat.Size)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return false, err
		}
		at = end
		if start < end {
			runs, data, blocks = runs+1, data+end-start, blocks+(end-1)/blockSize-start/blockSize+1
		}
	}
	switch holes, excess := m.stat.Size-data, m.stat.Allocated-blocks*blockSize; {
	case holes == 0 || excess == 0 && blocks > 0:
		return true, nil
	case excess > indexSize(runs, data):
		return false, nil
	default: // the blocks may be an index, or be compressed, or have been moved to tape
		return holes > cheapHoles, nil
	}
}

// indexSize returns how many bytes a file system may allocate just to record where the given runs of data lie. The first
// few extents fit in the inode, and cost nothing.
func indexSize(runs, data int64) int64 {
	const inInode, inBlock, longestExtent = 4, 64, 128 << 20
	if extents := runs + data/longestExtent; extents > inInode {
		return blockSize * (1 + extents/inBlock)
	}
	return 0
}

// search does the work of Next by reading the file and looking for blocks of zeros.
func (m *DataMap) search(ctx context.Context, from, to, most int64) (start, end int64, err error) {
	start = from
	for end = from; end < to && end-start < most; {
		block, err := m.blockAt(ctx, end, to)
		if err != nil {
			return 0, 0, err
		}
		zero := bytes.Equal(block, zeroBlock[:len(block)])
		if zero && start < end {
			break
		}
		end += int64(len(block))
		if zero {
			start = end
		}
	}
	return start, start + min(end-start, most), nil
}

// blockAt returns the bytes from an offset to the end of its block, or to limit.
func (m *DataMap) blockAt(ctx context.Context, offset, limit int64) ([]byte, error) {
	if offset < m.windowAt || offset >= m.windowAt+int64(len(m.window)) {
		if m.window == nil {
			m.window = make([]byte, min(searchSize, m.stat.Size))
		}
		m.windowAt, m.window = offset, m.window[:min(searchSize-offset%blockSize, limit-offset)]
		cancelled := ctx.Err()
		readErr := m.file.ReadAt([][]byte{m.window}, offset)
		if err := cmp.Or(cancelled, readErr); err != nil {
			m.window = m.window[:0]
			return nil, err
		}
	}
	rest := m.window[offset-m.windowAt:]
	return rest[:min(int64(len(rest)), blockSize-offset%blockSize, limit-offset)], nil
}

// seekData returns the first run between the offsets from and to that the file system reports as data. If there is none,
// start and end both equal to.
func (f File) seekData(from, to int64) (start, end int64, err error) {
	seek := func(offset int64, whence int) (found int64, err error) {
		err = f.as.inTurn("seek", func() (err error) {
			found, err = unix.Seek(f.fd, offset, whence)
			return err
		})
		return min(found, to), err
	}
	start, err = seek(from, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO) || err == nil && start == to:
		return to, to, nil
	case errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOTSUP): // this file system does not tell
		return from, to, nil
	case err != nil:
		return 0, 0, err
	}
	if end, err = seek(start, unix.SEEK_HOLE); err != nil || end <= start || start < from {
		return from, to, nil //nolint:nilerr // reading it all is always right, and meets any real fault
	}
	return start, end, nil
}

// CopyFrom copies the first size bytes of another file to the same offsets in this one, skipping its holes.
func (f File) CopyFrom(ctx context.Context, from File, size int64) error {
	st, err := from.Stat()
	if err != nil {
		return err
	} else if st.Size < size {
		return errors.New("the file to copy is too short")
	}
	buf, data := make([]byte, 4<<20), from.DataMap(st)
	for at := int64(0); at < size; {
		start, end, err := data.Next(ctx, at, size, int64(len(buf)))
		if err = cmp.Or(err, ctx.Err()); err != nil || start == end {
			return err
		}
		if err := from.ReadAt([][]byte{buf[:end-start]}, start); err != nil {
			return err
		}
		if err := f.WriteAt([][]byte{buf[:end-start]}, start); err != nil {
			return err
		}
		at = end
	}
	return nil
}
