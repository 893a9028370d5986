package fta

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
)

// unclaimed is what the shards of a stripe that the catalog has no record of turn out to be.
type unclaimed uint8

const (
	holdsFiles   unclaimed = iota
	mayHoldFiles           // a disk that is out of reach, or a key that is missing, keeps it from being read
	isGarbage
)

// examineUnclaimed reads the end of such a stripe. hidden says that some disk could not be listed.
func (a *Archive) examineUnclaimed(ctx context.Context, shards []store.ShardInfo, hidden bool) (unclaimed, error) {
	t, err := a.readTrailer(ctx, shards)
	switch {
	case ctx.Err() != nil:
		return mayHoldFiles, ctx.Err()
	case err == nil && !slices.ContainsFunc(t.records, func(r *catalog.Recovery) bool { return !r.Refused }):
		return isGarbage, nil
	case err == nil && t.whole():
		return holdsFiles, nil
	case errors.Is(err, cryptex.ErrUnknownKey) && a.catalog.Retired(t.record.Key):
		return isGarbage, nil
	case (err == nil || isUnreadable(err)) && !hidden:
		return isGarbage, nil
	}
	return mayHoldFiles, nil
}

// errUnknownFiles is the error for so many stripes that hold files.
func errUnknownFiles(stripes int64) error {
	return fmt.Errorf("%w: %s files that it does not know. %s", ErrOutdated, report.Plural(stripes, "stripe on the disks holds", "stripes on the disks hold"), revision.Cure)
}

// listDisks takes an inventory of the disks as they are now. The caller closes it.
func (a *Archive) listDisks(ctx context.Context) (stripeio.Disks, *stripeio.Inventory, error) {
	disks, err := a.stripes.Disks(ctx)
	if err != nil {
		return disks, nil, err
	}
	inventory, err := stripeio.TakeInventory(ctx, a.stripes.Shards, disks.All())
	return disks, inventory, err
}

// checkNoUnknownFiles makes sure that no stripe on the disks holds files that the catalog does not know.
func (a *Archive) checkNoUnknownFiles(ctx context.Context) error {
	_, inventory, err := a.listDisks(ctx)
	if err != nil {
		return err
	}
	defer inventory.Close()
	var unknown int64
	for h, err := range inventory.Join(ctx, a.catalog) {
		kind := isGarbage
		if err == nil && h.Record == nil {
			kind, err = a.examineUnclaimed(ctx, h.Shards, false)
		}
		if err != nil {
			return err
		} else if kind == holdsFiles {
			unknown++
		}
	}
	if unknown > 0 {
		return errUnknownFiles(unknown)
	}
	return nil
}
