// Package gc is garbage collection. It frees the space of expired trash, of stripes that nothing needs, and of what killed puts
// have left.
package gc

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/snapshot"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
)

// Archive is what gc needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	inventory.Stores
	snapshot.Archive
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
	// Inventory also lists every disk for shards that nothing needs, as each gc does in format 1. Several calls share that work, and
	// one that is stopped goes on where it was.
	Inventory bool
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
//	survey    find what has expired
//	expire    destroy that, or move it to the trash (expire.go)
//	repack    copy what is still needed from mostly dead and from tiny stripes to new ones (plan.go, repack.go)
//	snapshot  store the current names, so that a rebuild knows what has been destroyed (package snapshot)
//	free      condemn the stripes that nothing needs, confirm that nothing does, and delete their shards (free.go)
//
// A full collection (full.go) walks the whole tree and lists every disk to learn what is needed. In format 2 the index tells that
// (indexed.go), and the disks are listed apart from it (inventory.go).
type collector struct {
	archive Archive
	Options
	tally   *report.Tally
	summary Summary
	// With resealing, the stripes that are not sealed with sealingKey are repacked.
	resealing  bool
	sealingKey cryptex.KeyID
	indexed    bool // the collection goes by the index
	// deleteFailed says that a shard which nothing needs is still on a disk.
	deleteFailed bool
	// failedDisks has the disks of those shards, and straysLeft says that a second copy of a live stripe's shard had to stay.
	failedDisks map[store.DiskID]bool
	straysLeft  bool
	// freed has the stripes that have been counted as freed.
	freed *spill.Map
	// unlisted has the disks that may have shards which were not seen.
	unlisted map[store.DiskID]error
	// What went to the trash before cutoff has expired. now is the current time without any jumps of the clock, and wall is the
	// time that the clock shows.
	cutoff, now, wall time.Time
	// ended has the directories that this gc has sent to the trash. They stay there, also if it runs a second collection.
	ended map[catalog.ID]bool
	// emptied says that a first collection has done what EmptyTrash asks. What is in the trash now has come there since, and stays.
	emptied bool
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
	summary, err := c.result(ctx, c.run(ctx))
	if !opts.DryRun {
		a.Catalog().Daemons().NoteOutcome(ctx, "gc", err)
	}
	return summary, err
}

// CollectOldKeys is like Collect, but it repacks the stripes that are sealed with an older key, however full they are.
func CollectOldKeys(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	c := newCollector(a, Options{Watch: watch})
	defer c.close()
	c.resealing, c.sealingKey = true, a.Stripes().Ring.Current()
	return c.result(ctx, c.run(ctx))
}

func newCollector(a Archive, opts Options) *collector {
	return &collector{
		archive: a, Options: opts, tally: report.NewTally(opts.Watch), garbage: spill.NewMap(spill.Budget), expired: tree.NewPlaces(),
		needed: &byteCounts{counts: spill.NewMap(spill.Budget)}, lists: spill.NewMap(spill.Budget), repacks: spill.NewMap(spill.Budget),
		data: &byteCounts{counts: spill.NewMap(spill.Budget)}, deadWhenListed: spill.NewMap(spill.Budget), alive: map[catalog.ID]bool{},
		failedDisks: map[store.DiskID]bool{}, freed: spill.NewMap(spill.Budget), ended: map[catalog.ID]bool{},
	}
}

func (c *collector) close() {
	c.expired.Close()
	c.needed.counts.Close()
	c.data.counts.Close()
	c.lists.Close()
	c.repacks.Close()
	c.garbage.Close()
	c.freed.Close()
	c.deadWhenListed.Close()
	if c.inventory != nil {
		c.inventory.Close()
	}
}

func (c *collector) result(ctx context.Context, err error) (Summary, error) {
	c.tally.NoteSuccess()
	_, err = c.tally.Result(ctx, err)
	return c.summary, err
}

// begin makes sure that the catalog is current, reads the clock, and returns the state of the index.
func (c *collector) begin(ctx context.Context) (state index.State, err error) {
	if err := c.archive.CheckCurrent(ctx, revision.All); err != nil {
		return state, err
	}
	if err := c.readClock(ctx); err != nil {
		return state, err
	}
	return c.archive.Catalog().Index().State(ctx)
}

// run runs a collection by the index if it can, and otherwise a full one.
func (c *collector) run(ctx context.Context) error {
	x := c.archive.Catalog().Index()
	state, err := c.begin(ctx)
	switch {
	case err != nil:
		return beforeAnyChange(err)
	case !state.Ready || c.DryRun || c.Unclaimed || c.resealing:
		if x.Kept() && !state.Ready {
			c.tally.Warn("", errors.New("the catalog's index is not ready, so gc reads everything: `fta admin upgrade` makes it"))
		}
		return c.runFull(ctx)
	case state.Unverified:
		if err := c.runAnew(ctx, (*collector).runFirst); err != nil {
			return err
		} else if err := x.SetUnverified(ctx, &state, false); err != nil {
			return err
		}
		c.emptied = true
	}
	err = c.runAnew(ctx, func(c *collector, ctx context.Context) error { return c.runIndexed(ctx, state) })
	if !errors.Is(err, index.ErrDamaged) {
		return err
	}
	c.tally.Warn("", report.WithMendHint(fmt.Errorf("gc reads everything, since %w", err)))
	if _, err := x.Distrust(ctx); err != nil {
		return err
	}
	return c.runFull(ctx)
}

// runAnew runs a collection that knows nothing of what an earlier one has found, and adds to the same summary.
func (c *collector) runAnew(ctx context.Context, run func(*collector, context.Context) error) error {
	next := newCollector(c.archive, c.Options)
	defer next.close()
	next.ended, next.emptied = c.ended, c.emptied
	next.tally, next.summary, next.cutoff, next.now, next.wall = c.tally, c.summary, c.cutoff, c.now, c.wall
	maps.Copy(next.alive, c.alive)
	defer func() { c.summary = next.summary }()
	return run(next, ctx)
}

// beforeAnyChange explains an error that has stopped a collection before it has changed anything.
func beforeAnyChange(err error) error {
	if report.IsStop(err) || errors.Is(err, index.ErrDamaged) {
		return err
	} else if errors.Is(err, fault.Lost) && !errors.Is(err, revision.ErrOutdated) {
		err = report.WithMendHint(err)
	}
	return fmt.Errorf("nothing is deleted, since it is not certain what is live: %w", err)
}

// stages are the parts in which the two kinds of collection differ.
type stages struct {
	prepare, free func(context.Context) error
	// repack returns a failure that is worth going on after apart from any other.
	repack func(context.Context) (skipped, err error)
}

func (c *collector) runStages(ctx context.Context, by stages) error {
	if err := by.prepare(ctx); err != nil {
		return beforeAnyChange(err)
	}
	err := c.collect(ctx, by)
	if err != nil && !c.DryRun { // a collection that succeeds has already acknowledged its changes, when it freed
		err = c.archive.Acknowledge(ctx, revision.Few, err)
	}
	c.archive.Census().Flush(ctx)
	return err
}

func (c *collector) collect(ctx context.Context, by stages) error {
	before := c.summary.Destroyed
	if err := c.expire(ctx); err != nil {
		return err
	}
	// The next snapshot must rank after any that is under way and still has what was destroyed.
	destroyed := c.summary.Destroyed > before
	if destroyed && !c.DryRun {
		if err := c.archive.Acknowledge(ctx, revision.Few, nil); err != nil {
			return err
		}
	}
	// Repacking and the snapshot both need free space, which may be just what the archive lacks. So the snapshot is tried even if
	// repacking fails, and a failure of either is reported only after the freeing.
	var skipped error
	if !c.DryRun {
		repackErr, err := by.repack(ctx)
		if err != nil {
			return err
		}
		when := snapshot.IfChanged
		if c.resealing {
			when = snapshot.Anew
		} else if destroyed {
			when = snapshot.Always
		}
		snapshotErr := snapshot.Store(ctx, c.archive, when)
		skipped = cmp.Or(repackErr, snapshotErr)
	}
	if err := c.surveySystem(ctx); err != nil {
		return err
	}
	if err := by.free(ctx); err != nil || c.DryRun {
		return err
	}
	if empty, err := c.freeLastSnapshot(ctx); empty || err != nil {
		return err
	} else if skipped != nil {
		return fault.Errorf(fault.Unavailable, "room was freed, but run it again: %w", skipped)
	}
	return nil
}

// survey walks what rows lists, and finds what has expired. A full collection also adds up what the rest needs of each stripe.
func (c *collector) survey(ctx context.Context, rows tree.RowSource) error {
	c.jobs = map[catalog.Tag]bool{}
	for j, err := range c.archive.Catalog().Jobs().List(ctx, false) {
		if err != nil {
			return err
		}
		c.jobs[j.ID.Tag()] = true
	}
	lastDir := catalog.ID{}
	return tree.WalkPlaces(ctx, rows, tree.RootPlace(), func(p tree.Place) error {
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
		} else if c.indexed {
			return nil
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

// surveySystem goes through the system directory. It counts the latest snapshot as needed. It destroys the parts of large files
// that unfinished jobs have left once they expire, by the same rule as other checkpoints.
func (c *collector) surveySystem(ctx context.Context) error {
	return tree.WalkPlaces(ctx, c.archive.Catalog().Contents, tree.SystemPlace(), func(p tree.Place) error {
		over, err := c.isExpired(ctx, p)
		switch {
		case err != nil || over && c.DryRun:
			return err
		case over:
			return c.archive.Catalog().Edit(ctx, &catalog.Edit{Item: p.Item, To: catalog.Destroy})
		case c.indexed:
			return nil
		}
		return c.countNeeded(ctx, p, 1)
	})
}
