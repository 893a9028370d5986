package fta

import (
	"context"
	"errors"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/stripeio"
	"nlda/stripe"
)

// healthCache answers whether stored files can be read, from their stripes' records and the state of the disks.
// It reads no shard.
type healthCache struct {
	*Archive
	disks stripeio.Disks
	known map[stripe.ID]bool
}

func newHealthCache(a *Archive) healthCache {
	return healthCache{Archive: a, known: map[stripe.ID]bool{}}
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
	if h.disks == nil || len(h.known) >= 10_000 {
		clear(h.known)
		if h.disks, err = h.stripes.Disks(ctx); err != nil {
			return false, err
		}
	}
	record, err := h.catalog.Stripe(ctx, id)
	if err != nil {
		return false, err
	}
	h.known[id] = record.State == catalog.Live && h.disks.Margin(record) >= 0
	return h.known[id], nil
}
