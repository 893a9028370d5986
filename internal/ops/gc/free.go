package gc

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// free marks the stripes that nothing needs as dead, and deletes the shards that no stripe record needs.
func (c *collector) free(ctx context.Context) error {
	// condemned maps each stripe that this process has condemned, or would condemn in a dry run, to its fence at that moment.
	condemned := spill.NewMap(spill.Budget)
	defer condemned.Close()
	cat := c.archive.Catalog()
	n, err := c.condemn(ctx, inventory.SoundStripes(ctx, cat), condemned)
	if err == nil && n > 0 && !c.DryRun {
		err = c.confirmCondemned(ctx, inventory.SoundStripes(ctx, cat), condemned, func(keep func(stripe.ID) error) error { return cat.References(ctx, keep) })
	}
	// The revision is raised before any shard is deleted, so that a copy of the catalog that still needs the shard is known to be
	// outdated.
	if err == nil && !c.DryRun {
		err = c.archive.Acknowledge(ctx, revision.All, nil)
	}
	if err == nil {
		err = c.deleteGarbage(ctx, condemned)
	}
	if err != nil || c.DryRun {
		return err
	}
	return c.archive.Catalog().Tidy(ctx, func(list catalog.ID) (bool, error) {
		used, err := c.lists.Get(string(list[:]))
		return used != nil, err
	})
}

// freeLastSnapshot frees the snapshot of an empty archive, so that the archive takes no space. That snapshot is needed only while
// other stripes exist, to tell a rebuild that their files are gone. It reports whether the archive is empty.
func (c *collector) freeLastSnapshot(ctx context.Context) (empty bool, err error) {
	if c.deleteFailed {
		return false, nil
	}
	for _, err := range c.archive.Catalog().Contents(ctx, catalog.RootID) {
		return false, err
	}
	last := newCollector(c.archive, Options{})
	defer last.close()
	var drops []*catalog.Edit
	cat := c.archive.Catalog()
	err = tree.WalkPlaces(ctx, tree.Concat(cat.Entries, cat.Trash), tree.SystemPlace(), func(p tree.Place) error {
		drops = append(drops, &catalog.Edit{Item: p.Item, To: catalog.Destroy})
		return last.countNeeded(ctx, p, 1)
	})
	if err != nil {
		return false, err
	}
	for record, err := range c.archive.Catalog().Stripes(ctx) {
		if err != nil {
			return false, unlessBadStripe(err)
		} else if c.mayStillBeWritten(record) && !c.mayBeHidden(record) { // no shard of it is left
			continue
		} else if needed, err := last.needed.get(record.ID); needed == 0 {
			return false, err
		}
	}
	if len(drops) == 0 {
		return true, nil
	} else if err := c.archive.Catalog().Edit(ctx, drops...); err != nil {
		return false, err
	}
	rest := newCollector(c.archive, Options{})
	defer rest.close()
	rest.cutoff, rest.wall = c.cutoff, c.wall
	if err := rest.listDisks(ctx); err != nil {
		return false, err
	}
	return true, rest.free(ctx)
}

func unlessBadStripe(err error) error {
	if catalog.IsBadStripe(err) {
		return nil
	}
	return err
}

// condemn marks those of some stripes that nothing seems to need, and adds them to condemned. It returns how many have to be confirmed.
func (c *collector) condemn(ctx context.Context, records iter.Seq2[*catalog.Stripe, error], condemned *spill.Map) (n int, err error) {
	for record, err := range records {
		if err != nil {
			return n, err
		}
		needed, err := c.needed.get(record.ID)
		repacked, repackErr := c.repacks.Get(string(record.ID[:]))
		if err = errors.Join(err, repackErr); err != nil {
			return n, err
		} else if record.State == catalog.Dead || needed > 0 && repacked == nil && record.State == catalog.Live {
			continue
		}
		if running, err := c.writerIsRunning(ctx, record.Writer); err != nil {
			return n, err
		} else if running || c.DryRun && needed > 0 && repacked == nil {
			continue
		}
		// A stripe that was never live can die at once: nothing points at it, and the raised fence keeps its writer from making it
		// live.
		record.Fence++
		if record.State == catalog.Writing {
			c.markDead(record)
		} else {
			record.State = catalog.Condemned
		}
		if !c.DryRun {
			if err := c.archive.Catalog().SaveStripe(ctx, record); errors.Is(err, catalog.ErrChanged) {
				continue
			} else if err != nil {
				return n, err
			}
		}
		if record.State == catalog.Condemned {
			n++
		}
		if err := condemned.Put(string(record.ID[:]), binary.BigEndian.AppendUint32(nil, record.Fence)); err != nil {
			return n, err
		}
	}
	return n, nil
}

// confirmCondemned has search call keep for each condemned stripe that something may point at. Of records, which it reads
// afterwards, it makes those live again, and the other condemned ones dead.
func (c *collector) confirmCondemned(ctx context.Context, records iter.Seq2[*catalog.Stripe, error], condemned *spill.Map,
	search func(keep func(stripe.ID) error) error,
) error {
	referenced, last := []byte{0}, stripe.ID{}
	checkNoMend, err := c.archive.Catalog().WatchRepairs(ctx)
	if err != nil {
		return fmt.Errorf("no stripe is freed: %w", err)
	}
	err = search(func(id stripe.ID) error {
		if id == last {
			return nil
		}
		last = id
		if fence, err := condemned.Get(string(id[:])); fence == nil {
			return err
		}
		return condemned.Put(string(id[:]), referenced)
	})
	if err == nil {
		err = checkNoMend(ctx)
	}
	if err != nil {
		return fmt.Errorf("no stripe is freed, since it is not certain what is live: %w", err)
	}
	for record, err := range records {
		if err != nil {
			return err
		} else if record.State != catalog.Condemned {
			continue
		}
		fence, err := condemned.Get(string(record.ID[:]))
		switch {
		case err != nil:
			return err
		case slices.Equal(fence, referenced):
			record.State = catalog.Live
		case fence != nil && binary.BigEndian.Uint32(fence) == record.Fence:
			c.markDead(record)
		default:
			// Another collector has condemned the stripe, perhaps after a rescue from this one, and has yet to confirm it.
			continue
		}
		if err := c.archive.Catalog().SaveStripe(ctx, record); err != nil && !errors.Is(err, catalog.ErrChanged) {
			return err
		}
	}
	return nil
}

// markDead makes a condemned or unfinished stripe dead. If a write to it may still reach a disk, it leaves the record such that
// mayStillBeWritten is true for a trash time from now. That is so if the stripe is unfinished, if a write has failed and its shard has
// gone elsewhere, or if a repair has raised the fence. Condemning the stripe has raised that only once.
func (c *collector) markDead(record *catalog.Stripe) {
	if record.State == catalog.Writing || wasRewritten(record) || record.Fence > 1 {
		record.Writer, record.Created = cmp.Or(record.Writer, catalog.SystemID), max(record.Created, c.wall.Unix())
	} else {
		record.Writer = catalog.ID{}
	}
	record.State = catalog.Dead
}

// wasRewritten reports whether a shard of a stripe has been replaced or left out, so that the record does not say where its earlier
// copies are.
func wasRewritten(record *catalog.Stripe) bool {
	return slices.ContainsFunc(record.Shards, func(shard catalog.Shard) bool { return shard.Copy != 0 || shard.Disk == "" })
}

func (c *collector) warnOfUnlisted() {
	n := int64(0)
	for id := range c.unlisted {
		if c.disks.Marks()[id] != catalog.Lost {
			n++
		}
	}
	if n > 0 {
		c.tally.Warn("", fmt.Errorf("%s out of reach, and will be swept another time", report.Plural(n, "disk is", "disks are")))
	}
}

func (c *collector) deleteGarbage(ctx context.Context, condemned *spill.Map) error {
	c.warnOfUnlisted()
	for h, err := range c.inventory.Join(ctx, c.archive.Catalog()) {
		if catalog.IsBadStripe(err) {
			continue
		} else if err != nil {
			return err
		}
		fence, err := condemned.Get(string(h.ID[:]))
		switch record := h.Record; {
		case err != nil:
		case record == nil:
			err = c.deleteUnclaimed(ctx, h)
		case record.State == catalog.Dead || c.DryRun && fence != nil:
			// The time of its death may be from a clock that is far behind, so it does not show that the listing has all of the copies.
			var listed []byte
			if listed, err = c.deadWhenListed.Get(string(h.ID[:])); err == nil {
				_, err = c.deleteDead(ctx, h, listed != nil || !mayHaveUnnamedCopies(record))
			}
		case record.Holds():
			err = c.deleteStrays(ctx, h)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *collector) deleteUnclaimed(ctx context.Context, h stripeio.Holding) error {
	garbage, err := c.garbage.Get(string(h.ID[:]))
	if garbage != nil && c.Unclaimed {
		_, err = c.deleteShards(ctx, h.Shards)
	} else if garbage != nil {
		c.summary.UnclaimedBytes += inventory.SizeOf(h.Shards)
	}
	return err
}

// mayBeHidden reports whether shards of a stripe may remain on disks that were not listed. Its dead record is then kept, so that gc
// and a rebuild can recognize those shards as garbage if the disks come back.
func (c *collector) mayBeHidden(record *catalog.Stripe) bool {
	unlisted, lost := c.unlisted, c.disks.AnyMarkedLost()
	return slices.ContainsFunc(record.Shards, func(shard catalog.Shard) bool {
		holder := c.disks.Holder(shard)
		// If a shard has been replaced, or a rebuild did not find it, the record does not say which disks have its earlier copies.
		if (shard.Copy != 0 || shard.Disk == "") && (lost || len(unlisted) > 0) {
			return true
		}
		return holder.State == store.Down || holder.State == store.Lost && lost || unlisted[holder.ID] != nil || unlisted[shard.Disk] != nil
	})
}

// mayStillBeWritten reports whether a stripe has died so recently that a put or a repair may still wake up and
// write shards. Its dead record is then kept, since those shards would otherwise look like files that the catalog lacks.
func (c *collector) mayStillBeWritten(record *catalog.Stripe) bool {
	return mayHaveUnnamedCopies(record) && time.Unix(record.Created, 0).After(c.cutoff)
}

// mayHaveUnnamedCopies reports whether a stripe is dead, and markDead has found that shards may exist which its record does not name.
func mayHaveUnnamedCopies(record *catalog.Stripe) bool {
	return record.State == catalog.Dead && record.Writer != catalog.ID{}
}

// countFreed counts a stripe as freed, once.
func (c *collector) countFreed(id stripe.ID) error {
	if counted, err := c.freed.Get(string(id[:])); counted != nil || err != nil {
		return err
	}
	c.summary.FreedStripes++
	return c.freed.Put(string(id[:]), []byte{1})
}

// deleteDead deletes a dead stripe's shards. complete says that it has no others on the disks that were listed, except for those
// that its record names. It then deletes the record, unless a shard may remain or may still be written, and reports whether it has.
func (c *collector) deleteDead(ctx context.Context, h stripeio.Holding, complete bool) (gone bool, err error) {
	all, err := c.deleteShards(ctx, h.Shards)
	done := all && !c.mayBeHidden(h.Record) && !c.mayStillBeWritten(h.Record) && complete
	if len(h.Shards) > 0 || done {
		err = errors.Join(err, c.countFreed(h.ID))
	}
	if err != nil || !done || c.DryRun {
		return false, err
	}
	if len(h.Shards) == 0 { // otherwise deleteShards has just asked
		if err := c.archive.CheckCurrent(ctx, revision.Few); err != nil {
			return false, err
		}
	}
	// After the disks were listed, the writer may have written more shards, and another process may then have marked the stripe
	// dead. So the shards that the record names and the listing lacks are deleted too.
	for index, shard := range h.Record.Shards {
		isThisShard := func(s store.ShardInfo) bool { return int(s.Name.Index) == index && stripeio.Names(h.Record, s) }
		if shard.Disk != "" && !slices.ContainsFunc(h.Shards, isThisShard) {
			at, name := h.Record.Address(index)
			if c.archive.Stripes().Shards.Delete(ctx, at, name) != nil && c.disks.Holder(shard).State != store.Lost {
				c.deleteFailed = true
				return false, ctx.Err() // the record stays, for the next gc to try again
			}
		}
	}
	if err := c.archive.Catalog().AbandonStripe(ctx, h.Record); !errors.Is(err, catalog.ErrChanged) {
		return err == nil, err
	}
	return false, nil
}

// deleteStrays deletes the copies of a live stripe's shards that its record does not name. It deletes such a copy only after it has
// seen that the copy which the record names is sound.
func (c *collector) deleteStrays(ctx context.Context, h stripeio.Holding) error {
	strays := func(record *catalog.Stripe) []store.ShardInfo {
		return slices.DeleteFunc(slices.Clone(h.Shards), func(s store.ShardInfo) bool {
			index := int(s.Name.Index)
			unsound := index < len(record.Shards) && c.disks.Condition(record.Shards[index]) != stripeio.Sound
			c.straysLeft = c.straysLeft || unsound && !stripeio.Names(record, s)
			return stripeio.Names(record, s) || unsound
		})
	}
	record := h.Record
	if len(strays(record)) == 0 {
		return nil
	}
	if !c.DryRun {
		var err error
		// A stray may be a new copy that a repair is about to enter in the record. Raising the fence makes that repair fail.
		record, err = c.archive.Catalog().UpdateStripe(ctx, h.ID, func(s *catalog.Stripe) bool { s.Fence++; return true })
		if errors.Is(err, catalog.ErrNoStripe) {
			return nil
		} else if err != nil {
			return err
		}
	}
	_, err := c.deleteShards(ctx, slices.DeleteFunc(strays(record), func(s store.ShardInfo) bool {
		if index := int(s.Name.Index); index >= len(record.Shards) || c.archive.Stripes().Seen(ctx, record, index) {
			return false
		}
		c.straysLeft = true
		c.tally.WarnOnce(errors.New("some shards are not where the catalog has them, so their other copies stay: " +
			"`fta admin check --repair` puts those in their place"))
		return true
	}))
	return err
}

// deleteShards deletes shards, and reports whether all of them are gone. A disk that fails causes a warning, and does not stop the
// deletions on other disks.
func (c *collector) deleteShards(ctx context.Context, shards []store.ShardInfo) (all bool, err error) {
	errs := make([]error, len(shards))
	if !c.DryRun && len(shards) > 0 {
		// A rebuild that begins meanwhile may choose this copy of data that has been repacked, so the answer must be fresh.
		if err := c.archive.CheckCurrent(ctx, revision.Few); err != nil {
			return false, err
		}
		parallel.For(len(shards), len(shards), func(i int) {
			errs[i] = c.archive.Stripes().Shards.Delete(ctx, shards[i].Location, shards[i].Name)
		})
	}
	all = true
	for i, shard := range shards {
		if errs[i] == nil {
			c.summary.FreedShards, c.summary.FreedBytes = c.summary.FreedShards+1, c.summary.FreedBytes+shard.Size
			c.tally.Meter().AddBytes(shard.Size)
			continue
		}
		all, c.deleteFailed, c.failedDisks[shard.Location.Disk] = false, true, true
		if ctx.Err() == nil {
			c.tally.WarnOnce(fmt.Errorf("disk %s: a shard could not be deleted: %w", shard.Location.Disk, errs[i]))
		}
	}
	c.tally.Meter().AddFiles(1)
	return all, ctx.Err()
}
