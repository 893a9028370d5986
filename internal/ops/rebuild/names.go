package rebuild

import (
	"context"
	"errors"
	"path"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// nameWriter enters the names that a rebuild has found in the catalog.
type nameWriter struct {
	*rebuilder
	// known maps the identity of each item in the snapshot to its origin stripe and its version.
	known *spill.Map
	// dirs maps the path of each directory to its id.
	dirs          *spill.Map
	pending       []catalog.Item
	gaps          bool
	snapshot      *catalog.Entry // the last file of the latest snapshot that can be read, or nil
	snapshotFiles []*catalog.Entry
	// covers holds the stripes that the snapshot covers.
	covers *spill.Sorter
	// doubts has the doubt of each item that has one.
	doubts *spill.Map
	// behind says that the items now being entered come from an earlier snapshot, because the latest one is partial.
	behind bool
}

func (r *rebuilder) newNameWriter() *nameWriter {
	return &nameWriter{
		rebuilder: r, known: spill.NewMap(spill.Budget), dirs: spill.NewMap(spill.Budget), covers: spill.NewSorter(spill.Budget),
		doubts: spill.NewMap(spill.Budget),
	}
}

func (n *nameWriter) close() {
	n.known.Close()
	n.dirs.Close()
	n.covers.Close()
	n.doubts.Close()
}

// enterNames enters all names. hidden says that some disks could not be listed.
func (r *rebuilder) enterNames(ctx context.Context, hidden bool) error {
	n := r.newNameWriter()
	defer n.close()
	if err := n.fromSnapshots(ctx); err != nil {
		return err
	}
	if err := n.fromRecords(ctx); err != nil {
		return err
	}
	if err := n.accountForStripes(ctx, hidden); err != nil || !n.gaps {
		return err
	}
	return r.reportIncomplete(ctx)
}

// accountForStripes reports the stripes that could not be read. If all files are whole, an unreadable stripe that the snapshot
// covers holds only destroyed files, so it gets a dead record instead. If disks are hidden, so does each covered stripe that was
// not found, since it may come back with a disk.
func (n *nameWriter) accountForStripes(ctx context.Context, hidden bool) error {
	markDead := func(id stripe.ID) error {
		dead := &catalog.Stripe{ID: id, State: catalog.Dead, DataShards: 1, BlockSize: stripe.MinShardSize, Rows: 1, Shards: make([]catalog.Shard, 2)}
		// ErrChanged means that the stripe already has a record.
		if err := n.archive.Catalog().SaveStripe(ctx, dead); !errors.Is(err, catalog.ErrChanged) {
			return err
		}
		return nil
	}
	for value, err := range n.unread.Values() {
		if err != nil {
			return err
		}
		id := stripe.ID(value)
		rank, err := n.order.of(id)
		if err == nil && rank.covered && !n.gaps {
			err = markDead(id)
		} else {
			n.summary.Unreadable++
			n.tally.Warn("", errors.New(string(value[len(id):])))
		}
		if err != nil {
			return err
		}
	}
	if !hidden || n.gaps {
		return nil
	}
	for value, err := range n.covers.Values() {
		var rank stripeRank
		if err == nil {
			rank, err = n.order.of(stripe.ID(value))
		}
		if err == nil && !rank.found {
			err = markDead(stripe.ID(value))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// reportIncomplete reports each file whose data is not all there. It must run last, since only then do all files have paths.
func (r *rebuilder) reportIncomplete(ctx context.Context) error {
	return tree.WalkPlaces(ctx, r.archive.Catalog().Entries, tree.RootPlace(), func(p tree.Place) error {
		for piece, err := range r.archive.Catalog().Pieces(ctx, p.Entry, 0) {
			var lacks lack
			if err == nil {
				lacks, err = r.lackOf(piece)
			}
			if err != nil {
				return err
			} else if lacks == tooMany {
				r.summary.Incomplete++
				r.tally.Fail(p.Path, fault.Errorf(fault.Lost, "its data from byte %d on is not all there", piece.Start))
				break
			}
		}
		return nil
	})
}

// fromRecords enters the items of the recovery records that the snapshot does not know of. A directory comes before its contents.
func (n *nameWriter) fromRecords(ctx context.Context) error {
	incomplete := tree.NewPlaces()
	defer incomplete.Close()
	for p, err := range n.records.All() {
		if err != nil {
			return err
		}
		if err := n.fromRecord(ctx, p, incomplete); err != nil {
			return err
		}
	}
	if err := n.flush(ctx); err != nil {
		return err
	}
	return n.enterIncomplete(ctx, incomplete)
}

func (n *nameWriter) fromRecord(ctx context.Context, p tree.Place, incomplete *tree.Places) error {
	if outdated, err := n.isSuperseded(p.Entry); outdated || err != nil {
		return err
	}
	if withdrawn, err := n.isWithdrawn(ctx, p.Entry); withdrawn || err != nil {
		return err
	}
	how, err := n.existing.placeRecord(ctx, &p)
	if how == leftOut || err != nil {
		return err
	}
	whole, err := n.attach(ctx, p.Entry)
	if err != nil {
		return err
	}
	if p.Dir == (catalog.ID{}) {
		p.Dir, err = n.dirAt(ctx, path.Dir(p.Path), p.Entry.Origin)
		if err != nil {
			return err
		}
	}
	switch {
	case how == inPlace && p.Entry.IsDir():
		// If a later record has the path already, this directory goes to the trash, and must not take that one's files with it.
		var later []byte
		if later, err = n.dirs.Get(p.Path); err == nil && later == nil && p.Entry.Trashed == 0 {
			err = n.dirs.Put(p.Path, p.Entry.Dir[:])
		}
	case p.Entry.IsDir():
		// Each path gets one directory, with the attributes of its latest record, even if directories were removed and made again
		// there.
		var seen bool
		p.Entry.Dir, seen, err = n.idAt(ctx, p.Dir, p.Path)
		if seen {
			return err
		}
		p.Entry = p.Entry.Renamed(p.Entry.Name)
	case !whole:
		return incomplete.Add([]byte(p.Path), p)
	}
	if err != nil {
		return err
	}
	return n.enter(ctx, p.Item)
}

// enterIncomplete enters the files that have gaps. Such a file may be what a killed put has left, so it never replaces another
// file: if its name is taken, it goes to the trash.
func (n *nameWriter) enterIncomplete(ctx context.Context, incomplete *tree.Places) error {
	for p, err := range incomplete.All() {
		if err != nil {
			return err
		}
		n.gaps = true
		found, err := n.archive.Catalog().Lookup(ctx, p.Dir, p.Entry.Name)
		if err != nil {
			return err
		}
		if there := found[0].Entry; there != nil && !there.Is(p.Entry) {
			p.Entry.Trashed = time.Now().UnixNano()
			if later, err := n.order.later(p.Entry, there); err != nil {
				return err
			} else if later {
				n.summary.Incomplete++
				n.tally.Fail(p.Path, fault.Errorf(fault.Lost, "a later version of it is incomplete and in the trash: this one is older"))
			}
		}
		if err := n.enter(ctx, p.Item); err != nil {
			return err
		}
	}
	return n.flush(ctx)
}

// idAt returns the id of the directory at a path, and whether that path has been seen before.
func (n *nameWriter) idAt(ctx context.Context, parent catalog.ID, at string) (id catalog.ID, seen bool, err error) {
	if known, err := n.dirs.Get(at); known != nil || err != nil {
		copy(id[:], known)
		return id, true, err
	}
	// The id must differ from that of every directory in the snapshot, since one of those may have got its id from an earlier
	// rebuild at this path, and have been moved since.
	var since catalog.Version
	if n.snapshot != nil {
		since = n.snapshot.Version
	}
	id = catalog.DerivedID(parent, path.Base(at), since)
	if n.existing != nil {
		// The directories of the existing catalog may have got their ids from a rebuild too.
		id = catalog.NewID()
	}
	switch found, err := n.archive.Catalog().Lookup(ctx, parent, path.Base(at)); {
	case errors.Is(err, fault.Lost): // the parent has not been entered yet
	case err != nil:
		return id, false, err
	case found[0].Entry != nil && found[0].Entry.IsDir():
		id = found[0].Entry.Dir
	}
	return id, false, n.dirs.Put(at, id[:])
}

// dirAt is like idAt, but it also enters the directory and its parents if they have no recovery records.
func (n *nameWriter) dirAt(ctx context.Context, at string, origin stripe.ID) (id catalog.ID, err error) {
	if at == "/" {
		return catalog.RootID, nil
	} else if known, err := n.dirs.Get(at); known != nil || err != nil {
		copy(id[:], known)
		return id, err
	}
	parent, err := n.dirAt(ctx, path.Dir(at), origin)
	if err == nil {
		id, _, err = n.idAt(ctx, parent, at)
	}
	if err != nil {
		return id, err
	}
	switch found, err := n.archive.Catalog().Lookup(ctx, parent, path.Base(at)); {
	case errors.Is(err, fault.Lost): // the parent has not been entered yet
	case err != nil || found[0].Entry != nil && found[0].Entry.Dir == id:
		return id, err
	}
	// The directory exists for the sake of a record below it, so it takes that record's stripe as its origin and counts as equally
	// recent.
	e := n.archive.User().NewEntry(catalog.Root(), path.Base(at), posix.TypeDir|0o777)
	e.Dir, e.Origin = id, origin
	return id, n.enter(ctx, catalog.Item{Dir: parent, Entry: e})
}

func (n *nameWriter) enter(ctx context.Context, it catalog.Item) error {
	if it.Entry.Trashed != 0 {
		// The item may have been undeleted since, so its time in the trash starts again.
		it.Entry.Trashed = time.Now().UnixNano()
	}
	if err := n.existing.noteEntered(it); err != nil {
		return err
	}
	n.pending = append(n.pending, it)
	if len(n.pending) < catalog.EditsAtOnce {
		return nil
	}
	return n.flush(ctx)
}

func (n *nameWriter) flush(ctx context.Context) error {
	err := n.archive.Catalog().Restore(ctx, n.pending, n.replaces, n.existing == nil)
	n.pending = nil
	return err
}
