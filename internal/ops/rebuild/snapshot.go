package rebuild

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/ops/snapshot"
	"nlda/stripe"
)

// fromSnapshots enters the items of the latest snapshot that can be read. If that snapshot is partial, it takes the remaining items
// from the earlier ones.
func (n *nameWriter) fromSnapshots(ctx context.Context) error {
	if err := n.order.latestFirst(n.snapshots); err != nil {
		return err
	}
	first, err := n.firstToTry(ctx)
	if err != nil {
		return err
	}
	defer func() { n.behind = false }()
	for _, last := range n.snapshots[first:] {
		if refused, err := n.wasRefused(last); err != nil {
			return err
		} else if refused {
			continue
		}
		files, err := n.filesOf(ctx, last)
		if errors.Is(err, fault.Lost) {
			n.tally.Warn("", fmt.Errorf("the snapshot of %s cannot be read", last.Version.Time().Format(time.DateTime)))
			continue
		} else if err == nil {
			err = n.fromSnapshot(ctx, files)
		}
		if err != nil || isWhole(last) {
			return err
		}
		n.behind = true
	}
	return nil
}

// firstToTry returns the index of the snapshot that a stopped rebuild has begun to enter, if that can still be read, and otherwise zero. A
// process that had the old catalog open may have stored a later one since, and a directory that was moved in between would get both names.
func (n *nameWriter) firstToTry(ctx context.Context) (int, error) {
	if n.existing != nil {
		return 0, nil
	}
	entered, err := n.archive.Catalog().Lookup(ctx, catalog.SystemID, snapshot.Name, snapshot.PartialName)
	i := slices.IndexFunc(n.snapshots, func(e *catalog.Entry) bool {
		return slices.ContainsFunc(entered, func(f catalog.Found) bool { return f.Entry != nil && f.Entry.Version == e.Version })
	})
	if err == nil && i > 0 {
		if _, err = n.filesOf(ctx, n.snapshots[i]); err == nil {
			n.tally.Warn("", fmt.Errorf("the snapshot of %s is passed over, since the rebuild began with an earlier one: "+
				"to use it, move the catalog out of the way and rebuild it again", n.snapshots[0].Version.Time().Format(time.DateTime)))
		}
	}
	if errors.Is(err, fault.Lost) {
		return 0, nil
	}
	return max(i, 0), err
}

// filesOf returns the files of a snapshot, given the last, once it has read each. It returns fault.Lost if one cannot be read.
func (n *nameWriter) filesOf(ctx context.Context, last *catalog.Entry) (files []*catalog.Entry, err error) {
	for _, version := range snapshot.Earlier(last) {
		i := slices.IndexFunc(n.snapshots, func(e *catalog.Entry) bool { return e.Version == version })
		if i < 0 {
			return nil, fault.Lost
		}
		files = append(files, n.snapshots[i])
	}
	files = append(files, last)
	for _, e := range files {
		if whole, err := n.attach(ctx, e); err != nil || !whole {
			return nil, cmp.Or(err, fault.Lost)
		} else if err := snapshot.Copy(ctx, n.archive.Reader(), e, io.Discard); err != nil {
			return nil, err
		}
	}
	return files, nil
}

// recordsOf yields the records of a snapshot: the stripes that it covers, and then its items, each after its directory.
func (r *rebuilder) recordsOf(ctx context.Context, files []*catalog.Entry) iter.Seq2[*catalog.SnapshotRecord, error] {
	var records []iter.Seq2[*catalog.SnapshotRecord, error]
	for _, e := range files {
		records = append(records, snapshot.Records(ctx, r.archive.Reader(), e))
	}
	if !snapshot.IsChained(files[len(files)-1]) {
		return records[0]
	}
	return snapshot.Replay(records)
}

// systemItems returns what the system directory must hold for gc to keep a snapshot. It counts as out of date.
func systemItems(files []*catalog.Entry) (items []catalog.Item) {
	for i, e := range files {
		if e = snapshot.Outdated(e, true); i < len(files)-1 {
			e.Trashed = time.Now().UnixNano()
		}
		items = append(items, catalog.Item{Dir: catalog.SystemID, Entry: e})
	}
	return items
}

func (n *nameWriter) fromSnapshot(ctx context.Context, files []*catalog.Entry) error {
	snapshot := files[len(files)-1]
	if n.snapshot == nil {
		rank, err := n.order.of(snapshot.Origin)
		if err != nil {
			return err
		}
		n.snapshot, n.snapshotFiles, n.summary.Snapshot, n.order.snapshot = snapshot, files, snapshot.Version.Time(), rank.Position
	}
	if n.existing == nil {
		n.pending = append(n.pending, systemItems(files)...)
		if err := n.flush(ctx); err != nil { // before any name, for firstToTry
			return err
		}
	}
	for record, err := range n.recordsOf(ctx, files) {
		if err != nil {
			return err
		}
		if record.Item == nil {
			err = errors.Join(n.order.cover(record.Covers), n.covers.Add(record.Covers[:], record.Covers[:]))
		} else {
			err = n.fromItem(ctx, *record.Item, snapshot.Origin)
		}
		if err != nil {
			return err
		}
	}
	return n.flush(ctx)
}

// keepSnapshot enters the latest snapshot in a catalog that is being mended, which may have lost it or have an older one. gc would
// otherwise free it, even if there is no room for a new one.
func (n *nameWriter) keepSnapshot(ctx context.Context) error {
	if n.snapshot == nil {
		return nil
	}
	// Outside a merge gc may be running, and have replaced and freed the one that was read.
	found, err := n.archive.Catalog().Lookup(ctx, catalog.SystemID, n.snapshot.Name)
	if err != nil || found[0].Entry != nil && n.existing.behind == nil {
		return err
	}
	return n.archive.Catalog().Restore(ctx, systemItems(n.snapshotFiles), n.replaces, false)
}

// identity is what an entry keeps through moves: a directory's id, or a file's version.
func identity(e *catalog.Entry) string {
	if e.IsDir() {
		return string(e.Dir[:])
	}
	return string(e.Version[:])
}

// fromItem enters an item of a snapshot, unless a later snapshot had it. fallback becomes the item's origin if no stripe has its
// recovery record.
func (n *nameWriter) fromItem(ctx context.Context, it catalog.Item, fallback stripe.ID) error {
	e := it.Entry
	// A snapshot has a directory twice if that was removed during the walk: in the tree, and in the trash. It must be entered only
	// once, or gc would destroy its contents in the tree together with those in the trash.
	if had, err := n.known.Get(identity(e)); err != nil || had != nil && (e.IsDir() || n.behind && !e.Linked) {
		return err
	}
	if e.Linked {
		if _, err := n.countLinks(e, -1); err != nil {
			return err
		}
	}
	if err := n.findOrigin(e, fallback); err != nil {
		return err
	}
	if err := n.known.Put(identity(e), slices.Concat(e.Origin[:], e.Version[:])); err != nil {
		return err
	}
	trashed := e.Trashed != 0
	if wanted, err := n.existing.placeItem(ctx, &it); !wanted || err != nil {
		return err
	}
	whole, err := n.attach(ctx, e)
	switch {
	case err != nil || !trashed || e.Trashed != 0: // or else it has been given a damaged row's name, which other items may fit too
	case whole:
		err = n.noteDoubt(e, wasTrashed)
	default:
		err = n.noteDoubt(e, seemsDestroyed)
	}
	if err != nil {
		return err
	}
	n.gaps = n.gaps || !whole
	return n.enter(ctx, it)
}

// findOrigin points an entry at the soundest stripe that has its recovery record, or at fallback if none of them can be read whole.
func (r *rebuilder) findOrigin(e *catalog.Entry, fallback stripe.ID) error {
	own, err := r.order.of(e.Origin)
	lacks, lackErr := r.lackOfStripe(e.Origin)
	other, otherErr := r.origins.Get(string(e.Version[:]))
	if !own.found {
		lacks = tooMany
	}
	if other != nil && lack(other[len(e.Origin)]) < lacks {
		e.Origin = stripe.ID(other)
	} else if lacks == tooMany {
		e.Origin = fallback
	}
	return errors.Join(err, lackErr, otherErr)
}

// isSuperseded reports whether a recovery record is to be ignored, because the snapshot has newer information about its file.
func (n *nameWriter) isSuperseded(e *catalog.Entry) (bool, error) {
	rank, err := n.order.of(e.Origin)
	known, knownErr := n.known.Get(identity(e))
	switch err := errors.Join(err, knownErr); {
	case err != nil || rank.covered:
		return true, err
	case known == nil:
		return false, nil
	case e.Linked: // some of the file's names may have been committed after the snapshot
		unnamed, err := n.countLinks(e, 0)
		return unnamed <= 0, err
	case e.IsDir(): // a later put may have changed the directory's attributes
		return n.order.later(&catalog.Entry{Origin: stripe.ID(known), Version: catalog.Version(known[len(stripe.ID{}):])}, e)
	}
	return true, nil
}

// isWhole reports whether a snapshot has every name. A snapshot of a damaged catalog does not.
func isWhole(e *catalog.Entry) bool { return e.Name != snapshot.PartialName }
