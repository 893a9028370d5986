package rebuild

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/host/posix"
)

// pieceHolder returns an entry that serves only to hold the pieces of a version. Its size is the end of the last piece so far.
func pieceHolder(version catalog.Version) *catalog.Entry {
	return &catalog.Entry{Name: "pieces", Mode: posix.TypeFile, Version: version}
}

func (r *rebuilder) notePiece(version catalog.Version, piece *catalog.Piece) error {
	key := binary.BigEndian.AppendUint64(slices.Clone(version[:]), uint64(piece.Start))
	return r.pieces.Add(key, append(slices.Clone(version[:]), piece.Marshal()...))
}

func gap(start, end int64) *catalog.Piece {
	return &catalog.Piece{Stripe: inventory.MissingStripe, Start: start, End: end, Extents: []catalog.Extent{{Offset: start, Length: end - start}}}
}

// joinPieces lays the pieces of each version end to end. Pieces from a resumed put or a repack may overlap, and then hold the same
// bytes, of which the soundest copy is taken. A gap is filled with a piece in inventory.MissingStripe, so that the rest of the file can still be read.
func (r *rebuilder) joinPieces(ctx context.Context) error {
	var file *catalog.Entry
	var pending []catalog.Listed
	var gaps byte // 1 if some of file's data is missing
	var chooser copyChooser
	chooser.emit = func(piece *catalog.Piece, lacks lack) {
		if lacks == tooMany {
			gaps = 1
		}
		if file.Piece != nil {
			pending, file.Piece, file.Pieces = append(pending, catalog.Listed{List: r.listOf(file), Piece: file.Piece}), nil, 1
		}
		file.Size = piece.End
		if piece.Start == 0 && len(piece.Extents) <= catalog.MaxInline {
			file.Piece = piece
		} else {
			file.List = r.listOf(file)
			pending, file.Pieces = append(pending, catalog.Listed{List: file.List, Index: file.Pieces, Piece: piece}), file.Pieces+1
		}
	}
	finish := func() error {
		if file == nil {
			return nil
		}
		chooser.finish()
		return r.data.Put(string(file.Version[:]), append(file.Marshal(), gaps))
	}
	for value, err := range r.pieces.Values() {
		if err != nil {
			return err
		}
		version := catalog.Version(value[:len(catalog.Version{})])
		if wanted, err := r.existing.wantsData(version); err != nil {
			return err
		} else if !wanted {
			continue
		}
		piece, err := catalog.UnmarshalPiece(value[len(version):])
		if err == nil && (file == nil || file.Version != version) {
			err = finish()
			file, gaps = pieceHolder(version), 0
		}
		if err == nil && len(pending) >= 64 {
			err, pending = r.archive.Catalog().AddPieces(ctx, pending), nil
		}
		if err != nil {
			return err
		}
		lacks, err := r.lackOf(piece)
		rank, rankErr := r.order.of(piece.Stripe)
		if err := errors.Join(err, rankErr); err != nil {
			return err
		}
		chooser.add(rankedPiece{piece, lacks, !rank.placed()})
	}
	if err := finish(); err != nil {
		return err
	}
	return r.archive.Catalog().AddPieces(ctx, pending)
}

// listOf returns the id of the list for a version's pieces.
func (r *rebuilder) listOf(file *catalog.Entry) catalog.ID {
	return catalog.DerivedID(r.id, "", file.Version)
}

// attach points an entry at the data that was found for its version, and reports whether all of its data was found.
func (r *rebuilder) attach(ctx context.Context, e *catalog.Entry) (whole bool, err error) {
	if e.Piece == nil && e.Pieces == 0 {
		return true, nil
	}
	found, gaps := pieceHolder(e.Version), []byte{0}
	if value, err := r.data.Get(string(e.Version[:])); err != nil {
		return false, err
	} else if value != nil {
		if found, gaps, err = catalog.UnmarshalEntry(value); err != nil {
			return false, err
		}
	}
	e.Piece, e.List, e.Pieces = found.Piece, found.List, found.Pieces
	switch {
	case found.Size == e.Size:
		return gaps[0] == 0, nil
	case found.Size == 0 || found.Size > e.Size:
		e.Piece, e.List, e.Pieces = gap(0, e.Size), catalog.ID{}, 0
		return false, nil
	}
	var rest []catalog.Listed
	e.List = r.listOf(e)
	if e.Piece != nil {
		rest, e.Piece, e.Pieces = []catalog.Listed{{List: e.List, Piece: e.Piece}}, nil, 1
	}
	rest, e.Pieces = append(rest, catalog.Listed{List: e.List, Index: e.Pieces, Piece: gap(found.Size, e.Size)}), e.Pieces+1
	return false, r.archive.Catalog().AddPieces(ctx, rest)
}
