package inventory

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
)

// Unclaimed classifies the shards of a stripe that has no stripe record.
type Unclaimed uint8

// These are the results of ExamineUnclaimed.
const (
	HoldsFiles   Unclaimed = iota
	MayHoldFiles           // a disk that is out of reach, or a key that is missing, keeps it from being read
	IsGarbage
)

// ExamineUnclaimed reads the trailer of a stripe that has no stripe record, to find out whether it holds files. hidden says that
// some disk could not be listed, so that the stripe may have more shards than those given.
func ExamineUnclaimed(ctx context.Context, a Stores, shards []store.ShardInfo, hidden bool) (Unclaimed, error) {
	t, err := ReadTrailer(ctx, a, shards)
	switch {
	case ctx.Err() != nil:
		return MayHoldFiles, ctx.Err()
	case err == nil && !slices.ContainsFunc(t.Records, func(r *catalog.Recovery) bool { return !r.Refused }):
		return IsGarbage, nil
	case err == nil && t.Whole():
		return HoldsFiles, nil
	case errors.Is(err, cryptex.ErrUnknownKey) && a.Catalog().Retired(t.Record.Key):
		return IsGarbage, nil
	case (err == nil || IsUnreadable(err)) && !hidden:
		return IsGarbage, nil
	}
	return MayHoldFiles, nil
}

// UnknownFilesError returns the revision.ErrOutdated for a number of stripes that hold files which the catalog does not know.
func UnknownFilesError(stripes int64) error {
	return fmt.Errorf("%w: %s files that it does not know. %s",
		revision.ErrOutdated, report.Plural(stripes, "stripe on the disks holds", "stripes on the disks hold"), revision.Cure)
}

// Take takes an inventory of the disks as they are now. The caller closes it.
func Take(ctx context.Context, stripes *stripeio.IO) (stripeio.Disks, *stripeio.Inventory, error) {
	disks, err := stripes.Disks(ctx)
	if err != nil {
		return disks, nil, err
	}
	inventory, err := stripeio.TakeInventory(ctx, stripes.Shards, disks.All())
	return disks, inventory, err
}

// CheckNoUnknownFiles makes sure that no stripe on the disks holds files that the catalog does not know.
func CheckNoUnknownFiles(ctx context.Context, a Stores) error {
	_, inventory, err := Take(ctx, a.Stripes())
	if err != nil {
		return err
	}
	defer inventory.Close()
	var unknown int64
	for h, err := range inventory.Join(ctx, a.Catalog()) {
		kind := IsGarbage
		if err == nil && h.Record == nil {
			kind, err = ExamineUnclaimed(ctx, a, h.Shards, false)
		}
		if err != nil {
			return err
		} else if kind == HoldsFiles {
			unknown++
		}
	}
	if unknown > 0 {
		return UnknownFilesError(unknown)
	}
	return nil
}

// SoundStripes is Catalog.Stripes without the records that are damaged.
func SoundStripes(ctx context.Context, c *catalog.Catalog) iter.Seq2[*catalog.Stripe, error] {
	return func(yield func(*catalog.Stripe, error) bool) {
		for record, err := range c.Stripes(ctx) {
			if !catalog.IsBadStripe(err) && !yield(record, err) {
				return
			}
		}
	}
}

// SizeOf returns the bytes that some shards take.
func SizeOf(shards []store.ShardInfo) (bytes int64) {
	for _, shard := range shards {
		bytes += shard.Size
	}
	return bytes
}
