package fta

import (
	"context"
	"errors"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/stripe"
)

// healthCache answers whether stored files can be read, by probing each of their stripes once.
type healthCache struct {
	*Archive
	tally *tally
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
		h.tally.warnOnce(errors.New("some files that are already there have lost more than half of their parity; --force stores them again"))
	}
	h.known[id] = record.Holds() && margin >= 0
	return h.known[id], nil
}
