// Package check compares the catalog with itself and with the listings of the disks.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what a check needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	inventory.Stores
	Census() *census.Census
	CheckCurrent(context.Context, revision.Reach) error
}

// Summary counts what Archive.Check found.
type Summary struct {
	Files, Dirs, Stripes int64 // Files and Dirs include the trash
	// Problems are the files and directories that cannot be recalled whole, and the records that are damaged.
	Problems int64
	// DamagedShards counts the shards that are missing or cut short. UnlistedDisks counts the disks that could not be listed.
	DamagedShards, UnlistedDisks int64
	// GarbageBytes is what Archive.Collect would free without emptying the trash or repacking. UnclaimedBytes is as in
	// CollectSummary.
	GarbageBytes, UnclaimedBytes int64
}

type checker struct {
	archive Archive
	tally   *report.Tally
	summary Summary
	// outdated, if set, says why the catalog lacks acknowledged changes. badRows says that some of its rows are damaged.
	outdated error
	badRows  bool
	// unsettled says that a mend has not ended.
	unsettled bool
	// unreadable has the number of defects of each stripe that cannot be read. wanted has the stripes that entries point at, and
	// dirs has the directories that the walk has visited.
	unreadable, wanted, dirs *spill.Map
	last                     *catalog.Stripe
}

// Run compares the catalog with itself and with the listings of the disks. Unlike a scrub, it reads no file data. The only change
// that it makes is to record missing shards as defects.
func Run(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	c := &checker{
		archive: a, tally: report.NewTally(watch),
		unreadable: spill.NewMap(spill.Budget), wanted: spill.NewMap(spill.Budget), dirs: spill.NewMap(spill.Budget),
	}
	defer c.unreadable.Close()
	defer c.wanted.Close()
	defer c.dirs.Close()
	err := c.run(ctx)
	c.tally.NoteSuccess()
	s, err := c.tally.Result(ctx, err)
	c.summary.Problems, c.summary.DamagedShards = s.Failed, s.DamagedShards
	if c.outdated != nil {
		err = fault.Mark(fault.Lost, c.outdated)
	} else if c.badRows && errors.Is(err, fault.Lost) {
		err = report.WithMendHint(fault.Errorf(fault.Lost, "rows of the catalog are damaged or missing, with %s in all",
			report.Plural(s.Failed, "problem", "problems")))
	}
	return c.summary, err
}

func (c *checker) run(ctx context.Context) error {
	// Stop if the catalog is outdated, since shards that have been moved since would be mistaken for lost.
	if err := c.archive.CheckCurrent(ctx, revision.All); errors.Is(err, revision.ErrOutdated) {
		c.noteOutdated(err)
		return nil
	} else if err != nil {
		return err
	}
	disks, listing, err := inventory.Take(ctx, c.archive.Stripes())
	if err != nil {
		return err
	}
	defer listing.Close()
	c.summary.UnlistedDisks = int64(len(listing.Unlisted))
	for h, err := range listing.Join(ctx, c.archive.Catalog()) {
		if err == nil && h.Record != nil && h.Record.Holds() {
			err = c.checkShards(ctx, disks, h)
		}
		c.badRows = c.badRows || catalog.IsBadStripe(err)
		if err = c.failIfDamage("", err); err != nil {
			return err
		}
	}
	for _, top := range []tree.Place{tree.RootPlace(), tree.SystemPlace()} {
		if err := c.checkDir(ctx, top); err != nil {
			return err
		}
	}
	if err := c.checkOtherRows(ctx); err != nil {
		return err
	}
	if err := c.checkIndex(ctx); err != nil {
		return err
	}
	return c.checkLeftovers(ctx, listing)
}

// checkIndex compares the index with the other rows, unless those are damaged. A mend then makes it again anyway.
func (c *checker) checkIndex(ctx context.Context) error {
	cat := c.archive.Catalog()
	if c.badRows || !cat.Indexed() {
		return nil
	}
	err := cat.CheckIndex(ctx, c.archive.Census())
	if c.badRows = errors.Is(err, fault.Lost); err != nil {
		return c.failIfDamage("", err)
	}
	state, err := cat.Index().State(ctx)
	if err == nil && !state.Ready {
		c.tally.Warn("", errors.New("the catalog's index is not ready, so everyday commands are slow: `fta admin upgrade` makes it"))
	}
	return err
}

func (c *checker) noteOutdated(err error) {
	c.outdated = err
	c.tally.Add(report.Summary{Failed: 1})
}

// checkOtherRows checks the rows that the walk of the tree does not reach.
func (c *checker) checkOtherRows(ctx context.Context) error {
	unsettled := c.archive.Catalog().CheckSettled(ctx)
	c.unsettled = report.IsDamage(unsettled)
	c.badRows = c.badRows || c.unsettled
	if err := c.failIfDamage("", unsettled); err != nil {
		return err
	}
	return c.archive.Catalog().BadRows(ctx, func(in catalog.Row) bool {
		_, isStripe := in.Stripe()
		dir, _ := in.Dir()
		seen, _ := c.dirs.Get(string(dir[:])) // after an error the directory is merely checked twice
		return isStripe || in.IsPiece() || seen != nil
	}, func(row catalog.BadRow) error {
		c.badRows = true
		return c.failIfDamage("", fmt.Errorf("%s: %w", row, row.Err))
	})
}

// checkLeftovers looks at the shards that nothing points at.
func (c *checker) checkLeftovers(ctx context.Context, listing *stripeio.Inventory) error {
	var unknown int64
	for h, err := range listing.Join(ctx, c.archive.Catalog()) {
		if report.IsDamage(err) { // which has been reported
			continue
		} else if err != nil {
			return err
		}
		wanted, err := c.wanted.Get(string(h.ID[:]))
		kind := inventory.MayHoldFiles
		if err == nil && h.Record == nil && wanted == nil {
			kind, err = inventory.ExamineUnclaimed(ctx, c.archive, h.Shards, len(listing.Unlisted) > 0)
		}
		switch {
		case err != nil:
			return err
		case kind == inventory.HoldsFiles:
			unknown++
		case kind == inventory.IsGarbage:
			c.summary.UnclaimedBytes += inventory.SizeOf(h.Shards)
		case h.Record != nil:
			c.summary.GarbageBytes += inventory.SizeOf(slices.DeleteFunc(h.Shards, func(shard store.ShardInfo) bool {
				return wanted != nil && stripeio.Names(h.Record, shard)
			}))
		}
	}
	if unknown > 0 && !c.unsettled { // or else the mend has set their records aside, and makes new ones when it is run again
		c.noteOutdated(inventory.UnknownFilesError(unknown))
	}
	return nil
}

// failIfDamage records err as a failure if it is due to damaged data, and then returns nil. It returns any other error.
func (c *checker) failIfDamage(path string, err error) error {
	if report.IsDamage(err) {
		c.tally.Fail(path, err)
		return nil
	}
	return err
}

func (c *checker) checkShards(ctx context.Context, disks stripeio.Disks, h stripeio.Holding) error {
	c.summary.Stripes++
	c.tally.Meter().AddFiles(1)
	record, present := h.Record, stripe.ShardSet{}
	for _, shard := range h.Shards {
		if stripeio.Names(record, shard) && shard.Size >= int64(record.Layout().ShardSize()) {
			present.Add(int(shard.Name.Index))
		}
	}
	// The listing was taken before the record was read, so a shard that it lacks may have been written since. Inspect makes sure.
	for index, shard := range record.Shards {
		if !present.Has(index) && disks.Holder(shard).State == store.Up {
			found, err := c.archive.Stripes().Inspect(ctx, record)
			if errors.Is(err, catalog.ErrNoStripe) || err == nil && !found.Record.Holds() {
				return nil
			} else if err != nil {
				return err
			}
			record = found.Record
			c.tally.NoteProblems(record.ID, found.Problems)
			break
		}
	}
	health := disks.Health(record)
	if health.Margin >= 0 {
		return nil
	}
	// A catalog that was restored during a drain names the copies that the drain has deleted. A mend enters the new ones.
	c.badRows = c.badRows || slices.ContainsFunc(h.Shards, func(other store.ShardInfo) bool {
		index := int(other.Name.Index)
		return index < len(record.Shards) && record.Shards[index].Defective && !present.Has(index) && !stripeio.Names(record, other) &&
			c.archive.Stripes().IsSoundCopy(ctx, record, other)
	})
	return c.unreadable.Put(string(record.ID[:]), []byte{byte(min(health.Defects, 255))})
}

func (c *checker) checkDir(ctx context.Context, dir tree.Place) error {
	id := dir.Entry.Dir
	if seen, err := c.dirs.Get(string(id[:])); err != nil {
		return err
	} else if seen != nil {
		c.tally.Warn(dir.Path, errors.New("this directory was also met under another path: unless it has just been moved, the catalog is damaged"))
		return nil
	}
	wrong := c.archive.Catalog().CheckDirectory(ctx, id)
	c.badRows = c.badRows || wrong != nil
	if err := errors.Join(c.dirs.Put(string(id[:]), []byte{1}), c.failIfDamage(dir.Path, wrong)); err != nil {
		return err
	}
	for e, err := range c.archive.Catalog().Contents(ctx, id) {
		if err != nil && report.IsDamage(err) || err == nil && e.Purging { // CheckDirectory has reported the damage
			continue
		} else if err != nil {
			return err
		}
		p := dir.Below(e)
		if err := c.checkEntry(ctx, p); errors.Is(err, fault.Unavailable) {
			c.tally.Fail(p.Path, err)
		} else if err = c.failIfDamage(p.Path, err); err != nil {
			return err
		}
		if !e.IsDir() {
			if id != catalog.SystemID {
				c.summary.Files++
			}
			continue
		}
		c.summary.Dirs++
		if err := c.checkDir(ctx, p); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) checkEntry(ctx context.Context, p tree.Place) error {
	err := c.checkStripe(ctx, &catalog.Piece{Stripe: p.Entry.Origin})
	for piece, readErr := range c.archive.Catalog().Pieces(ctx, p.Entry, 0) {
		if readErr == nil {
			readErr = c.checkStripe(ctx, piece)
		} else {
			c.badRows = true
		}
		if err == nil {
			err = readErr
		}
	}
	if !errors.Is(err, fault.Lost) {
		return err
	}
	// The entry may have been destroyed or repacked by gc since it was read. The loss counts only if the entry is still the same.
	for now, readErr := range c.archive.Catalog().Named(ctx, p.Dir, p.Entry.Name) {
		if readErr != nil || now.Is(p.Entry) && now.Origin == p.Entry.Origin {
			if p.TrashedAt != 0 {
				return fmt.Errorf("in the trash: %w", err)
			}
			return err
		}
	}
	return nil
}

func (c *checker) checkStripe(ctx context.Context, piece *catalog.Piece) (err error) {
	id := piece.Stripe
	if c.last == nil || c.last.ID != id {
		if err := c.wanted.Put(string(id[:]), []byte{1}); err != nil {
			return err
		}
		if c.last, err = c.archive.Catalog().Stripe(ctx, id); err != nil {
			c.badRows = c.badRows || id != inventory.MissingStripe
			return err
		}
	}
	defects, err := c.unreadable.Get(string(id[:]))
	switch l := c.last.Layout(); {
	case err != nil:
		return err
	case !c.last.Holds():
		return fault.Errorf(fault.Lost, "it points at stripe %s, which is not live", id)
	case !slices.Contains(c.archive.Stripes().Ring.Keys(), c.last.Key):
		return fault.Errorf(fault.Denied, "stripe %s needs key %s, which the keyring lacks", id, c.last.Key)
	case piece.Length() > c.last.Data-piece.At:
		return fault.Errorf(fault.Lost, "a piece of it lies outside the data of stripe %s", id)
	case defects == nil || piece.Length() == 0:
		return nil
	case int(defects[0]) > l.ParityShards:
		return fault.Errorf(fault.Lost, "stripe %s has %d defects, and can spare %d shards", id, defects[0], l.ParityShards)
	}
	return fault.Errorf(fault.Unavailable, "too many shards of stripe %s are on disks that are down", id)
}
