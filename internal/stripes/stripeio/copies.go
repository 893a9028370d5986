package stripeio

import (
	"context"
	"errors"

	"nlda/internal/catalog"
	"nlda/internal/store"
)

// checkCopy has the store compute the checksums of one copy of a shard, and says what is wrong with it, if anything.
func (s *IO) checkCopy(ctx context.Context, record *catalog.Stripe, at store.Location, name store.ShardName) error {
	sums, err := s.Shards.Checksums(ctx, at, name, record.BlockSize)
	if err != nil {
		return err
	}
	return checkSums(sums, s.label(record).Checksums(), int(name.Index), record.Rows)
}

// Seen reports whether the copy of a shard that a record names is on its disk now, whole and sound.
func (s *IO) Seen(ctx context.Context, record *catalog.Stripe, index int) bool {
	at, name := record.Address(index)
	return at.Disk != "" && s.checkCopy(ctx, record, at, name) == nil
}

// Relocate points a record at the sound copies among found, wherever the copy that it names is gone, rotten or out of reach. That is
// what becomes of a record that has missed a repair or a drain. It returns how many shards it has changed.
func (s *IO) Relocate(ctx context.Context, record *catalog.Stripe, found []store.ShardInfo) (int, error) {
	better := map[int]catalog.Shard{}
	for _, info := range found {
		index := int(info.Name.Index)
		if _, have := better[index]; have || index >= len(record.Shards) || Names(record, info) {
			continue
		}
		if !s.Seen(ctx, record, index) && s.checkCopy(ctx, record, info.Location, info.Name) == nil {
			better[index] = catalog.Shard{Disk: info.Location.Disk, Slot: info.Location.Slot, Copy: info.Name.Copy}
		}
	}
	if len(better) == 0 {
		return 0, ctx.Err()
	}
	switched := false
	_, err := s.Catalog.UpdateStripe(ctx, record.ID, func(now *catalog.Stripe) bool {
		if switched = now.Holds() && now.Fence == record.Fence && now.SameShards(record); switched {
			for index, shard := range better {
				now.Shards[index] = shard
			}
		}
		return switched
	})
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && !switched { // a repair or a collector has got there first
		return 0, nil
	}
	return len(better), err
}
