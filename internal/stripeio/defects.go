package stripeio

import (
	"context"
	"errors"
	"slices"

	"nlda/internal/catalog"
)

// report lists the shards that got in a read's way, and brings the stripe's record up to date with what was seen.
func (r *reader) report(ctx context.Context) {
	seen := map[int]bool{}
	for index, s := range r.shards {
		shard := r.Record.Shards[index]
		if s.cause != nil && s.needed {
			r.result.Problems = append(r.result.Problems, Problem{index, s.disk, s.defect, s.cause})
		}
		whole := r.Thorough && !slices.ContainsFunc(s.blocks, func(b blockState) bool { return b != sound })
		// What lies on a lost disk is derived, not recorded.
		if !s.lost && s.defect != shard.Defective && (s.defect || whole) {
			seen[index] = s.defect
		}
	}
	// The reader has its data either way, and the next read will find the same defects.
	const tries = 5
	for try := 0; len(seen) > 0 && try < tries; try++ {
		if !errors.Is(r.recordDefects(ctx, seen), catalog.ErrChanged) {
			return
		}
	}
}

func (r *reader) recordDefects(ctx context.Context, seen map[int]bool) error {
	now, err := r.Catalog.Stripe(ctx, r.Record.ID)
	if err != nil {
		return err
	}
	for index, defective := range seen {
		// What was seen says nothing about a shard that has since been replaced.
		if shard := &now.Shards[index]; shard.Copy == r.Record.Shards[index].Copy {
			shard.Defective = defective
		}
	}
	return r.Catalog.SaveStripe(ctx, now)
}
