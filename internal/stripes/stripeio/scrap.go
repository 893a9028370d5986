package stripeio

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/stripe"
)

// Scrap deletes a stripe on behalf of the writer that made it, without waiting for gc. That writer must never have committed an
// entry that points at the stripe. After an error, gc deletes whatever is left.
func (s *IO) Scrap(ctx context.Context, id stripe.ID, writer catalog.ID) error {
	killed := false
	record, err := s.Catalog.UpdateStripe(ctx, id, func(now *catalog.Stripe) bool {
		killed = now.Holds() && now.Writer == writer
		if killed {
			now.State, now.Fence = catalog.Dead, now.Fence+1
		}
		return killed
	})
	switch {
	case errors.Is(err, catalog.ErrNoStripe):
		return nil
	case err != nil:
		return err
	case !killed:
		return fmt.Errorf("stripe %s is unfinished, or in another's hands", id)
	}
	if err := parallel.Try(len(record.Shards), len(record.Shards), func(index int) error {
		if at, name := record.Address(index); at.Disk != "" {
			return s.Shards.Delete(ctx, at, name)
		}
		return nil
	}); err != nil {
		return err
	}
	// A shard that was written twice may have left its first copy on some disk. Keep the dead record, so that gc can delete that
	// copy.
	if slices.ContainsFunc(record.Shards, func(shard catalog.Shard) bool { return shard.Copy != 0 }) {
		return nil
	}
	return s.Catalog.AbandonStripe(ctx, record)
}
