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

// IsSoundCopy reports whether a shard that was listed is whole and sound, whichever copy its stripe's record names.
func (s *IO) IsSoundCopy(ctx context.Context, record *catalog.Stripe, found store.ShardInfo) bool {
	return s.checkCopy(ctx, record, found.Location, found.Name) == nil
}

// Relocate updates a stripe record that has missed a repair or a drain. For each shard whose recorded copy is missing, corrupt or
// unreachable, it points the record at a sound copy among found, if there is one. It returns how many shards it has changed.
func (s *IO) Relocate(ctx context.Context, record *catalog.Stripe, found []store.ShardInfo) (int, error) {
	better := map[int]catalog.Shard{}
	for _, info := range found {
		index := int(info.Name.Index)
		if _, have := better[index]; have || index >= len(record.Shards) || Names(record, info) {
			continue
		}
		if !s.Seen(ctx, record, index) && s.IsSoundCopy(ctx, record, info) {
			better[index] = catalog.Shard{Disk: info.Location.Disk, Slot: info.Location.Slot, Copy: info.Name.Copy}
		}
	}
	if len(better) == 0 {
		return 0, ctx.Err()
	}
	switched := false
	_, err := s.Catalog.UpdateStripe(ctx, record.ID, func(now *catalog.Stripe) bool {
		switched = mayReplace(record, now)
		if switched {
			now.Fence++ // which tells gc that there may be copies that the record does not name
			for index, shard := range better {
				now.Shards[index] = shard
			}
		}
		return switched
	})
	if errors.Is(err, catalog.ErrNoStripe) || err == nil && !switched { // a repair or gc has changed the record first
		return 0, nil
	}
	return len(better), err
}
