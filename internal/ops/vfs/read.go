package vfs

import (
	"context"
	"errors"
	"fmt"
	"io"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/extent"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// maxRepacks bounds how often one call follows its file to new stripes.
const maxRepacks = 4

// Range is a part of an open file. It must lie within the file.
type Range struct {
	Ticket         Ticket
	Offset, Length int64
}

// Extent is a run of a file's bytes that is not a hole.
type Extent struct{ Offset, Length int64 }

// Piece is the part of a file from Start up to End, whose data is all in one stripe.
type Piece struct {
	Start, End int64
	// Data is in order. The rest of the piece is holes.
	Data []Extent
}

// follow calls use with the entry of an open file. If the data seems to be lost because it has been repacked, it calls use again with the
// entry that the file has by now. It returns a new ticket if the old one has become a detour, or its key may soon be retired.
func follow(ctx context.Context, a Archive, t Ticket, use func(*catalog.Entry) error) (renewed Ticket, err error) {
	file, oldKey, err := t.redeem(a)
	if err != nil {
		return nil, err
	} else if oldKey {
		renewed = issue(a, file)
	}
	for range maxRepacks {
		err = use(file.Entry)
		if !errors.Is(err, fault.Lost) && !errors.Is(err, fault.Denied) { // the second is for a stripe or a piece whose key is retired
			return renewed, err
		}
		now, found, findErr := a.Catalog().FindAgain(ctx, file)
		switch {
		case findErr != nil:
			return renewed, fmt.Errorf("its data is not where it was (%s), and it cannot be looked up again: %w", err.Error(), findErr)
		case !found:
			return renewed, fmt.Errorf("%w: gc has destroyed it, or has repacked it after a move that left no trace", ErrStale)
		case now.Entry.Origin == file.Entry.Origin && now.Entry.List == file.Entry.List: // a rebuild changes only the list
			return renewed, err
		}
		file, renewed = now, issue(a, now)
	}
	return renewed, fault.Errorf(fault.Unavailable, "its data keeps being repacked")
}

func checkRange(e *catalog.Entry, offset, length int64) error {
	if offset < 0 || length <= 0 || offset > e.Size-length {
		return fault.Errorf(fault.Invalid, "%d bytes at %d are not within a file of %d", length, offset, e.Size)
	}
	return nil
}

func readRange(ctx context.Context, a Archive, w io.Writer, r Range, watch report.Watch) (Ticket, error) {
	out, end := extent.NewStreamer(w, r.Offset), r.Offset+r.Length
	return follow(ctx, a, r.Ticket, func(e *catalog.Entry) error {
		if err := checkRange(e, r.Offset, r.Length); err != nil {
			return err
		}
		piece, err := a.Catalog().PieceAt(ctx, e, out.Offset())
		switch {
		case err != nil:
			return err
		case piece == nil:
			return out.Write(ctx, end, nil)
		case end <= piece.End: // which spares the pipeline a second search, and a page of the pieces that follow
			part := *e
			part.Piece, e = piece, &part
		}
		return a.Reader().Stream(ctx, report.NewTally(watch), tree.Node{Entry: e}, out, end, true)
	})
}

func pieceAt(ctx context.Context, a Archive, t Ticket, offset int64) (p Piece, renewed Ticket, err error) {
	renewed, err = follow(ctx, a, t, func(e *catalog.Entry) error {
		if err := checkRange(e, offset, 1); err != nil {
			return err
		}
		piece, err := a.Catalog().PieceAt(ctx, e, offset)
		if piece == nil || err != nil {
			p = Piece{End: e.Size}
			return err
		}
		p = Piece{Start: piece.Start, End: piece.End}
		for _, x := range piece.Extents {
			p.Data = append(p.Data, Extent{x.Offset, x.Length})
		}
		return nil
	})
	return p, renewed, err
}
