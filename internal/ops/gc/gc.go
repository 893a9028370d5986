// Package gc frees the room of expired trash, of stripes that nothing needs, and of what killed puts have left.
package gc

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
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/snapshot"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// Archive is what gc needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	inventory.Stores
	snapshot.Archive
	CheckRecently(context.Context) error
	CheckCurrent(context.Context, revision.Reach) error
	Acknowledge(ctx context.Context, reach revision.Reach, outcome error) error
}

// endingSoon is how long before its end a lifetime draws a warning.
const endingSoon = 7 * 24 * time.Hour

// Options changes what Collect frees.
type Options struct {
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

// Summary counts what a Collect did.
type Summary struct {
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
	archive Archive
	Options
	tally     *report.Tally
	summary   Summary
	resealing bool
	// What went to the trash before old has had its time. now is the time without any jumps of the clock, and wall with them.
	cutoff, now, wall time.Time
	// keptForClock counts what only a jump of the clock would have ended or destroyed.
	keptForClock int64

	disks     stripeio.Disks
	inventory *stripeio.Inventory
	garbage   *spill.Map // the unclaimed stripes that hold nothing

	due     *tree.Places
	needed  *byteCounts
	lists   *spill.Map
	repacks *spill.Map
	alive   map[catalog.ID]bool
	jobs    map[catalog.Tag]bool // that are open
}

// Collect frees the room of expired trash, of dead and mostly dead stripes, and of what killed puts have left. If it meets
// any error while it finds out what is live, or the catalog is outdated, it deletes nothing. A stripe whose own record is damaged
// it only leaves alone.
func Collect(ctx context.Context, a Archive, opts Options) (Summary, error) {
	c := newCollector(a, opts)
	defer c.close()
	return c.run(ctx, c.mostlyDead)
}

// CollectOldKeys is Collect, but that it repacks the stripes which an older key seals, however full they are.
func CollectOldKeys(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	current := a.Stripes().Ring.Current()
	c := newCollector(a, Options{Watch: watch})
	defer c.close()
	c.resealing = true
	return c.run(ctx, func(record *catalog.Stripe, _ int64) bool { return record.Key != current })
}

func newCollector(a Archive, opts Options) *collector {
	return &collector{
		archive: a, Options: opts, tally: report.NewTally(opts.Watch), garbage: spill.NewMap(spill.Budget), due: tree.NewPlaces(),
		needed: &byteCounts{counts: spill.NewMap(spill.Budget)}, lists: spill.NewMap(spill.Budget), repacks: spill.NewMap(spill.Budget), alive: map[catalog.ID]bool{},
	}
}

func (c *collector) close() {
	c.due.Close()
	c.needed.counts.Close()
	c.lists.Close()
	c.repacks.Close()
	c.garbage.Close()
	if c.inventory != nil {
		c.inventory.Close()
	}
}

func (c *collector) run(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (Summary, error) {
	err := c.prepare(ctx, wantsRepack)
	if err != nil && !report.IsStop(err) {
		err = fmt.Errorf("nothing is deleted, since it is not certain what is live: %w", err)
	} else if err == nil {
		if err = c.collect(ctx); err != nil && !c.DryRun { // or else freeing has done so
			err = c.archive.Acknowledge(ctx, revision.Few, err)
		}
	}
	c.tally.NoteSuccess()
	_, err = c.tally.Result(ctx, err)
	return c.summary, err
}

// prepare finds out all that there is to do, and changes nothing.
func (c *collector) prepare(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (err error) {
	if err := c.archive.CheckCurrent(ctx, revision.All); err != nil {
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
	if err := c.archive.Catalog().CheckSettled(ctx); err != nil {
		return err
	}
	if c.disks, c.inventory, err = inventory.Take(ctx, c.archive.Stripes()); err != nil {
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
		skipped = cmp.Or(c.repack(ctx), snapshot.Store(ctx, c.archive, c.resealing || c.summary.Destroyed > 0))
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
	if _, err := c.archive.Catalog().FinishMove(ctx); err != nil {
		return err
	}
	c.jobs = map[catalog.Tag]bool{}
	for j, err := range c.archive.Catalog().Jobs().List(ctx, false) {
		if err != nil {
			return err
		}
		c.jobs[j.ID.Tag()] = true
	}
	lastDir := catalog.ID{}
	return tree.WalkPlaces(ctx, c.archive.Catalog().Contents, tree.RootPlace(), func(p tree.Place) error {
		e := p.Entry
		over, err := c.isExpired(ctx, p)
		if err != nil {
			return err
		}
		if ends := time.Unix(e.Terms.Ends, 0); over || p.TrashedAt == 0 && c.lifetimeOver(e) {
			if err := c.due.Add(append(p.Dir[:], e.Name...), p); err != nil {
				return err
			}
		} else if p.TrashedAt == 0 && e.Terms.Ends != 0 && time.Until(ends) < endingSoon {
			c.tally.Warn(p.Path, fmt.Errorf("its lifetime ends at %s", ends.Format(time.RFC3339)))
		}
		if over {
			return fs.SkipDir
		}
		record := len(e.Marshal())
		if p.Dir != lastDir {
			record, lastDir = record+len(path.Dir(p.Path)), p.Dir
		}
		return c.countNeeded(ctx, p, record)
	})
}

// writerIsRunning reports whether the process that has a lease is still at work. Sparing its stripes is a courtesy, and not
// what makes collecting safe.
func (c *collector) writerIsRunning(ctx context.Context, writer catalog.ID) (alive bool, err error) {
	if alive, known := c.alive[writer]; known {
		return alive, nil
	}
	if len(c.alive) >= 100_000 {
		clear(c.alive)
	}
	alive, err = c.archive.Catalog().AwaitRenewal(ctx, writer, c.archive.LeaseTerm())
	c.alive[writer] = alive
	return alive, err
}

// countNeeded counts the bytes that something has in each stripe.
func (c *collector) countNeeded(ctx context.Context, p tree.Place, record int) error {
	err := c.needed.add(p.Entry.Origin, record)
	if list := p.Entry.List; err == nil && p.Entry.Pieces > 0 {
		err = c.lists.Put(string(list[:]), []byte{1})
	}
	for piece, readErr := range c.archive.Catalog().Pieces(ctx, p.Entry, 0) {
		if err = errors.Join(err, readErr); err != nil {
			return fmt.Errorf("%s: %w", p.Path, err)
		}
		err = c.needed.add(piece.Stripe, 1+piece.Length()+len(piece.Extents)*catalog.ExtentBound)
	}
	return err
}

// surveySystem keeps the latest snapshot, and parts for as long as other checkpoints.
func (c *collector) surveySystem(ctx context.Context) error {
	return tree.WalkPlaces(ctx, c.archive.Catalog().Contents, tree.SystemPlace(), func(p tree.Place) error {
		over, err := c.isExpired(ctx, p)
		if err != nil || over && c.DryRun {
			return err
		} else if over {
			return c.archive.Catalog().Edit(ctx, &catalog.Edit{Item: p.Item, To: catalog.Destroy})
		}
		return c.countNeeded(ctx, p, 1)
	})
}

// mostlyDead reports whether the bytes that are needed of a stripe would take less than half of its room.
func (c *collector) mostlyDead(record *catalog.Stripe, needed int64) bool {
	now := record.Layout()
	if 2*needed >= int64(now.Capacity()) {
		return false
	}
	fit := c.archive.Geometry().Fit(int(needed) + catalog.FooterSize)
	return 2*fit.Shards()*fit.ShardSize() < now.Shards()*now.ShardSize()
}

// surveyStripes chooses the stripes to repack, and finds out what is in those that the catalog has no record of.
func (c *collector) surveyStripes(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) error {
	var unknown int64
	for h, err := range c.inventory.Join(ctx, c.archive.Catalog()) {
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
			var kind inventory.Unclaimed
			if kind, err = inventory.ExamineUnclaimed(ctx, c.archive, h.Shards, len(c.inventory.Unlisted) > 0); err == nil && kind == inventory.IsGarbage {
				err = c.garbage.Put(string(h.ID[:]), []byte{1})
			} else if kind == inventory.HoldsFiles {
				unknown++
			}
		case h.Record.Holds() && needed > 0 && wantsRepack(h.Record, needed):
			var running bool
			if running, err = c.writerIsRunning(ctx, h.Record.Writer); err == nil && !running {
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
		return inventory.UnknownFilesError(unknown)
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
