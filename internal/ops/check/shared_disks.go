package check

import (
	"context"
	"errors"
	"hash/crc32"
	"maps"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// maxUnclaimed is the most shards without a stripe record that a unit's result names.
var maxUnclaimed = 4096

// diskResult is what a unit has found on a group of disks.
type diskResult struct {
	DamagedShards int64          `cbor:"1,keyasint,omitzero"`
	Unlisted      []store.DiskID `cbor:"2,keyasint,omitempty"`
	GarbageBytes  int64          `cbor:"3,keyasint,omitzero"`
	// Unclaimed are the shards that had no stripe record. More says that there were too many to name.
	Unclaimed []store.ShardInfo `cbor:"4,keyasint,omitempty"`
	More      bool              `cbor:"5,keyasint,omitzero"`
	// Misplaced says that a stripe which could not be read had a sound shard in another place than its record said.
	Misplaced bool `cbor:"6,keyasint,omitzero"`
}

// groupOf goes by a disk's id alone, so that disks can come and go during a pass.
func (s *sharedCheck) groupOf(disk store.DiskID) int {
	return int(crc32.ChecksumIEEE([]byte(disk))>>8) % s.DiskGroups
}

// eachHolding lists a group of disks, and calls visit for each stripe that has a shard there or a record that can be read. It returns
// the disks that could not be listed.
func (s *sharedCheck) eachHolding(ctx context.Context, group int, visit func(stripeio.Disks, stripeio.Holding) error) (unlisted []store.DiskID, err error) {
	disks, err := s.archive.Stripes().Disks(ctx)
	if err != nil {
		return nil, err
	}
	own := slices.DeleteFunc(slices.Clone(disks.All()), func(d store.Disk) bool { return s.groupOf(d.ID) != group })
	listing, err := stripeio.TakeInventory(ctx, s.archive.Stripes().Shards, own)
	if err != nil {
		return nil, err
	}
	defer listing.Close()
	for h, err := range listing.Join(ctx, s.archive.Catalog()) {
		if err == nil {
			err = visit(disks, h)
		}
		if err != nil && !catalog.IsBadStripe(err) { // which its share reports
			return nil, err
		}
	}
	return slices.Sorted(maps.Keys(listing.Unlisted)), nil
}

// surveyDisks compares a group of disks with the stripe records, and records the shards that are missing as defects.
func (s *sharedCheck) surveyDisks(ctx context.Context, group int) (r diskResult, err error) {
	inGroup := func(disk store.DiskID) bool { return s.groupOf(disk) == group }
	unlisted, err := s.eachHolding(ctx, group, func(disks stripeio.Disks, h stripeio.Holding) error {
		switch {
		case h.Record == nil && len(r.Unclaimed) >= maxUnclaimed:
			r.More = true
		case h.Record == nil:
			r.Unclaimed = append(r.Unclaimed, s.stillThere(ctx, h.Shards)...)
		case !h.Record.Holds():
			r.GarbageBytes += inventory.SizeOf(h.Shards)
		default:
			before := s.tally.Summary().DamagedShards
			record, err := s.findMissing(ctx, disks, h, inGroup)
			if record == nil {
				return err
			}
			strays := slices.DeleteFunc(h.Shards, func(shard store.ShardInfo) bool { return stripeio.Names(record, shard) })
			r.DamagedShards += s.tally.Summary().DamagedShards - before
			r.GarbageBytes += inventory.SizeOf(strays)
			r.Misplaced = r.Misplaced || len(strays) > 0 && s.isMisplaced(ctx, record, strays)
		}
		return nil
	})
	r.Unlisted = unlisted
	return r, err
}

// surveyReturned surveys each group again that has a disk which could not be listed then, and is up now. It returns errStale if that
// finds more damage, since the files have been judged without it.
func (s *sharedCheck) surveyReturned(ctx context.Context, results []*result) error {
	disks, err := s.archive.Stripes().Disks(ctx)
	if err != nil {
		return err
	}
	for _, d := range disks.All() {
		r := &results[s.groupOf(d.ID)].Disks
		if d.State != store.Up || !slices.Contains(r.Unlisted, d.ID) {
			continue
		}
		before := r.DamagedShards
		if *r, err = s.surveyDisks(ctx, s.groupOf(d.ID)); err != nil {
			return err
		} else if r.DamagedShards > before {
			return errStale
		}
	}
	return nil
}

// stillThere leaves out the shards that have gone since they were listed, as when gc has freed their stripe.
func (s *sharedCheck) stillThere(ctx context.Context, shards []store.ShardInfo) []store.ShardInfo {
	return slices.DeleteFunc(shards, func(shard store.ShardInfo) bool {
		_, err := s.archive.Stripes().Shards.Read(ctx, shard.Location, shard.Name, 0, make([]byte, 1))
		return errors.Is(err, store.ErrNotFound)
	})
}

// isMisplaced asks the disks whether the stripe can be read, since another group may have yet to record its defects.
func (s *sharedCheck) isMisplaced(ctx context.Context, record *catalog.Stripe, strays []store.ShardInfo) bool {
	io := s.archive.Stripes()
	margin, err := io.Probe(ctx, record)
	return err == nil && margin < 0 && slices.ContainsFunc(strays, func(stray store.ShardInfo) bool {
		index := int(stray.Name.Index)
		return index < len(record.Shards) && !io.Seen(ctx, record, index) && io.IsSoundCopy(ctx, record, stray)
	})
}

// reviewDisks adds up the counts of all groups, and finds out what is in the stripes that still have no record.
func (s *sharedCheck) reviewDisks(ctx context.Context, results []*result) error {
	unclaimed := stripeio.NewInventory()
	defer unclaimed.Close()
	for group, r := range results {
		found := r.Disks
		s.summary.DamagedShards += found.DamagedShards
		s.summary.UnlistedDisks += int64(len(found.Unlisted))
		s.summary.GarbageBytes += found.GarbageBytes
		s.badRows = s.badRows || found.Misplaced
		if err := s.gatherUnclaimed(ctx, group, found, unclaimed); err != nil {
			return err
		}
	}
	return s.checkLeftovers(ctx, func(yield func(stripeio.Holding, error) bool) {
		for shards, err := range unclaimed.Stripes() {
			var h stripeio.Holding
			if err == nil {
				h = stripeio.Holding{ID: stripe.ID(shards[0].Name.Stripe), Shards: shards}
				if _, err = s.archive.Catalog().Stripe(ctx, h.ID); err == nil {
					continue
				} else if errors.Is(err, catalog.ErrNoStripe) {
					err = nil
				}
			}
			if !yield(h, err) {
				return
			}
		}
	})
}

// gatherUnclaimed adds a group's shards that have no record to an inventory. If there were too many to name, it lists the disks again.
func (s *sharedCheck) gatherUnclaimed(ctx context.Context, group int, found diskResult, to *stripeio.Inventory) error {
	if !found.More {
		return to.Add(s.stillThere(ctx, found.Unclaimed)...)
	}
	_, err := s.eachHolding(ctx, group, func(_ stripeio.Disks, h stripeio.Holding) error {
		if h.Record != nil {
			return nil
		}
		return to.Add(h.Shards...)
	})
	return err
}
