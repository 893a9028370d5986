package gc

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"nlda/internal/catalog/index"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// runFull runs a collection that reads every row of the catalog and lists every disk, and so needs no index.
func (c *collector) runFull(ctx context.Context) error { return c.runStages(ctx, c.fullStages()) }

func (c *collector) fullStages() stages {
	return stages{
		prepare: c.prepare, free: c.free,
		repack: func(ctx context.Context) (skipped, err error) { return c.walkAndRepack(ctx), nil },
	}
}

// runFirst runs a full collection, and queues what that has left undone. The queues of a new index know only of later changes.
func (c *collector) runFirst(ctx context.Context) error {
	if err := c.runFull(ctx); err != nil {
		return err
	}
	x, left := c.archive.Catalog().Index(), newStripeSet()
	defer left.sorter.Close()
	for record, err := range c.archive.Catalog().Stripes(ctx) {
		var needed int64
		if err == nil {
			needed, err = c.needed.get(record.ID)
		}
		if bad, is := errors.AsType[*catalog.BadStripe](err); is {
			err = left.add(bad.ID)
		} else if err == nil && (record.State != catalog.Live || needed == 0 || c.mostlyDead(record, needed) || c.isTiny(record, needed)) {
			err = left.add(record.ID)
		}
		if err != nil {
			return err
		}
	}
	if err := left.inChunks(func(ids []stripe.ID) error { return x.AddStripes(ctx, index.Suspects, ids, 0) }); err != nil {
		return err
	}
	return x.Add(ctx, map[index.Queue]*index.Work{index.Untidy: {}}) // in case a disk was away
}

// prepare finds out what the collection has to do. It destroys and frees nothing.
func (c *collector) prepare(ctx context.Context) error {
	if _, err := c.archive.Catalog().FinishMove(ctx); err != nil {
		return err
	}
	if err := c.survey(ctx, c.archive.Catalog().Contents); err != nil {
		return err
	}
	// This check comes after the survey, so that it also sees rows that a mend set aside before the survey reached them.
	if err := c.archive.Catalog().CheckSettled(ctx); err != nil {
		return err
	}
	if err := c.listDisks(ctx); err != nil {
		return err
	}
	return c.surveyStripes(ctx)
}

func (c *collector) listDisks(ctx context.Context) (err error) {
	if c.disks, c.inventory, err = inventory.Take(ctx, c.archive.Stripes()); err == nil {
		c.unlisted = c.inventory.Unlisted
	}
	return err
}

// countNeeded adds the bytes that an entry needs in each stripe to c.needed, and notes that its piece list is in use. record is the
// size of its recovery record.
func (c *collector) countNeeded(ctx context.Context, p tree.Place, record int) error {
	err := c.needed.add(p.Entry.Origin, record)
	if list := p.Entry.List; err == nil && p.Entry.Pieces > 0 {
		err = c.lists.Put(string(list[:]), []byte{1})
	}
	for piece, readErr := range c.archive.Catalog().Pieces(ctx, p.Entry, 0) {
		if readErr != nil && err == nil && c.archive.Catalog().HasLeft(ctx, p.Item, readErr) {
			return nil
		} else if err = errors.Join(err, readErr); err != nil {
			return fmt.Errorf("%s: %w", p.Path, err)
		}
		err = errors.Join(c.needed.add(piece.Stripe, 1+piece.Length()+len(piece.Extents)*catalog.ExtentBound), c.data.add(piece.Stripe, piece.Length()))
	}
	return err
}

// surveyStripes chooses the stripes to repack, and finds out what is in those that the catalog has no record of.
func (c *collector) surveyStripes(ctx context.Context) error {
	var unknown, tinyCount int64
	tiny := newStripeSet()
	defer tiny.sorter.Close()
	for h, err := range c.inventory.Join(ctx, c.archive.Catalog()) {
		if catalog.IsBadStripe(err) {
			c.tally.WarnOnce(fmt.Errorf("a stripe is left alone: %w", err))
			continue
		} else if err != nil {
			return err
		}
		needed, neededErr := c.needed.get(h.ID)
		data, dataErr := c.data.get(h.ID)
		err = errors.Join(neededErr, dataErr)
		switch {
		case err != nil:
		case h.Record == nil && needed > 0:
			c.tally.WarnOnce(report.WithMendHint(fmt.Errorf("a stripe is left alone: stripe %s has lost its record", h.ID)))
		case h.Record == nil:
			var kind inventory.Unclaimed
			kind, err = inventory.ExamineUnclaimed(ctx, c.archive, h.Shards, len(c.inventory.Unlisted) > 0)
			if err == nil && kind == inventory.IsGarbage {
				err = c.garbage.Put(string(h.ID[:]), []byte{1})
			} else if kind == inventory.HoldsFiles {
				unknown++
			}
		case mayHaveUnnamedCopies(h.Record):
			err = c.deadWhenListed.Put(string(h.ID[:]), []byte{1})
		case h.Record.Holds() && needed > 0:
			wanted := c.wantsRepack(h.Record, needed) || data == 0 && c.isBeyondRepair(h.Record)
			running := true
			if wanted || c.isTiny(h.Record, needed) && !c.resealing {
				running, err = c.writerIsRunning(ctx, h.Record.Writer)
			}
			if err == nil && !running && wanted {
				err = c.chooseStripe(h.ID)
			} else if err == nil && !running {
				tinyCount, err = tinyCount+1, tiny.add(h.ID)
			}
		}
		if err != nil {
			return err
		}
	}
	if unknown > 0 {
		c.summary.Repacked = 0
		return inventory.UnknownFilesError(unknown)
	} else if tinyCount < tinyToMerge {
		return nil
	}
	return tiny.inChunks(func(ids []stripe.ID) (err error) {
		for _, id := range ids {
			err = errors.Join(err, c.chooseStripe(id))
		}
		return err
	})
}

func (c *collector) wantsRepack(record *catalog.Stripe, needed int64) bool {
	if c.resealing {
		return record.Key != c.sealingKey
	}
	return c.mostlyDead(record, needed)
}

// byteCounts adds up bytes by stripe, for any number of stripes.
type byteCounts struct {
	counts *spill.Map
	// Consecutive calls mostly name the same stripe, so the bytes for the last stripe are summed in pending before they go to
	// counts.
	last    stripe.ID
	pending int64
}

func (b *byteCounts) add(id stripe.ID, n int) (err error) {
	if id != b.last {
		err = b.flush()
	}
	b.last, b.pending = id, b.pending+int64(n)
	return err
}

func (b *byteCounts) flush() error {
	pending := b.pending
	b.pending = 0
	if pending == 0 {
		return nil
	}
	before, err := b.get(b.last)
	if err != nil {
		return err
	}
	return b.counts.Put(string(b.last[:]), binary.AppendVarint(nil, before+pending))
}

func (b *byteCounts) get(id stripe.ID) (int64, error) {
	if err := b.flush(); err != nil {
		return 0, err
	}
	value, err := b.counts.Get(string(id[:]))
	n, _ := binary.Varint(value)
	return n, err
}
