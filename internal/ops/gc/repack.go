package gc

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"reflect"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/pack"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// repacker copies what some stripes still hold to new ones, and points the entries at the copies. It frees nothing.
type repacker struct {
	*collector
	writer catalog.ID
	// Its own memory, so that it can hold two stripes whatever the budget.
	sources *stripeio.Pool

	sourceID  stripe.ID
	sourceMem []byte
	source    *stripe.Buffer
	read      *stripeio.Result
	readErr   error

	filling *pack.Builder
	trailer catalog.Trailer
	// These wait for the new stripe to be live.
	pieces []catalog.Listed
	edits  []*catalog.Edit

	// The last file before and after, for its other names.
	before, after *catalog.Entry
}

func (c *collector) repack(ctx context.Context) error {
	if c.summary.Repacked == 0 {
		return nil
	}
	r := &repacker{collector: c, writer: catalog.NewID(), sources: stripeio.NewPool(1)}
	defer r.close()
	plan := tree.NewPlaces()
	defer plan.Close()
	err := tree.WalkPlaces(ctx, c.archive.Catalog().Contents, tree.RootPlace(), func(p tree.Place) error {
		if p.Entry.Purging {
			return fs.SkipDir
		}
		origin, data, err := r.affects(ctx, p.Entry)
		if err != nil || !origin && !data {
			return err
		}
		return plan.Add(slices.Clone(p.Entry.Version[:]), p)
	})
	if err != nil {
		return fmt.Errorf("repack: %w", err)
	}
	release, err := c.archive.Catalog().TakeLease(ctx, r.writer, c.archive.LeaseTerm())
	if release == nil {
		return err
	}
	defer release()
	for p, err := range plan.All() {
		if err == nil {
			err = r.rewrite(ctx, p)
		}
		if report.IsRefusal(err) && ctx.Err() == nil {
			c.tally.Fail(p.Path, err)
		} else if err != nil {
			return fmt.Errorf("repack: %w", err)
		}
	}
	if err := r.flush(ctx); err != nil {
		return fmt.Errorf("repack: %w", err)
	}
	return nil
}

func (r *repacker) close() {
	if r.filling != nil {
		r.filling.Release()
	}
	r.dropSource()
	r.sources.Close()
}

func (r *repacker) leaving(id stripe.ID) (bool, error) {
	chosen, err := r.repacks.Get(string(id[:]))
	return chosen != nil, err
}

// affects reports whether an entry has its recovery record, and whether it has pieces, in the stripes to repack.
// A file that a rebuild has found incomplete stays as it is.
func (r *repacker) affects(ctx context.Context, e *catalog.Entry) (origin, data bool, err error) {
	for piece, err := range r.archive.Catalog().Pieces(ctx, e, 0) {
		if err != nil || piece.Stripe == inventory.MissingStripe {
			return false, false, err
		}
		leaving, err := r.leaving(piece.Stripe)
		if data = data || leaving; err != nil {
			return false, false, err
		}
	}
	origin, err = r.leaving(e.Origin)
	return origin, data, err
}

func (r *repacker) rewrite(ctx context.Context, p tree.Place) error {
	old, next := p.Entry, *p.Entry
	// The record has the entry as it was, since only its pieces in this very stripe count.
	noted := *old
	noted.Trashed = p.TrashedAt
	record := catalog.Recovery{Dir: path.Dir(p.Path), Entry: &noted}

	_, data, err := r.affects(ctx, old)
	switch last := r.before; {
	case err != nil || !data:
	case last != nil && last.Version == old.Version && last.List == old.List && last.Pieces == old.Pieces && reflect.DeepEqual(last.Piece, old.Piece):
		next.Piece, next.List, next.Pieces = r.after.Piece, r.after.List, r.after.Pieces
		data = false
	default:
		next.Origin, err = r.copyData(ctx, record, &next)
	}
	if err == nil && !data {
		if err = r.reserve(ctx, record, 0); err == nil {
			next.Origin = r.note(record)
		}
	}
	if err != nil {
		return err
	}
	r.before, r.after = old, &next
	r.edits = append(r.edits, &catalog.Edit{Item: p.Item, To: func(now *catalog.Entry) *catalog.Entry {
		if now.Origin != old.Origin {
			return now
		}
		moved := *now
		moved.Origin, moved.Piece, moved.List, moved.Pieces = next.Origin, next.Piece, next.List, next.Pieces
		return &moved
	}})
	return nil
}

// copyData gives e a new list, or one new piece, and returns the stripe of its last record.
func (r *repacker) copyData(ctx context.Context, record catalog.Recovery, e *catalog.Entry) (origin stripe.ID, err error) {
	e.Piece, e.List, e.Pieces = nil, catalog.NewID(), 0
	var kept []catalog.Listed
	for piece, err := range r.archive.Catalog().Pieces(ctx, record.Entry, 0) {
		leaving := false
		if err == nil {
			leaving, err = r.leaving(piece.Stripe)
		}
		if err == nil && !leaving {
			kept, e.Pieces = append(kept, catalog.Listed{List: e.List, Index: e.Pieces, Piece: piece}), e.Pieces+1
			if len(kept) == 64 {
				err, kept = r.archive.Catalog().AddPieces(ctx, kept), nil
			}
		}
		for rest := piece; err == nil && leaving && rest != nil; {
			if record.Piece, rest, err = r.copyPiece(ctx, record, rest); err != nil {
				break
			}
			origin = r.note(record)
			if copied := record.Piece; copied.Start == 0 && copied.End == e.Size && len(copied.Extents) <= catalog.MaxInline && e.Progress == nil {
				e.Piece, e.List = copied, catalog.ID{}
			} else {
				r.pieces, e.Pieces = append(r.pieces, catalog.Listed{List: e.List, Index: e.Pieces, Piece: copied}), e.Pieces+1
			}
		}
		if err != nil {
			return origin, err
		}
	}
	return origin, r.archive.Catalog().AddPieces(ctx, kept)
}

// copyPiece copies as much of a piece as the new stripe has room for, and returns the copy and the rest, if any.
func (r *repacker) copyPiece(ctx context.Context, record catalog.Recovery, piece *catalog.Piece) (copied, rest *catalog.Piece, err error) {
	if piece.Length() > 0 {
		if err := r.fetch(ctx, piece); err != nil {
			return nil, nil, report.Refuse(fmt.Errorf("it cannot be repacked: %w", err))
		}
	}
	if err := r.reserve(ctx, record, min(piece.Length(), pack.KeepWhole)); err != nil {
		return nil, nil, err
	}
	end, room := piece.End, r.filling.Room()
	for _, x := range piece.Extents {
		room -= catalog.ExtentBound
		if x.Length > int64(room) {
			end = x.Offset + int64(max(0, room))
			break
		}
		room -= int(x.Length)
	}
	if copied = piece.Slice(piece.Start, end); end < piece.End {
		rest = piece.Slice(end, piece.End)
	}
	if copied.Length() > 0 {
		at := r.filling.DataSize()
		for _, span := range r.source.Spans(nil, copied.At, copied.Length()) {
			r.filling.CopyIn(at, span)
			at += len(span)
		}
	}
	r.filling.Place(copied)
	return copied, rest, nil
}

// fetch makes sure that a piece's bytes are in source, authenticated.
func (r *repacker) fetch(ctx context.Context, piece *catalog.Piece) error {
	if piece.Stripe != r.sourceID {
		r.dropSource()
		var record *catalog.Stripe
		if record, r.readErr = r.archive.Catalog().Stripe(ctx, piece.Stripe); r.readErr == nil {
			r.sourceMem, r.readErr = r.sources.Get(ctx, record.Layout().BufferSize())
		}
		if r.sourceID = piece.Stripe; r.readErr == nil {
			r.source = stripe.NewBuffer(r.sourceMem, record.Layout())
			r.read, r.readErr = r.archive.Stripes().Read(ctx, stripeio.Whole(record), r.source)
		}
	}
	switch {
	case errors.Is(r.readErr, catalog.ErrNoStripe):
		return fault.Errorf(fault.Unavailable, "stripe %s is gone, most likely to another collector", piece.Stripe)
	case r.readErr != nil:
		return r.readErr
	case piece.Length() > r.source.Layout().Capacity()-piece.At:
		return fault.Errorf(fault.Lost, "a piece of it lies outside stripe %s", piece.Stripe)
	}
	return r.read.Err(piece.At, piece.Length())
}

func (r *repacker) dropSource() {
	if r.sourceMem != nil {
		r.sources.Put(r.sourceMem)
	}
	r.sourceMem = nil
}

// reserve keeps room in the new stripe for a record, and makes sure of some for data: all of want, unless the new stripe is new.
func (r *repacker) reserve(ctx context.Context, record catalog.Recovery, want int) (err error) {
	need := catalog.RecoveryBound(record.Entry) + len(record.Dir) + (catalog.MaxInline+4)*catalog.ExtentBound
	if r.filling != nil && r.filling.Reserve(need, want+catalog.ExtentBound+1) {
		return nil
	}
	if err = r.flush(ctx); err == nil {
		r.filling, err = r.archive.Packer().Begin(ctx, need)
	}
	return err
}

// note adds a record that room was reserved for.
func (r *repacker) note(record catalog.Recovery) stripe.ID {
	r.trailer.Add(record)
	return r.filling.ID()
}

func (r *repacker) flush(ctx context.Context) (err error) {
	if b := r.filling; b != nil {
		if err = b.Finish(&r.trailer); err == nil {
			err = b.Write(ctx, r.writer, r.tally.WarnOnce)
		}
		b.Release()
		r.filling, r.trailer = nil, catalog.Trailer{}
		err = errors.Join(err, r.needed.add(b.ID(), 1))
	}
	if err == nil {
		err = r.archive.Catalog().AddPieces(ctx, r.pieces)
	}
	if err == nil {
		err = r.archive.Catalog().Edit(ctx, r.edits...)
	}
	r.pieces, r.edits = nil, nil
	return err
}
