// Package gc is garbage collection. It frees the space of expired trash, of stripes that nothing needs, and of what killed puts
// have left.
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

// Options changes what Archive.Collect frees.
type Options struct {
	report.Watch
	// EmptyTrash destroys everything that is in the trash now, and the checkpoints that unfinished puts have kept for resuming.
	EmptyTrash bool
	// Unclaimed also deletes the shards of stripes that the catalog has no record of, if they hold no file that can be read.
	Unclaimed bool
	// TrustClock counts all elapsed time towards the trash time and lifetimes, even where the clock may have jumped ahead.
	TrustClock bool
	// DryRun counts what would be done, and changes nothing.
	DryRun bool
}

// Summary counts what a garbage collection did.
type Summary struct {
	// Ended counts the directories that went to the trash at the end of their lifetime.
	Ended int64
	// Destroyed counts the files and whole directories that were removed from the trash, and the checkpoints that were dropped.
	Destroyed int64
	// Repacked counts the stripes that were chosen for repacking.
	Repacked int64
	// FreedStripes includes the stripes that were repacked. FreedShards and FreedBytes include stray copies of the shards of live
	// stripes.
	FreedStripes, FreedShards, FreedBytes int64
	// UnclaimedBytes is the size of the shards that were kept only because the option Unclaimed was not set.
	UnclaimedBytes int64
}

// collector runs one garbage collection, in the steps below. It is safe to stop during any step, and to run any step alongside
// other processes.
//
//	survey    walk the tree to find what has expired and how much of each stripe is still needed; list the disks
//	expire    destroy what has expired, or move it to the trash (expire.go)
//	repack    copy what is still needed from mostly dead stripes to new ones (repack.go)
//	snapshot  store the current names, so that a rebuild knows what has been destroyed (package snapshot)
//	free      condemn the stripes that nothing needs, confirm that nothing does, and delete their shards (free.go)
type collector struct {
	archive Archive
	Options
	tally     *report.Tally
	summary   Summary
	resealing bool
	// deleteFailed says that a shard which nothing needs is still on a disk.
	deleteFailed bool
	// What went to the trash before cutoff has expired. now is the current time without any jumps of the clock, and wall is the
	// time that the clock shows.
	cutoff, now, wall time.Time
	// keptForClock counts the items that were kept because only a jump of the clock makes them look expired.
	keptForClock int64

	disks     stripeio.Disks
	inventory *stripeio.Inventory
	garbage   *spill.Map // the stripes that have no stripe record and hold no readable file
	// deadWhenListed has the stripes that may have unnamed copies, and that were dead when the disks had been listed.
	deadWhenListed *spill.Map

	expired *tree.Places
	// needed has all the bytes that entries need in each stripe, and data those of them that are file data.
	needed, data *byteCounts
	lists        *spill.Map
	repacks      *spill.Map
	alive        map[catalog.ID]bool
	jobs         map[catalog.Tag]bool // the jobs that are open
}

// Collect frees the space of expired trash, of dead and mostly dead stripes, and of what killed puts have left. It deletes nothing
// if the catalog is outdated, or if it meets an error while it finds out what is live. A damaged stripe record is the exception:
// Collect leaves that stripe alone and goes on.
func Collect(ctx context.Context, a Archive, opts Options) (Summary, error) {
	c := newCollector(a, opts)
	defer c.close()
	summary, err := c.run(ctx, c.mostlyDead)
	if !opts.DryRun {
		a.Catalog().Daemons().NoteOutcome(ctx, "gc", err)
	}
	return summary, err
}

// CollectOldKeys is like Collect, but it repacks the stripes that are sealed with an older key, however full they are.
func CollectOldKeys(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	current := a.Stripes().Ring.Current()
	c := newCollector(a, Options{Watch: watch})
	defer c.close()
	c.resealing = true
	return c.run(ctx, func(record *catalog.Stripe, _ int64) bool { return record.Key != current })
}

func newCollector(a Archive, opts Options) *collector {
	return &collector{
		archive: a, Options: opts, tally: report.NewTally(opts.Watch), garbage: spill.NewMap(spill.Budget), expired: tree.NewPlaces(),
		needed: &byteCounts{counts: spill.NewMap(spill.Budget)}, lists: spill.NewMap(spill.Budget), repacks: spill.NewMap(spill.Budget),
		data: &byteCounts{counts: spill.NewMap(spill.Budget)}, deadWhenListed: spill.NewMap(spill.Budget), alive: map[catalog.ID]bool{},
	}
}

func (c *collector) close() {
	c.expired.Close()
	c.needed.counts.Close()
	c.data.counts.Close()
	c.lists.Close()
	c.repacks.Close()
	c.garbage.Close()
	c.deadWhenListed.Close()
	if c.inventory != nil {
		c.inventory.Close()
	}
}

func (c *collector) run(ctx context.Context, wantsRepack func(*catalog.Stripe, int64) bool) (Summary, error) {
	err := c.prepare(ctx, wantsRepack)
	if err != nil && !report.IsStop(err) {
		err = fmt.Errorf("nothing is deleted, since it is not certain what is live: %w", err)
	} else if err == nil {
		if err = c.collect(ctx); err != nil && !c.DryRun {
			// A collection that succeeds has already acknowledged its changes, in free.
			err = c.archive.Acknowledge(ctx, revision.Few, err)
		}
	}
	c.tally.NoteSuccess()
	_, err = c.tally.Result(ctx, err)
	return c.summary, err
}

// prepare finds out what the collection has to do. It destroys and frees nothing.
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
	// This check comes after the survey, so that it also sees rows that a mend set aside before the survey reached them.
	if err := c.archive.Catalog().CheckSettled(ctx); err != nil {
		return err
	}
	c.disks, c.inventory, err = inventory.Take(ctx, c.archive.Stripes())
	if err != nil {
		return err
	}
	return c.surveyStripes(ctx, wantsRepack)
}

func (c *collector) collect(ctx context.Context) error {
	if err := c.expire(ctx); err != nil {
		return err
	}
	// The next snapshot must rank after any that is under way and still has what was destroyed.
	if c.summary.Destroyed > 0 && !c.DryRun {
		if err := c.archive.Acknowledge(ctx, revision.Few, nil); err != nil {
			return err
		}
	}
	// Repacking and the snapshot both need free space, which may be just what the archive lacks. So the snapshot is tried even if
	// repacking fails, and a failure of either is reported only after the freeing.
	var skipped error
	if !c.DryRun {
		repackErr := c.repack(ctx)
		snapshotErr := snapshot.Store(ctx, c.archive, c.resealing || c.summary.Destroyed > 0)
		skipped = cmp.Or(repackErr, snapshotErr)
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
			if err := c.expired.Add(append(p.Dir[:], e.Name...), p); err != nil {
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

// writerIsRunning reports whether the process that holds a lease is still alive. gc spares the stripes of such a process so as not
// to make its work fail. The safety of the data does not depend on the answer.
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

// surveySystem goes through the system directory. It counts the latest snapshot as needed. It destroys the parts of large files
// that unfinished jobs have left once they expire, by the same rule as other checkpoints.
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

// mostlyDead reports whether repacking the bytes that are still needed from a stripe would take less than half of its space.
func (c *collector) mostlyDead(record *catalog.Stripe, needed int64) bool {
	now := record.Layout()
	if 2*needed >= int64(now.Capacity()) {
		return false
	}
	fit := c.archive.Geometry().Fit(int(needed) + catalog.FooterSize)
	return 2*fit.Shards()*fit.ShardSize() < now.Shards()*now.ShardSize()
}

// isBeyondRepair reports whether a stripe has more defects than parity. If only recovery records are needed from it, such as those
// of directories, a repack writes them anew from the catalog. Otherwise every scrub and repair would report it for ever.
func (c *collector) isBeyondRepair(record *catalog.Stripe) bool {
	return c.disks.Health(record).Defects > record.Layout().ParityShards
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
		case h.Record.Holds() && needed > 0 && (wantsRepack(h.Record, needed) || data == 0 && c.isBeyondRepair(h.Record)):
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
