package posix

import (
	"slices"

	"golang.org/x/sys/unix"

	"nlda/internal/base/parallel"
)

const (
	// partSize is the least that is worth sending to the disk at once. It is also a whole number of Lustre's stripes and requests, as
	// they are usually set.
	partSize = 4 << 20
	// partWriters is how many parts of a file are written at once. One thread copies 1 to 3 GB/s into the kernel's cache.
	partWriters = 16
)

// WriteOut is WriteAt for a file that will be synced. It has the kernel begin to store a large write at once, so that Sync has little to
// wait for. A parallel file system gets such a write from many threads, so a failure may leave any part of it written.
func (f File) WriteOut(spans [][]byte, offset int64) error {
	whole := part{spans, offset, 0}
	for _, span := range spans {
		whole.size += int64(len(span))
	}
	switch {
	case whole.size < partSize:
		return f.WriteAt(spans, offset)
	case slices.Contains(privateTypes, f.fsType()): // these let one thread at a time write to a file
		return f.writePart(whole)
	}
	parts := whole.split()
	return parallel.Try(len(parts), partWriters, func(i int) error { return f.writePart(parts[i]) })
}

// part is bytes that go to one range of a file.
type part struct {
	spans        [][]byte
	offset, size int64
}

// split cuts a part where its offset in the file is a multiple of partSize.
func (p part) split() []part {
	parts := []part{{offset: p.offset}}
	for _, span := range p.spans {
		for len(span) > 0 {
			last := &parts[len(parts)-1]
			end := last.offset + last.size
			if last.size > 0 && end%partSize == 0 {
				parts = append(parts, part{offset: end})
				continue
			}
			n := min(int64(len(span)), partSize-end%partSize)
			last.spans, last.size, span = append(last.spans, span[:n]), last.size+n, span[n:]
		}
	}
	return parts
}

func (f File) writePart(p part) error {
	if err := f.WriteAt(p.spans, p.offset); err != nil {
		return err
	}
	defer f.as.clocks().Write.Enter().Leave()
	_ = unix.SyncFileRange(f.fd, p.offset, p.size, unix.SYNC_FILE_RANGE_WRITE) // Sync reports any failure
	return nil
}
