// Package rebuild makes a catalog from the shards: a whole new one, or only what a damaged or outdated one lacks.
package rebuild

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/list"
	"nlda/internal/store"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
)

// Options changes how RebuildCatalog works.
type Options struct {
	report.Watch
	// Force finishes the rebuild even if some stripes cannot be read because disks are down or keys are missing.
	Force bool
	// Merge keeps the catalog that is in place, makes it the current one, and adds everything that it lacks. Use it for an outdated
	// catalog.
	Merge bool
}

// Summary counts what RebuildCatalog found.
type Summary struct {
	// Stripes counts the stripes that were read.
	Stripes int64
	// Unreadable counts the stripes that have too few shards. They may be lost data, or what a killed put has left.
	Unreadable int64
	// Files and Dirs count the files and directories in the rebuilt catalog.
	Files, Dirs int64
	// Incomplete counts the files that have their names back, but not all of their data.
	Incomplete int64
	// Snapshot is the time of the snapshot that was used. It is zero if there was none.
	Snapshot time.Time
}

// rebuilder runs one rebuild. It reads each stripe's recovery records (read.go) and joins the pieces of each version (data.go). It
// then enters the names: first those in the latest snapshot (snapshot.go), then those that have been stored since (names.go).
type rebuilder struct {
	archive *handle.Handle
	tally   *report.Tally
	summary Summary
	// id makes the ids of this run's piece lists differ from all others.
	id catalog.ID

	mu sync.Mutex
	// records holds the entries found in the stripes, sorted by depth, then by path, with the latest first. pieces holds the pieces
	// found there, sorted by version and then by start.
	records   *tree.Places
	pieces    *spill.Sorter
	snapshots []*catalog.Entry
	order     *recordOrder

	// data maps a version to its joined pieces. origins maps a version to a stripe that has its recovery record, and its lack.
	data, origins *spill.Map
	// lacks has the lack of each stripe whose recovery records could be read, unless that is zero.
	lacks *spill.Map
	// repacked holds the versions that have a recovery record in a stripe without a position, as a repack writes them.
	repacked *spill.Map
	// links counts the recovery records of each hard-linked version in each stripe. refused holds the records that a later stripe
	// has cancelled.
	links, refused *spill.Map
	// unread holds the stripes that could not be read. If retry is not nil, it is the reason why another try may read more of them.
	unread *spill.Sorter
	retry  error

	// shared is set if other processes may help to read the stripes.
	shared *sharedReading
	// existing describes what the catalog already holds, if the rebuild only adds to a catalog. Otherwise it is nil.
	existing *existing
}

// Catalog makes a new catalog from the shards and the keyring alone, for an archive that has none. If it is stopped, the archive
// cannot be opened until Catalog has been called again. If there are unreadable stripes or incomplete files it still finishes, and
// returns fault.Lost. Once it has started, every other catalog of the archive is outdated.
//
// On a large archive, a call that comes while another is running helps to read the stripes, and then returns fault.Unavailable. A
// call after one that was stopped does not read again what that has read. Neither holds for a merge.
func Catalog(ctx context.Context, configPath string, opts Options) (Summary, error) {
	b, err := handle.OpenBackends(ctx, configPath, !opts.Merge)
	if err != nil {
		return Summary{}, err
	}
	return CatalogOn(ctx, b, opts)
}

// CatalogOn is like Catalog, for backends that are already open. It closes them.
func CatalogOn(ctx context.Context, b handle.Backends, opts Options) (Summary, error) {
	if opts.Merge {
		return merge(ctx, b, opts)
	}
	return fromScratch(ctx, b, opts)
}

func fromScratch(ctx context.Context, b handle.Backends, opts Options) (summary Summary, err error) {
	var cat *catalog.Catalog
	if err = checkOwner(ctx, b); err == nil {
		cat, err = startCatalog(ctx, b)
	}
	if err != nil {
		return summary, errors.Join(report.ExplainStop(ctx, err), b.Close())
	}
	stores := b.WithCatalog(cat)
	defer func() { err = errors.Join(report.ExplainStop(ctx, err), stores.Close()) }()
	r := newRebuilder(stores.ForSelf(), report.NewTally(opts.Watch))
	defer r.close()
	err = r.run(ctx, opts.Force)
	return r.summary, err
}

// startCatalog tries twice, since another process may be starting the catalog at the same moment.
func startCatalog(ctx context.Context, b handle.Backends) (*catalog.Catalog, error) {
	if cat, err := catalog.Rebuild(ctx, b.Table, b.Ring); err == nil {
		return cat, nil
	}
	return catalog.Rebuild(ctx, b.Table, b.Ring)
}

func newRebuilder(a *handle.Handle, t *report.Tally) *rebuilder {
	return &rebuilder{
		archive: a, tally: t, id: catalog.NewID(), order: newRecordOrder(),
		records: tree.NewPlaces(), pieces: spill.NewSorter(spill.Budget), data: spill.NewMap(spill.Budget), origins: spill.NewMap(spill.Budget),
		lacks: spill.NewMap(spill.Budget), links: spill.NewMap(spill.Budget), refused: spill.NewMap(spill.Budget),
		unread: spill.NewSorter(spill.Budget), repacked: spill.NewMap(spill.Budget),
	}
}

func (r *rebuilder) close() {
	r.order.close()
	r.records.Close()
	r.pieces.Close()
	r.unread.Close()
	for _, m := range []*spill.Map{r.data, r.origins, r.lacks, r.repacked, r.links, r.refused} {
		m.Close()
	}
}

// checkOwner keeps a wrong keyring, or disks that are not mounted, from making an empty catalog.
func checkOwner(ctx context.Context, b handle.Backends) error {
	const samples = 8 // shards to try on each disk
	survey, err := b.Shards.Survey(ctx)
	if err != nil {
		return err
	}
	var other, unlisted error
	listed := len(survey.Disks()) == 0
	for _, disk := range survey.Disks() {
		var failure error
		seen := 0
		for shard, err := range b.Shards.List(ctx, disk.ID) {
			seen++
			if err != nil || seen > samples {
				failure = err
				break
			}
			if label, err := stripeio.ReadLabel(ctx, b.Shards, shard); err == nil && label.Archive == b.Ring.Archive() {
				return nil
			} else if err == nil {
				other = fault.Errorf(fault.Denied, "wrong key: the keyring belongs to archive %s, but the shards to archive %s",
					b.Ring.Archive(), label.Archive)
			}
		}
		listed, unlisted = listed || failure == nil, cmp.Or(unlisted, failure)
	}
	if !listed {
		other = fault.Errorf(fault.Denied, "wrong key, or no disk is mounted: %w", unlisted)
	}
	return cmp.Or(ctx.Err(), other)
}

// checkEnoughUp refuses to go on if so many disks are down that they could hide a stripe.
func checkEnoughUp(a *handle.Handle, down int, force bool) error {
	if down <= a.Config().ParityShards || force {
		return nil
	}
	return fault.Errorf(fault.Unavailable, "%d disks are down, enough to hide whole stripes: %s", down, disksDownHint)
}

const disksDownHint = "bring them back and run this again. " +
	"To do without them, give a rebuild or a merge --force, and for a repair declare them lost"

// takeOver makes every other catalog outdated. Any put that such a catalog has acknowledged by then has already written its shards,
// so an inventory that is taken afterwards includes them.
func takeOver(ctx context.Context, a *handle.Handle, force, merging bool) error {
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return err
	}
	down := slices.DeleteFunc(slices.Clone(disks.All()), func(d store.Disk) bool { return d.State != store.Down })
	if err := checkEnoughUp(a, len(down), force); err != nil {
		return err
	}
	return a.TakeOver(ctx, merging)
}

func (r *rebuilder) run(ctx context.Context, force bool) error {
	release, err := takeRebuildLease(ctx, r.archive)
	if errors.Is(err, errBusy) {
		return help(ctx, r.archive, r.tally)
	} else if err != nil {
		return err
	}
	defer release()
	lease, err := r.shutOutOthers(ctx, true)
	if err != nil {
		return err
	}
	err = r.makeCatalog(ctx, force)
	if err == nil {
		err = lease.FinishRebuild(ctx)
	}
	if lease.Release(err == nil); err != nil {
		return err
	}
	if err := r.archive.Confirm(ctx, revision.All); err != nil {
		return err
	}
	return r.outcome()
}

func (r *rebuilder) makeCatalog(ctx context.Context, force bool) (err error) {
	if err := takeOver(ctx, r.archive, force, false); err != nil {
		return err
	}
	if r.shared, err = beginReading(ctx, r.archive); err != nil {
		return err
	}
	_, listing, err := inventory.Take(ctx, r.archive.Stripes())
	if err != nil {
		return err
	}
	defer listing.Close()
	if r.shared != nil {
		if err := r.shared.readFreeUnits(ctx, listing, r.tally); err != nil {
			return err
		}
	}
	if err := r.readStripes(ctx, listing, force, r.enterStripe); err != nil {
		return err
	}
	if err := r.joinPieces(ctx); err != nil {
		return err
	}
	if err := r.enterNames(ctx, len(listing.Unlisted) > 0); err != nil {
		return err
	}
	if err := r.countNames(ctx); err != nil {
		return err
	}
	if err := r.warnOfTrash(ctx); err != nil {
		return err
	}
	if err := r.archive.Catalog().RelistKeys(ctx); err != nil {
		return err
	}
	if indexed, err := keepFormat(ctx, r.archive); err != nil {
		return err
	} else if indexed {
		if err := makeIndex(ctx, r.archive, r.tally); err != nil {
			return err
		}
	}
	return endReading(ctx, r.archive)
}

func (r *rebuilder) countNames(ctx context.Context) error {
	totals, err := r.archive.Catalog().Totals(ctx, catalog.RootID)
	r.summary.Files, r.summary.Dirs = totals.Files, totals.Dirs
	return err
}

func (r *rebuilder) outcome() error {
	if r.summary.Unreadable+r.summary.Incomplete == 0 {
		return nil
	}
	return fault.Errorf(fault.Lost, "the catalog is rebuilt, but %s incomplete, and %s unreadable: lost, or left by a killed put",
		report.Plural(r.summary.Incomplete, "file is", "files are"), report.Plural(r.summary.Unreadable, "stripe is", "stripes are"))
}

func (r *rebuilder) warnOfTrash(ctx context.Context) error {
	var n int64
	err := list.Trash(ctx, r.archive, []string{"/"}, list.Options{}, func(list.Trashed) error { n++; return nil })
	if n > 0 {
		r.tally.Warn("", fmt.Errorf("%s in the trash. Any that had been undeleted, or moved away from a name that was used again, is among them: "+
			"look at `fta ls --trash` before %s",
			report.Plural(n, "item is", "items are"),
			time.Now().Add(r.archive.Config().TrashTime.Duration).Format(time.DateOnly)))
	}
	return err
}
