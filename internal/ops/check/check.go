// Package check compares the catalog with itself and with the listings of the disks.
package check

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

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
	CheckKeyring(context.Context) error
	LeaseTerm() time.Duration
	SmallArchive() int
}

// Summary counts what Archive.Check found, together with all calls that have shared its work.
type Summary struct {
	Files, Dirs, Stripes int64 // Files and Dirs include the trash
	// Problems are the files and directories that cannot be recalled whole, and the records that are damaged.
	Problems int64
	// DamagedShards counts the shards that are missing or cut short. UnlistedDisks counts the disks that could not be listed.
	DamagedShards, UnlistedDisks int64
	// GarbageBytes is what Archive.Collect would free without emptying the trash or repacking. A check that can be shared leaves out
	// the live stripes that nothing needs any more. UnclaimedBytes is as in CollectSummary.
	GarbageBytes, UnclaimedBytes int64
	// Resumed is when the check began, if another call began it.
	Resumed time.Time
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
	// wanted has the stripes that entries point at, and dirs has the directories that have been checked.
	wanted, dirs *spill.Map
	// last is the stripe that an entry has pointed at last, and health is its health.
	last   *catalog.Stripe
	health stripeio.Health
}

func newChecker(a Archive, watch report.Watch) *checker {
	return &checker{archive: a, tally: report.NewTally(watch), wanted: spill.NewMap(spill.Budget), dirs: spill.NewMap(spill.Budget)}
}

func (c *checker) close() {
	c.wanted.Close()
	c.dirs.Close()
}

// Run compares the catalog with itself and with the listings of the disks. Unlike a scrub, it reads no file data. The only change
// that it makes to the archive is to record missing shards as defects.
//
// On a large archive whose index is ready, calls that run at once share the work, and the next call goes on from where one was stopped.
func Run(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	return check(ctx, a, watch, false)
}

// Restart is like Run, but does not go on with a check that is unfinished.
func Restart(ctx context.Context, a Archive, watch report.Watch) (Summary, error) {
	return check(ctx, a, watch, true)
}

func check(ctx context.Context, a Archive, watch report.Watch, restart bool) (Summary, error) {
	c := newChecker(a, watch)
	defer c.close()
	err := c.run(ctx, restart)
	c.tally.NoteSuccess()
	s, err := c.tally.Result(ctx, err)
	c.summary.Problems = s.Failed
	if c.outdated != nil {
		err = fault.Mark(fault.Lost, c.outdated)
	} else if c.badRows && errors.Is(err, fault.Lost) {
		err = report.WithMendHint(fault.Errorf(fault.Lost, "rows of the catalog are damaged or missing, with %s in all",
			report.Plural(s.Failed, "problem", "problems")))
	}
	return c.summary, err
}

func (c *checker) run(ctx context.Context, restart bool) error {
	// Stop if the catalog is outdated, since shards that have been moved since would be mistaken for lost.
	if err := c.archive.CheckCurrent(ctx, revision.All); errors.Is(err, revision.ErrOutdated) {
		c.noteOutdated(err)
		return nil
	} else if err != nil {
		return err
	}
	if err := c.runShared(ctx, restart); !errors.Is(err, errAlone) {
		return err
	}
	return c.runAlone(ctx)
}

// runAlone checks everything in one go. It needs no index, and keeps nothing in the catalog.
func (c *checker) runAlone(ctx context.Context) error {
	before := c.tally.Summary().DamagedShards
	defer func() { c.summary.DamagedShards = c.tally.Summary().DamagedShards - before }()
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
		if err := c.checkTree(ctx, top); err != nil {
			return err
		}
	}
	if err := c.checkSettled(ctx); err != nil {
		return err
	}
	if err := c.archive.Catalog().BadRows(ctx, c.isChecked, c.failRow); err != nil {
		return err
	}
	if err := c.checkIndex(ctx); err != nil {
		return err
	}
	return c.checkLeftovers(ctx, listing.Join(ctx, c.archive.Catalog()))
}

// hasFailedRows reports whether damaged rows have been reported. Rows can also just seem damaged, while gc is removing them.
func (c *checker) hasFailedRows() bool { return c.badRows && c.tally.Failures() > 0 }

// checkIndex compares the index with the other rows, unless those are damaged. A mend then makes it again anyway.
func (c *checker) checkIndex(ctx context.Context) error {
	cat := c.archive.Catalog()
	if c.hasFailedRows() || !cat.Indexed() {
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

func (c *checker) checkSettled(ctx context.Context) error {
	unsettled := c.archive.Catalog().CheckSettled(ctx)
	c.unsettled = report.IsDamage(unsettled)
	c.badRows = c.badRows || c.unsettled
	return c.failIfDamage("", unsettled)
}

// isChecked reports whether a partition's rows are read along with the stripes and the directories.
func (c *checker) isChecked(in catalog.Row) bool {
	_, isStripe := in.Stripe()
	dir, _ := in.Dir()
	seen, _ := c.dirs.Get(string(dir[:])) // after an error the directory is merely checked twice
	return isStripe || in.IsPiece() || seen != nil
}

func (c *checker) failRow(row catalog.BadRow) error {
	c.badRows = true
	return c.failIfDamage("", fmt.Errorf("%s: %w", row, row.Err))
}

// checkLeftovers looks at the shards that nothing points at.
func (c *checker) checkLeftovers(ctx context.Context, holdings iter.Seq2[stripeio.Holding, error]) error {
	var unknown int64
	for h, err := range holdings {
		if report.IsDamage(err) { // which has been reported
			continue
		} else if err != nil {
			return err
		}
		wanted, err := c.wanted.Get(string(h.ID[:]))
		kind := inventory.MayHoldFiles
		if err == nil && h.Record == nil && wanted == nil {
			kind, err = inventory.ExamineUnclaimed(ctx, c.archive, h.Shards, c.summary.UnlistedDisks > 0)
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

// presentShards returns the shards of a stripe that were listed whole.
func presentShards(h stripeio.Holding) (present stripe.ShardSet) {
	for _, shard := range h.Shards {
		if stripeio.Names(h.Record, shard) && shard.Size >= int64(h.Record.Layout().ShardSize()) {
			present.Add(int(shard.Name.Index))
		}
	}
	return present
}

// findMissing records and reports the shards of a live stripe that are missing from the disks for which listed returns true. It
// returns the record as it is then, or nil if the stripe has been freed.
func (c *checker) findMissing(ctx context.Context, disks stripeio.Disks, h stripeio.Holding, listed func(store.DiskID) bool) (*catalog.Stripe, error) {
	present := presentShards(h)
	for index, shard := range h.Record.Shards {
		if present.Has(index) {
			continue
		} else if holder := disks.Holder(shard); holder.State != store.Up || !listed(holder.ID) {
			continue
		}
		// The listing was taken before the record was read, so a shard that it lacks may have been written since. Inspect makes sure.
		found, err := c.archive.Stripes().Inspect(ctx, h.Record)
		if errors.Is(err, catalog.ErrNoStripe) || err == nil && !found.Record.Holds() {
			return nil, nil
		} else if err != nil {
			return nil, err
		}
		c.tally.NoteProblems(h.ID, slices.DeleteFunc(found.Problems, func(p stripeio.Problem) bool { return !listed(p.Disk) }))
		return found.Record, nil
	}
	return h.Record, nil
}

func (c *checker) checkShards(ctx context.Context, disks stripeio.Disks, h stripeio.Holding) error {
	c.summary.Stripes++
	c.tally.Meter().AddFiles(1)
	record, err := c.findMissing(ctx, disks, h, func(store.DiskID) bool { return true })
	if record == nil || disks.Health(record).Margin >= 0 {
		return err
	}
	// A catalog that was restored during a drain names the copies that the drain has deleted. A mend enters the new ones.
	present := presentShards(h)
	c.badRows = c.badRows || slices.ContainsFunc(h.Shards, func(other store.ShardInfo) bool {
		index := int(other.Name.Index)
		return index < len(record.Shards) && record.Shards[index].Defective && !present.Has(index) && !stripeio.Names(record, other) &&
			c.archive.Stripes().IsSoundCopy(ctx, record, other)
	})
	return nil
}

func (c *checker) checkTree(ctx context.Context, dir tree.Place) error {
	if seen, err := c.dirs.Get(string(dir.Entry.Dir[:])); err != nil {
		return err
	} else if seen != nil {
		c.tally.Warn(dir.Path, errors.New("this directory was also met under another path: unless it has just been moved, the catalog is damaged"))
		return nil
	}
	return c.checkDir(ctx, dir, c.checkTree)
}

// checkDir checks a directory's rows and what they point at, and calls below for each subdirectory.
func (c *checker) checkDir(ctx context.Context, dir tree.Place, below func(context.Context, tree.Place) error) error {
	id := dir.Entry.Dir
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
		if err := below(ctx, p); err != nil {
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

// readStripe sets c.last and c.health.
func (c *checker) readStripe(ctx context.Context, id stripe.ID) error {
	c.last = nil
	if err := c.wanted.Put(string(id[:]), []byte{1}); err != nil {
		return err
	}
	record, err := c.archive.Catalog().Stripe(ctx, id)
	if err != nil {
		c.badRows = c.badRows || id != inventory.MissingStripe
		return err
	}
	disks, err := c.archive.Stripes().Disks(ctx)
	if err == nil {
		c.last, c.health = record, disks.Health(record)
	}
	return err
}

func (c *checker) checkStripe(ctx context.Context, piece *catalog.Piece) error {
	id := piece.Stripe
	if c.last == nil || c.last.ID != id {
		if err := c.readStripe(ctx, id); err != nil {
			return err
		}
	}
	switch l := c.last.Layout(); {
	case !c.last.Holds():
		return fault.Errorf(fault.Lost, "it points at stripe %s, which is not live", id)
	case !slices.Contains(c.archive.Stripes().Ring.Keys(), c.last.Key):
		return fault.Errorf(fault.Denied, "stripe %s needs key %s, which the keyring lacks", id, c.last.Key)
	case piece.Length() > c.last.Data-piece.At:
		return fault.Errorf(fault.Lost, "a piece of it lies outside the data of stripe %s", id)
	case c.health.Margin >= 0 || piece.Length() == 0:
		return nil
	case c.health.Defects > l.ParityShards:
		return fault.Errorf(fault.Lost, "stripe %s has %d defects, and can spare %d shards", id, c.health.Defects, l.ParityShards)
	}
	return fault.Errorf(fault.Unavailable, "too many shards of stripe %s are on disks that are down", id)
}
