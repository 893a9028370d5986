package fta

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/parallel"
	"nlda/internal/spill"
	"nlda/internal/store"
	"nlda/internal/stripeio"
	"nlda/stripe"
)

// free kills the stripes that nothing needs, and deletes the shards that no record wants.
func (c *collector) free(ctx context.Context) error {
	// By stripe: its fence when this process condemned it or, in a dry run, that it would.
	condemned := spill.NewMap(spillAt)
	defer condemned.Close()
	n, err := c.condemn(ctx, condemned)
	if err == nil && n > 0 && !c.DryRun {
		err = c.kill(ctx, condemned)
	}
	if err == nil {
		err = c.sweep(ctx, condemned)
	}
	if err != nil || c.DryRun {
		return err
	}
	return errors.Join(c.catalog.DropLeases(ctx, c.config.TrashTime.Duration), c.catalog.Tidy(ctx, func(list catalog.ID) (bool, error) {
		used, err := c.lists.Get(string(list[:]))
		return used != nil, err
	}))
}

func (c *collector) condemn(ctx context.Context, condemned *spill.Map) (n int, err error) {
	for record, err := range c.catalog.Stripes(ctx) {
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
		if running, err := c.running(ctx, record); err != nil {
			return n, err
		} else if running || c.DryRun && needed > 0 && repacked == nil {
			continue
		}
		// A stripe that was never live has nothing pointing at it, and its writer now cannot make it so.
		if record.Fence++; record.State == catalog.Writing {
			record.State = catalog.Dead
		} else {
			record.State = catalog.Condemned
		}
		if !c.DryRun {
			if err := c.catalog.SaveStripe(ctx, record); errors.Is(err, catalog.ErrChanged) {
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

// kill looks for whatever points at the condemned stripes, pardons those, and makes the rest dead.
func (c *collector) kill(ctx context.Context, condemned *spill.Map) error {
	pardoned, last := []byte{0}, stripe.ID{}
	err := c.catalog.References(ctx, func(id stripe.ID) error {
		if id == last {
			return nil
		}
		last = id
		if fence, err := condemned.Get(string(id[:])); fence == nil {
			return err
		}
		return condemned.Put(string(id[:]), pardoned)
	})
	if err != nil {
		return fmt.Errorf("no stripe is freed, since it is not certain what is live: %w", err)
	}
	for record, err := range c.catalog.Stripes(ctx) {
		if err != nil {
			return err
		} else if record.State != catalog.Condemned {
			continue
		}
		fence, err := condemned.Get(string(record.ID[:]))
		switch {
		case err != nil:
			return err
		case slices.Equal(fence, pardoned):
			record.State = catalog.Live
		case fence != nil && binary.BigEndian.Uint32(fence) == record.Fence:
			record.State = catalog.Dead
		default: // it has been rescued since, and condemned again by another, who has yet to make sure
			continue
		}
		if err := c.catalog.SaveStripe(ctx, record); err != nil && !errors.Is(err, catalog.ErrChanged) {
			return err
		}
	}
	return nil
}

func (c *collector) sweep(ctx context.Context, condemned *spill.Map) error {
	disks, err := c.stripes.Disks(ctx)
	if err != nil {
		return err
	}
	inventory, err := stripeio.TakeInventory(ctx, c.stripes.Shards, disks.All())
	if err != nil {
		return err
	}
	defer inventory.Close()
	if n := int64(len(inventory.Unlisted)); n > 0 {
		c.tally.warn("", fmt.Errorf("%s out of reach, and will be swept another time", plural(n, "disk is", "disks are")))
	}
	for h, err := range inventory.Join(ctx, c.catalog) {
		if err != nil {
			return err
		}
		doomed, err := condemned.Get(string(h.ID[:]))
		switch record := h.Record; {
		case err != nil:
		case record == nil && !c.Unclaimed:
			for _, shard := range h.Shards {
				c.summary.UnclaimedBytes += shard.Size
			}
		case record == nil:
			_, err = c.deleteShards(ctx, h.Shards)
		case record.State == catalog.Dead || c.DryRun && doomed != nil:
			err = c.bury(ctx, h, func(shard catalog.Shard) bool {
				holder := disks.Holder(shard)
				return holder.State == store.Down || inventory.Unlisted[holder.ID] != nil || inventory.Unlisted[shard.Disk] != nil
			})
		case record.Holds():
			err = c.deleteStrays(ctx, disks, h)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// bury deletes a dead stripe's shards and then, unless one may be left where it cannot be seen, its record.
func (c *collector) bury(ctx context.Context, h stripeio.Holding, hidden func(catalog.Shard) bool) error {
	all, err := c.deleteShards(ctx, h.Shards)
	done := all && !slices.ContainsFunc(h.Record.Shards, hidden)
	if len(h.Shards) > 0 || done {
		c.summary.FreedStripes++
	}
	if err != nil || !done || c.DryRun {
		return err
	}
	// The stripe may have died, at another's hand, after the disks were listed and more of its shards were written.
	for index, shard := range h.Record.Shards {
		if shard.Disk != "" && !slices.ContainsFunc(h.Shards, func(s store.ShardInfo) bool { return int(s.Name.Index) == index && stripeio.Names(h.Record, s) }) {
			at, name := h.Record.Address(index)
			_ = c.stripes.Shards.Delete(ctx, at, name) // most likely it was never there
		}
	}
	if err := c.catalog.AbandonStripe(ctx, h.Record); !errors.Is(err, catalog.ErrChanged) {
		return err
	}
	return nil
}

// deleteStrays deletes the copies of a live stripe's shards that its record does not name, unless one could yet be of use.
func (c *collector) deleteStrays(ctx context.Context, disks stripeio.Disks, h stripeio.Holding) error {
	strays := func(record *catalog.Stripe) []store.ShardInfo {
		return slices.DeleteFunc(slices.Clone(h.Shards), func(s store.ShardInfo) bool {
			index := int(s.Name.Index)
			return stripeio.Names(record, s) || index < len(record.Shards) && disks.Condition(record.Shards[index]) != stripeio.Sound
		})
	}
	record := h.Record
	if len(strays(record)) == 0 {
		return nil
	}
	if !c.DryRun {
		var err error
		// One may be a repair's, about to be entered. Raising the fence stops that.
		record, err = c.catalog.UpdateStripe(ctx, h.ID, func(s *catalog.Stripe) bool { s.Fence++; return true })
		if errors.Is(err, catalog.ErrNoStripe) {
			return nil
		} else if err != nil {
			return err
		}
	}
	_, err := c.deleteShards(ctx, strays(record))
	return err
}

// deleteShards reports whether all are gone. A disk that fails is warned of, and does not stop the rest.
func (c *collector) deleteShards(ctx context.Context, shards []store.ShardInfo) (all bool, err error) {
	errs := make([]error, len(shards))
	if !c.DryRun {
		parallel.For(len(shards), len(shards), func(i int) { errs[i] = c.stripes.Shards.Delete(ctx, shards[i].Location, shards[i].Name) })
	}
	all = true
	for i, shard := range shards {
		if errs[i] == nil {
			c.summary.FreedShards, c.summary.FreedBytes = c.summary.FreedShards+1, c.summary.FreedBytes+shard.Size
			c.tally.meter.bytes.Add(shard.Size)
		} else if all = false; ctx.Err() == nil {
			c.tally.warnOnce(fmt.Errorf("disk %s: a shard could not be deleted: %w", shard.Location.Disk, errs[i]))
		}
	}
	c.tally.meter.files.Add(1)
	return all, ctx.Err()
}
