package localfs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

const scratchSize = 256 << 10

var (
	zeros   [scratchSize]byte
	scratch = sync.Pool{New: func() any { return new([scratchSize]byte) }}
)

// ErrDiffers means that a local file is not a copy of the archived one.
var ErrDiffers = errors.New("differs from the archived file")

// ErrChanged means that a comparison says nothing of the local file as it is now.
var ErrChanged = errors.New("it changed while it was being compared")

// Comparer compares a file's data, given in order, with a local file of the same size.
type Comparer struct {
	// RenewsATime says that the comparison counts as a use of the local file.
	RenewsATime bool

	file *posix.File
	data *posix.DataMap
	stat posix.Stat
	pos  int64
}

// NewComparer returns a comparer for the local file that st describes. It does not open the file.
func NewComparer(st posix.Stat) Comparer { return Comparer{stat: st} }

// Stat returns the state that the local file must keep throughout.
func (c *Comparer) Stat() posix.Stat { return c.stat }

// File returns the local file while it is open, and otherwise nil.
func (c *Comparer) File() *posix.File { return c.file }

// Open opens the local file, unless it is open already. Finish checks that the file still matches Stat.
func (c *Comparer) Open(cursor *posix.Cursor, path string) error {
	if c.file != nil {
		return nil
	}
	parent, name := pathname.Split(path)
	dir, err := cursor.Dir(parent)
	if err != nil {
		return err
	}
	open := dir.Open
	if c.RenewsATime {
		open = dir.OpenAsUse
	}
	file, err := open(name)
	if err == nil {
		c.file, c.data = &file, file.DataMap(c.stat)
		file.DropCache(c.stat)
	}
	return err
}

// Write compares the next data, and the hole before it.
func (c *Comparer) Write(ctx context.Context, offset int64, spans [][]byte) error {
	// Where the archive has a hole, the local file may have one too, or zeros.
	if err := CheckZeros(ctx, *c.file, c.data, c.pos, offset); err != nil {
		return err
	}
	c.pos = offset
	for _, span := range spans {
		if err := checkBytes(*c.file, c.pos, span); err != nil {
			return err
		}
		c.pos += int64(len(span))
	}
	return nil
}

// CheckZeros returns ErrDiffers unless a file has only zeros between two offsets. data is the file's map of data and holes.
func CheckZeros(ctx context.Context, file posix.File, data *posix.DataMap, from, to int64) error {
	for from < to {
		start, end, err := data.Next(ctx, from, to, scratchSize)
		if err = cmp.Or(err, ctx.Err()); err != nil || start == end {
			return err
		}
		if err := checkBytes(file, start, zeros[:end-start]); err != nil {
			return err
		}
		from = end
	}
	return nil
}

// checkBytes returns ErrDiffers unless a file has the bytes want at an offset.
func checkBytes(file posix.File, offset int64, want []byte) error {
	buf, _ := scratch.Get().(*[scratchSize]byte)
	defer scratch.Put(buf)
	got := buf[:len(want)]
	if err := file.ReadAt([][]byte{got}, offset); err != nil {
		return err
	}
	return firstDifference(got, want, offset)
}

// firstDifference returns ErrDiffers unless two runs of bytes of one length, which start at an offset, are equal.
func firstDifference(got, want []byte, offset int64) error {
	if !bytes.Equal(got, want) {
		at := 0
		for got[at] == want[at] {
			at++
		}
		return fmt.Errorf("%w at byte %d", ErrDiffers, offset+int64(at))
	}
	return nil
}

// Finish compares the last hole, and makes sure that the local file stayed the same throughout.
func (c *Comparer) Finish(ctx context.Context) error {
	if err := c.Write(ctx, c.stat.Size, nil); err != nil {
		return err
	}
	now, err := c.file.Stat()
	if err == nil && !c.stat.Same(now) {
		err = ErrChanged
	}
	return err
}

// Release closes the local file, if it is open.
func (c *Comparer) Release() {
	if c.file != nil {
		c.file.Release()
		c.file, c.data = nil, nil
	}
}

// CompareAll compares the small files with some names, which stats describe, with their archived data. It does not find out whether
// a file changes meanwhile. writing says of each what File.BeingWritten does.
func CompareAll(dir posix.Dir, names []string, stats []posix.Stat, data [][]byte) (writing []bool, errs []error) {
	for i, read := range dir.ReadAll(names, stats, posix.ToCompare) {
		err := read.Err
		switch {
		case err != nil:
		case !stats[i].Same(read.Before) || len(read.Data) < len(data[i]):
			err = ErrChanged
		default:
			err = firstDifference(read.Data[:len(data[i])], data[i], 0)
		}
		writing, errs = append(writing, read.Writing), append(errs, err)
	}
	return writing, errs
}
