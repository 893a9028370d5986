package stripeio

import (
	"context"
	"fmt"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
)

// Shift says where sound shards should be moved to.
type Shift struct {
	// Preferred are the disks that should get them.
	Preferred map[store.DiskID]bool
	// Rule returns the placement rule for stripes with so many shards.
	Rule func(shards int) placement.Rule
}

// Shift is Replace for shards that are sound. Each goes to a preferred disk or else to any, which may be the one that it is on,
// but never to where the stripe would survive fewer losses. If no disk will do, Shift fails and changes nothing.
func (s *IO) Shift(ctx context.Context, record *catalog.Stripe, shards map[int][]byte, to Shift) error {
	return s.replace(ctx, record, shards, func(w *writer, ctx context.Context, indexes []int) (p writePlan, err error) {
		survey, err := w.Disks(ctx)
		if err != nil {
			return p, err
		}
		holders := map[int]store.Disk{}
		for index, shard := range w.record.Shards {
			if slices.Contains(indexes, index) && !w.written.Has(index) {
				p.pending, shard = append(p.pending, index), record.Shards[index]
			}
			if holder := survey.Holder(shard); ConditionOn(shard, holder) != Defective {
				holders[index] = holder
			}
		}
		for _, index := range p.pending {
			if holders[index], err = w.shiftTarget(survey.All(), holders, index, to); err != nil {
				return p, err
			}
			w.record.Shards[index] = catalog.Shard{Disk: holders[index].ID, Copy: newCopy()}
		}
		return p, nil
	})
}

// shiftTarget chooses the next disk of one shard. holders has the disk of each shard that is not defective.
func (w *writer) shiftTarget(all []store.Disk, holders map[int]store.Disk, index int, to Shift) (store.Disk, error) {
	var others []store.Disk
	for i := range w.record.Shards {
		if holder, has := holders[i]; has && i != index {
			others = append(others, holder)
		}
	}
	from, rule := holders[index], to.Rule(len(w.record.Shards))
	disks := w.candidates(all, placement.IDs(others), 1)
	for _, among := range []func(store.DiskID) bool{
		func(id store.DiskID) bool { return to.Preferred[id] },
		func(store.DiskID) bool { return true },
		func(id store.DiskID) bool { return id == from.ID },
	} {
		avoid := slices.Clone(disks.avoid)
		for i := range all {
			if !among(all[i].ID) {
				avoid = append(avoid, i)
			}
		}
		for _, i := range placement.NewChooser(all, avoid...).Choose(newRand(), disks.held, 1) {
			if rule.Allows(others, from, all[i], w.record.DataShards) {
				return all[i], nil
			}
		}
	}
	return store.Disk{}, fmt.Errorf("no disk can take a shard from %s and leave the stripe as safe: %w", from.ID, disks.cause())
}
