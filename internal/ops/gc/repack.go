package gc

import (
	"context"
	"errors"
	"fmt"
	"path"
	"reflect"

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
	// sources is a pool of the repacker's own, so that it can hold the old stripe and the new one whatever the memory budget is.
	sources *stripeio.Pool

	sourceID  stripe.ID
	sourceMem []byte
	source    *stripe.Buffer
	read      *stripeio.Result
	readErr   error

	filling *pack.Builder
	trailer catalog.Trailer
	// pieces and edits are written to the catalog once the new stripe is live.
	pieces []catalog.Listed
	edits  []*catalog.Edit

	// before and after are the last file's entry before and after it was rewritten. Its other hard links reuse the copied data.
	before, after *catalog.Entry
}

func (c *collector) repack(ctx context.Context, plan *repackPlan) error {
	r := &repacker{collector: c, writer: catalog.NewID(), sources: stripeio.NewPool(1)}
	defer r.close()
	release, err := c.archive.Catalog().TakeLease(ctx, r.writer, c.archive.LeaseTerm())
	if release == nil {
		return err
	}
	defer release()
	for p, err := range plan.places.All() {
		if err == nil {
			if err = r.rewrite(ctx, p); c.archive.Catalog().HasLeft(ctx, p.Item, err) {
				continue
			}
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

func (c *collector) isChosen(id stripe.ID) (bool, error) {
	chosen, err := c.repacks.Get(string(id[:]))
	return chosen != nil, err
}

// affects reports whether an entry's recovery record (origin), and whether any of its pieces (data), are in the stripes to repack.
// It reports neither for a file that a rebuild has found incomplete, so that such a file stays as it is.
func (c *collector) affects(ctx context.Context, e *catalog.Entry) (origin, data bool, err error) {
	for piece, err := range c.archive.Catalog().Pieces(ctx, e, 0) {
		if err != nil || piece.Stripe == inventory.MissingStripe {
			return false, false, err
		}
		chosen, err := c.isChosen(piece.Stripe)
		data = data || chosen
		if err != nil {
			return false, false, err
		}
	}
	origin, err = c.isChosen(e.Origin)
	return origin, data, err
}

func (r *repacker) rewrite(ctx context.Context, p tree.Place) error {
	old, next := p.Entry, *p.Entry
	// The recovery record can hold the entry with its old pieces, since a rebuild uses only the pieces that lie in the same stripe
	// as the record.
	noted := *old
	noted.Trashed = p.TrashedAt
	record := catalog.Recovery{Dir: path.Dir(p.Path), Entry: &noted}

	origin, data, err := r.affects(ctx, old)
	if err == nil && !origin && !data {
		return nil
	}
	switch last := r.before; {
	case err != nil || !data:
	case last != nil && last.Version == old.Version && last.List == old.List && last.Pieces == old.Pieces &&
		reflect.DeepEqual(last.Piece, old.Piece):
		next.Piece, next.List, next.Pieces = r.after.Piece, r.after.List, r.after.Pieces
		data = false
	default:
		next.Origin, err = r.copyData(ctx, record, &next)
	}
	if err == nil && !data {
		if err = r.reserve(ctx, record, 0); err == nil {
			next.Origin = r.addRecord(record)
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

// copyData copies the pieces of a file that are in the stripes to repack. It gives e a new piece list, or a single new piece, and
// returns the stripe that has the file's last recovery record.
func (r *repacker) copyData(ctx context.Context, record catalog.Recovery, e *catalog.Entry) (origin stripe.ID, err error) {
	e.Piece, e.List, e.Pieces = nil, catalog.NewID(), 0
	var kept []catalog.Listed
	for piece, err := range r.archive.Catalog().Pieces(ctx, record.Entry, 0) {
		chosen := false
		if err == nil {
			chosen, err = r.isChosen(piece.Stripe)
		}
		if err == nil && !chosen {
			kept, e.Pieces = append(kept, catalog.Listed{List: e.List, Index: e.Pieces, Piece: piece}), e.Pieces+1
			if len(kept) == 64 {
				err, kept = r.archive.Catalog().AddPieces(ctx, kept), nil
			}
		}
		for rest := piece; err == nil && chosen && rest != nil; {
			record.Piece, rest, err = r.copyPiece(ctx, record, rest)
			if err != nil {
				break
			}
			origin = r.addRecord(record)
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
	copied = piece.Slice(piece.Start, end)
	if end < piece.End {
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

// fetch makes sure that a piece's bytes are in r.source and have been authenticated.
func (r *repacker) fetch(ctx context.Context, piece *catalog.Piece) error {
	if piece.Stripe != r.sourceID {
		r.dropSource()
		var record *catalog.Stripe
		record, r.readErr = r.archive.Catalog().Stripe(ctx, piece.Stripe)
		if r.readErr == nil {
			r.sourceMem, r.readErr = r.sources.Get(ctx, record.Layout().BufferSize())
		}
		r.sourceID = piece.Stripe
		if r.readErr == nil {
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

// reserve reserves room for a recovery record in the stripe that is being filled. If that stripe cannot also take want bytes of
// data, reserve writes it and begins another, which may have room for fewer than want.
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

// addRecord adds a recovery record for which room has been reserved, and returns the id of the stripe that will hold it.
func (r *repacker) addRecord(record catalog.Recovery) stripe.ID {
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
