package put

import (
	"context"
	"errors"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
)

// reasonToStoreAgain returns the reason why an earlier put's copy of an unchanged file cannot be relied on, or "" if it can.
func (p *putter) reasonToStoreAgain(ctx context.Context, it *item, old *catalog.Entry) (string, error) {
	if ok, err := p.prober.Readable(ctx, old); err != nil || !ok {
		return "cannot be read at present", err
	}
	if ok, err := p.holesAreZeros(ctx, it, old); err != nil || !ok {
		return "may lack data that the file system reported as a hole", err
	}
	return "", nil
}

// holesAreZeros reports whether the local file has only zeros where its entry or checkpoint has holes. An earlier put may have
// believed a file system that reported data as a hole. For a finished entry, the file is read only if it has more bytes allocated
// than were stored.
func (p *putter) holesAreZeros(ctx context.Context, it *item, old *catalog.Entry) (bool, error) {
	if old.Holes == 0 || old.Progress == nil && it.stat.Allocated <= old.Size-old.Holes {
		return true, nil
	}
	file, err := it.local.Open(it.name)
	if err != nil {
		return false, nil // storing the file again meets the same error, and reports it
	}
	defer file.Release()
	file.DropCache(it.stat)
	data, at, end := file.DataMap(it.stat), int64(0), old.Size
	if old.Progress != nil {
		at, end = old.Progress.Start, old.Progress.End
	}
	zerosUpTo := func(to int64) bool { return at >= to || localfs.CheckZeros(ctx, file, data, at, to) == nil }
	for piece, err := range p.archive.Catalog().Pieces(ctx, old, at) {
		if errors.Is(err, fault.Lost) { // as when gc has just destroyed the entry
			return false, nil
		} else if err != nil {
			return false, err
		}
		for _, x := range piece.Extents {
			if !zerosUpTo(x.Offset) {
				return false, ctx.Err()
			}
			at = x.Offset + x.Length
		}
	}
	return zerosUpTo(end), ctx.Err()
}
