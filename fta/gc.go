package fta

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// endingSoon is how long before its end a lifetime draws a warning.
const endingSoon = 7 * 24 * time.Hour

// CollectOptions changes what Collect frees.
type CollectOptions struct {
	report.Watch
	// EmptyTrash destroys all that is in the trash now, and what unfinished puts have kept for resuming.
	EmptyTrash bool
	// Unclaimed also deletes the shards of stripes that the catalog has no record of, if they hold no file that can be read.
	Unclaimed bool
	// TrustClock counts all time towards the trash and lifetimes, even where the clock may have jumped ahead.
	TrustClock bool
	// DryRun counts what would be done, and changes nothing.
	DryRun bool
}

// CollectSummary counts what a Collect did.
type CollectSummary struct {
	Ended     int64 // directories that went to the trash at the end of their lifetime
	Destroyed int64 // files and whole directories that left the trash, and checkpoints
	Repacked  int64 // stripes
	// FreedStripes includes those that were repacked. FreedShards and FreedBytes include stray copies of live ones.
	FreedStripes, FreedShards, FreedBytes int64
	// UnclaimedBytes are in shards that were left for want of CollectOptions.Unclaimed.
	UnclaimedBytes int64
}

// A collection goes in these steps, each of which is safe to stop in, and beside any other process:
//
//	survey    walk the tree: what has run out, and how much of each stripe the rest needs; list the disks
//	expire    destroy what has run out, or move it to the trash (gc_expire.go)
//	repack    copy what is left in mostly dead stripes to new ones (repack.go)
//	snapshot  store the names as they now are, so that a rebuild knows what is about to go (snapshot.go)
//	free      condemn the stripes that nothing needs, make sure of that, and delete their shards (gc_free.go)
type collector struct {
	*Archive
	CollectOptions
	tally     *report.Tally
	summary   CollectSummary
	resealing bool
	// What went to the trash before old has had its time. now is the time without any jumps of the clock, and wall with them.
	old, now, wall time.Time
	// held counts what only a jump of the clock would have ended or destroyed.
	held int64

	disks     stripeio.Disks
	inventory *stripeio.Inventory
	garbage   *spill.Map // the unclaimed stripes that hold nothing

	due     *places
	needed  *byteCounts
	lists   *spill.Map
	repacks *spill.Map
	alive   map[catalog.ID]bool
	jobs    map[catalog.Tag]bool // that are open
}

// Collect frees the room of expired trash, of dead and mostly dead stripes, and of what killed puts have left. If it meets
// any error while it finds out what is live, or the catalog is outdated, it deletes nothing. A stripe whose own record is damaged
// it only leaves alone.
func (a *Archive) Collect(ctx context.Context, opts CollectOptions) (CollectSummary, error) {
	c := a.newCollector(opts)
	defer c.close()
	return c.run(ctx, c.mostlyDead)
}

func (a *Archive) newCollector(opts CollectOptions) *collector {
	return &collector{
		Archive: a, CollectOptions: opts, tally: report.NewTally(opts.Watch), garbage: spill.NewMap(spill.Budget), due: newPlaces(),
		needed: &byteCounts{counts: spill.NewMap(spill.Budget)}, lists: spill.NewMap(spill.Budget), repacks: spill.NewMap(spill.Budget), alive: map[catalog.ID]bool{},
	}
}

func (c *collector) close() {
	c.due.close()
	c.needed.counts.Close()
	c.lists.Close()
	c.repacks.Close()
	c.garbage.Close()
	if c.inventory != nil {
		c.inventory.Close()
	}
}

func (c *collector) run(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (CollectSummary, error) {
	err := c.prepare(ctx, wantsRepack)
	if err != nil && !report.IsStop(err) {
		err = fmt.Errorf("nothing is deleted, since it is not certain what is live: %w", err)
	} else if err == nil {
		if err = c.collect(ctx); err != nil && !c.DryRun { // or else freeing has done so
			err = c.acknowledge(ctx, revision.Few, err)
		}
	}
	c.tally.NoteSuccess()
	_, err = c.tally.Result(ctx, err)
	return c.summary, err
}

// prepare finds out all that there is to do, and changes nothing.
func (c *collector) prepare(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (err error) {
	if err := c.guard.Check(ctx, revision.All); err != nil {
		return err
	}
	if err := c.readClock(ctx); err != nil {
		return err
	}
	if err := c.survey(ctx); errors.Is(err, fault.Lost) {
		return report.WithMendHint(err)
	} else if err != nil {
		return err
	}
	// After the survey, so that it also knows of the rows that were set aside before it came to them.
	if err := c.catalog.CheckSettled(ctx); err != nil {
		return err
	}
	if c.disks, c.inventory, err = c.listDisks(ctx); err != nil {
		return err
	}
	return c.surveyStripes(ctx, wantsRepack)
}

func (c *collector) collect(ctx context.Context) error {
	if err := c.expire(ctx); err != nil {
		return err
	}
	// These two need room, which may be the very thing that is lacking. So their failure is told of only after the freeing.
	var skipped error
	if !c.DryRun {
		skipped = cmp.Or(c.repack(ctx), c.snapshot(ctx, c.resealing || c.summary.Destroyed > 0))
	}
	if err := c.surveySystem(ctx); err != nil {
		return err
	}
	if err := c.free(ctx); err != nil || c.DryRun {
		return err
	}
	if empty, err := c.freeLastSnapshot(ctx); empty || err != nil {
		return err
	} else if skipped != nil {
		return fault.Errorf(fault.Unavailable, "room was freed, but run it again: %w", skipped)
	}
	return nil
}

func (c *collector) survey(ctx context.Context) error {
	if _, err := c.catalog.FinishMove(ctx); err != nil {
		return err
	}
	c.jobs = map[catalog.Tag]bool{}
	for j, err := range c.catalog.Jobs(ctx, false) {
		if err != nil {
			return err
		}
		c.jobs[j.ID.Tag()] = true
	}
	lastDir := catalog.ID{}
	return walkPlaces(ctx, c.catalog.Contents, rootPlace(), func(p place) error {
		e := p.Entry
		over, err := c.over(ctx, p)
		if err != nil {
			return err
		}
		if ends := time.Unix(e.Terms.Ends, 0); over || p.trashed == 0 && c.lifetimeOver(e) {
			if err := c.due.add(append(p.Dir[:], e.Name...), p); err != nil {
				return err
			}
		} else if p.trashed == 0 && e.Terms.Ends != 0 && time.Until(ends) < endingSoon {
			c.tally.Warn(p.path, fmt.Errorf("its lifetime ends at %s", ends.Format(time.RFC3339)))
		}
		if over {
			return fs.SkipDir
		}
		record := len(e.Marshal())
		if p.Dir != lastDir {
			record, lastDir = record+len(path.Dir(p.path)), p.Dir
		}
		return c.need(ctx, p, record)
	})
}

// running reports whether the process that has a lease is still at work. Sparing its stripes is a courtesy, and not
// what makes collecting safe.
func (c *collector) running(ctx context.Context, writer catalog.ID) (alive bool, err error) {
	if alive, known := c.alive[writer]; known {
		return alive, nil
	}
	if len(c.alive) >= 100_000 {
		clear(c.alive)
	}
	alive, err = c.catalog.AwaitRenewal(ctx, writer, leaseTerm)
	c.alive[writer] = alive
	return alive, err
}

// need counts the bytes that something has in each stripe.
func (c *collector) need(ctx context.Context, p place, record int) error {
	err := c.needed.add(p.Entry.Origin, record)
	if list := p.Entry.List; err == nil && p.Entry.Pieces > 0 {
		err = c.lists.Put(string(list[:]), []byte{1})
	}
	for piece, readErr := range c.catalog.Pieces(ctx, p.Entry, 0) {
		if err = errors.Join(err, readErr); err != nil {
			return fmt.Errorf("%s: %w", p.path, err)
		}
		err = c.needed.add(piece.Stripe, 1+piece.Length()+len(piece.Extents)*catalog.ExtentBound)
	}
	return err
}

// surveySystem keeps the latest snapshot, and parts for as long as other checkpoints.
func (c *collector) surveySystem(ctx context.Context) error {
	return walkPlaces(ctx, c.catalog.Contents, systemPlace(), func(p place) error {
		over, err := c.over(ctx, p)
		if err != nil || over && c.DryRun {
			return err
		} else if over {
			return c.catalog.Edit(ctx, &catalog.Edit{Item: p.Item, To: destroy})
		}
		return c.need(ctx, p, 1)
	})
}

// mostlyDead reports whether the bytes that are needed of a stripe would take less than half of its room.
func (c *collector) mostlyDead(record *catalog.Stripe, needed int64) bool {
	now := record.Layout()
	if 2*needed >= int64(now.Capacity()) {
		return false
	}
	fit := c.config.Geometry().Fit(int(needed) + catalog.FooterSize)
	return 2*fit.Shards()*fit.ShardSize() < now.Shards()*now.ShardSize()
}

// surveyStripes chooses the stripes to repack, and finds out what is in those that the catalog has no record of.
func (c *collector) surveyStripes(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) error {
	var unknown int64
	for h, err := range c.inventory.Join(ctx, c.catalog) {
		if catalog.IsBadStripe(err) {
			c.tally.WarnOnce(fmt.Errorf("a stripe is left alone: %w", err))
			continue
		} else if err != nil {
			return err
		}
		needed, err := c.needed.get(h.ID)
		switch {
		case err != nil:
		case h.Record == nil && needed > 0:
			c.tally.WarnOnce(report.WithMendHint(fmt.Errorf("a stripe is left alone: stripe %s has lost its record", h.ID)))
		case h.Record == nil:
			var kind unclaimed
			if kind, err = c.examineUnclaimed(ctx, h.Shards, len(c.inventory.Unlisted) > 0); err == nil && kind == isGarbage {
				err = c.garbage.Put(string(h.ID[:]), []byte{1})
			} else if kind == holdsFiles {
				unknown++
			}
		case h.Record.Holds() && needed > 0 && wantsRepack(h.Record, needed):
			var running bool
			if running, err = c.running(ctx, h.Record.Writer); err == nil && !running {
				c.summary.Repacked++
				err = c.repacks.Put(string(h.ID[:]), []byte{1})
			}
		}
		if err != nil {
			return err
		}
	}
	if unknown > 0 {
		c.summary.Repacked = 0
		return errUnknownFiles(unknown)
	}
	return nil
}

// byteCounts adds up bytes by stripe, for any number of stripes.
type byteCounts struct {
	counts *spill.Map
	// Neighbours mostly share a stripe.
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
	if b.pending = 0; pending == 0 {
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
