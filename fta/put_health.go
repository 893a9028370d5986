package fta

import (
	"context"
	"errors"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/stripe"
)

// doubtAbout says why what an earlier put has stored of an unchanged file cannot be relied on, if so.
func (p *putter) doubtAbout(ctx context.Context, it *item, old *catalog.Entry) (string, error) {
	if ok, err := p.health.readable(ctx, old); err != nil || !ok {
		return "cannot be read at present", err
	}
	if ok, err := p.holesAreZeros(ctx, it, old); err != nil || !ok {
		return "may lack data that the file system reported as a hole", err
	}
	return "", nil
}

// holesAreZeros reports whether the local file has only zeros where an entry or a checkpoint of it has holes. An earlier put may
// have believed a file system that passed over data. It looks only if the file has more blocks than were stored.
func (p *putter) holesAreZeros(ctx context.Context, it *item, old *catalog.Entry) (bool, error) {
	if old.Holes == 0 || old.Progress == nil && it.stat.Allocated <= old.Size-old.Holes {
		return true, nil
	}
	file, err := it.local.Open(it.name)
	if err != nil {
		return false, nil // storing it again meets the same error, and names it
	}
	defer file.Release()
	file.DropCache(it.stat)
	data, at, end := file.DataMap(it.stat), int64(0), old.Size
	if old.Progress != nil {
		at, end = old.Progress.Start, old.Progress.End
	}
	zerosUpTo := func(to int64) bool { return at >= to || checkZeros(ctx, file, data, at, to) == nil }
	for piece, err := range p.catalog.Pieces(ctx, old, at) {
		if err != nil {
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

// healthCache answers whether stored files can be read, by probing each of their stripes once.
type healthCache struct {
	*Archive
	tally *report.Tally
	known map[stripe.ID]bool
}

func (h *healthCache) readable(ctx context.Context, e *catalog.Entry) (bool, error) {
	for piece, err := range h.catalog.Pieces(ctx, e, 0) {
		ok := err == nil
		if ok && len(piece.Extents) > 0 {
			ok, err = h.stripeReadable(ctx, piece.Stripe)
		}
		if errors.Is(err, fault.Lost) {
			return false, nil
		}
		if err != nil || !ok {
			return false, err
		}
	}
	return true, nil
}

func (h *healthCache) stripeReadable(ctx context.Context, id stripe.ID) (ok bool, err error) {
	if ok, seen := h.known[id]; seen {
		return ok, nil
	}
	if h.known == nil || len(h.known) >= 10_000 {
		h.known = map[stripe.ID]bool{}
	}
	record, err := h.catalog.Stripe(ctx, id)
	if err != nil {
		return false, err
	}
	margin, err := h.stripes.Probe(ctx, record)
	if err != nil {
		return false, err
	}
	if margin >= 0 && 2*margin < record.Layout().ParityShards {
		h.tally.WarnOnce(errors.New("some files that are already there have lost more than half of their parity; --force stores them again"))
	}
	h.known[id] = record.Holds() && margin >= 0
	return h.known[id], nil
}
