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

// namer enters the names of a rebuild.
type namer struct {
	*rebuilder
	// known has the version of each file in the snapshot, and the entry of each directory by its id.
	known *spill.Map
	// dirs has the id of each directory, by path.
	dirs     *spill.Map
	pending  []catalog.Item
	gaps     bool
	snapshot *catalog.Entry // the latest that can be read, or nil
	// covers has the stripes that it covers.
	covers *spill.Sorter
	// behind says that the items are from a snapshot before that one, which is partial.
	behind bool
}

func (r *rebuilder) newNamer() *namer {
	return &namer{rebuilder: r, known: spill.NewMap(spill.Budget), dirs: spill.NewMap(spill.Budget), covers: spill.NewSorter(spill.Budget)}
}

func (n *namer) close() {
	n.known.Close()
	n.dirs.Close()
	n.covers.Close()
}

// enterNames enters all names. hidden says that some disks could not be listed.
func (r *rebuilder) enterNames(ctx context.Context, hidden bool) error {
	n := r.newNamer()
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
	return r.nameIncomplete(ctx)
}

// accountForStripes tells of the stripes that could not be read. If all files are whole, those that the snapshot covers hold only what
// was destroyed. They get dead records, and so do those that it covers and that may come back with a disk.
func (n *namer) accountForStripes(ctx context.Context, hidden bool) error {
	bury := func(id stripe.ID) error {
		dead := &catalog.Stripe{ID: id, State: catalog.Dead, DataShards: 1, BlockSize: stripe.MinShardSize, Rows: 1, Shards: make([]catalog.Shard, 2)}
		if err := n.archive.Catalog().SaveStripe(ctx, dead); !errors.Is(err, catalog.ErrChanged) { // or else it has a record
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
			err = bury(id)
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
			err = bury(stripe.ID(value))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// nameIncomplete comes last, since only then do all files have paths.
func (r *rebuilder) nameIncomplete(ctx context.Context) error {
	return tree.WalkPlaces(ctx, r.archive.Catalog().Entries, tree.RootPlace(), func(p tree.Place) error {
		for piece, err := range r.archive.Catalog().Pieces(ctx, p.Entry, 0) {
			broken := false
			if err == nil {
				broken, err = r.isBroken(piece)
			}
			if err != nil {
				return err
			} else if broken {
				r.summary.Incomplete++
				r.tally.Fail(p.Path, fault.Errorf(fault.Lost, "its data from byte %d on is not all there", piece.Start))
				break
			}
		}
		return nil
	})
}

// replaces reports whether an item takes the place of the entry that has its name.
func (n *namer) replaces(e, old *catalog.Entry) (bool, error) {
	if keep, err := n.existing.keeps(old); keep || err != nil || n.behind {
		return false, err
	}
	return n.order.later(e, old)
}

// fromRecords enters what the snapshot does not know of. Directories come before what is in them.
func (n *namer) fromRecords(ctx context.Context) error {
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

func (n *namer) fromRecord(ctx context.Context, p tree.Place, incomplete *tree.Places) error {
	if outdated, err := n.outdates(p.Entry); outdated || err != nil {
		return err
	}
	fate, err := n.existing.placeRecord(ctx, &p)
	if fate == leftOut || err != nil {
		return err
	}
	whole, err := n.attach(ctx, p.Entry)
	if err != nil {
		return err
	}
	if p.Dir == (catalog.ID{}) {
		if p.Dir, err = n.dirAt(ctx, path.Dir(p.Path), p.Entry.Origin); err != nil {
			return err
		}
	}
	switch {
	case fate == inPlace && p.Entry.IsDir():
		if p.Entry.Trashed == 0 {
			err = n.dirs.Put(p.Path, p.Entry.Dir[:])
		}
	case p.Entry.IsDir():
		// A path has one directory, with the attributes of its latest record, whatever was once removed there.
		var seen bool
		if p.Entry.Dir, seen, err = n.idAt(ctx, p.Dir, p.Path); seen {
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

// enterIncomplete never lets a file with gaps, which may be what a killed put has left, push a whole one into the trash.
func (n *namer) enterIncomplete(ctx context.Context, incomplete *tree.Places) error {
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

// idAt returns the id of the directory at a path, and whether that has been asked before.
func (n *namer) idAt(ctx context.Context, parent catalog.ID, at string) (id catalog.ID, seen bool, err error) {
	if known, err := n.dirs.Get(at); known != nil || err != nil {
		copy(id[:], known)
		return id, true, err
	}
	// It must differ from that of any directory in the snapshot, which may have come from an earlier rebuild and moved since.
	var since catalog.Version
	if n.snapshot != nil {
		since = n.snapshot.Version
	}
	if id = catalog.DerivedID(parent, path.Base(at), since); n.existing != nil { // whose directories may have come from a rebuild too
		id = catalog.NewID()
	}
	switch found, err := n.archive.Catalog().Lookup(ctx, parent, path.Base(at)); {
	case errors.Is(err, fault.Lost): // the parent is itself still to be entered
	case err != nil:
		return id, false, err
	case found[0].Entry != nil && found[0].Entry.IsDir():
		id = found[0].Entry.Dir
	}
	return id, false, n.dirs.Put(at, id[:])
}

// dirAt is idAt for a directory that is needed whether or not it has a record.
func (n *namer) dirAt(ctx context.Context, at string, origin stripe.ID) (id catalog.ID, err error) {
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
	if found, err := n.archive.Catalog().Lookup(ctx, parent, path.Base(at)); err == nil && found[0].Entry != nil && found[0].Entry.Dir == id {
		return id, nil
	}
	// It is needed for the records below it, so it is as late as they are.
	e := n.archive.User().NewEntry(catalog.Root(), path.Base(at), posix.TypeDir|0o777)
	e.Dir, e.Origin = id, origin
	return id, n.enter(ctx, catalog.Item{Dir: parent, Entry: e})
}

func (n *namer) enter(ctx context.Context, it catalog.Item) error {
	if it.Entry.Trashed != 0 { // it may have been undeleted since, so its time starts again
		it.Entry.Trashed = time.Now().UnixNano()
	}
	if err := n.existing.noteEntered(it); err != nil {
		return err
	}
	if n.pending = append(n.pending, it); len(n.pending) < catalog.EditsAtOnce {
		return nil
	}
	return n.flush(ctx)
}

func (n *namer) flush(ctx context.Context) error {
	err := n.archive.Catalog().Restore(ctx, n.pending, n.replaces)
	n.pending = nil
	return err
}
