package fta

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"sync"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/posix"
	"nlda/internal/spill"
	"nlda/stripe"
)

// namer enters the names of a rebuild.
type namer struct {
	*rebuilder
	// known has the stripes that the snapshot covers, and the version and name of all that is in it.
	known *spill.Map
	// dirs has the id of each directory, by path.
	dirs     *spill.Map
	pending  []catalog.Item
	gaps     bool
	snapshot catalog.Version
}

func (r *rebuilder) enterNames(ctx context.Context) error {
	n := &namer{rebuilder: r, known: spill.NewMap(spillAt), dirs: spill.NewMap(spillAt)}
	defer n.known.Close()
	defer n.dirs.Close()
	for _, snapshot := range r.snapshots {
		whole, err := r.attach(ctx, snapshot)
		if err == nil && whole {
			err = r.readSnapshot(ctx, snapshot, io.Discard)
		}
		if errors.Is(err, fault.Lost) || err == nil && !whole {
			r.tally.warn("", fmt.Errorf("the snapshot of %s cannot be read", snapshot.Version.Time().Format("2006-01-02 15:04:05")))
			continue
		} else if err == nil {
			err = n.fromSnapshot(ctx, snapshot)
		}
		if err != nil {
			return err
		}
		break
	}
	if err := n.fromRecords(ctx); err != nil || !n.gaps {
		return err
	}
	// Only now do they all have paths.
	return walkPlaces(ctx, r.catalog.Entries, rootPlace(), func(p place) error {
		for piece, err := range r.catalog.Pieces(ctx, p.Entry, 0) {
			broken := false
			if err == nil {
				broken, err = r.isBroken(piece)
			}
			if err != nil {
				return err
			} else if broken {
				r.summary.Incomplete++
				r.tally.fail(p.path, fault.Errorf(fault.Lost, "its data from byte %d on is not all there", piece.Start))
				break
			}
		}
		return nil
	})
}

func (r *rebuilder) readSnapshot(ctx context.Context, snapshot *catalog.Entry, to io.Writer) error {
	return r.stream(ctx, newTally(Watch{}), node{catalog.SystemPath, snapshot}, &streamer{w: to}, snapshot.Size, false)
}

func (n *namer) fromSnapshot(ctx context.Context, snapshot *catalog.Entry) error {
	n.snapshot, n.summary.Snapshot = snapshot.Version, snapshot.Version.Time()
	from, to := io.Pipe()
	var reading sync.WaitGroup
	defer reading.Wait()
	defer from.Close()
	reading.Go(func() { to.CloseWithError(n.readSnapshot(ctx, snapshot, to)) })
	n.pending = append(n.pending, catalog.Item{Dir: catalog.SystemID, Entry: snapshot})
	for record, err := range catalog.ReadSnapshot(from) {
		if err != nil {
			return err
		}
		if record.Item == nil {
			err = n.known.Put(string(record.Covers[:]), []byte{1})
		} else {
			err = n.fromItem(ctx, *record.Item, snapshot.Origin)
		}
		if err != nil {
			return err
		}
	}
	return n.flush(ctx)
}

func (n *namer) fromItem(ctx context.Context, it catalog.Item, fallback stripe.ID) error {
	e := it.Entry
	origin, err := n.origins.Get(string(e.Version[:]))
	if e.Origin = fallback; origin != nil {
		e.Origin = stripe.ID(origin)
	}
	whole, attachErr := n.attach(ctx, e)
	if err = errors.Join(err, attachErr, n.known.Put(string(e.Version[:])+e.Name, []byte{1})); err != nil {
		return err
	}
	n.gaps = n.gaps || !whole
	return n.enter(ctx, it)
}

// fromRecords enters what the snapshot does not know of. Directories come before what is in them.
func (n *namer) fromRecords(ctx context.Context) error {
	incomplete := newPlaces()
	defer incomplete.close()
	for p, err := range n.records.all() {
		if err != nil {
			return err
		}
		e := p.Entry
		covered, coveredErr := n.known.Get(string(e.Origin[:]))
		named, namedErr := n.known.Get(string(e.Version[:]) + e.Name)
		if err := errors.Join(coveredErr, namedErr); err != nil {
			return err
		} else if covered != nil || named != nil && !e.Linked { // a hard link may have that name in another directory
			continue
		}
		if p.Dir, err = n.dirAt(ctx, path.Dir(p.path), e.Origin); err != nil {
			return err
		}
		if e.IsDir() {
			// A path has one directory, with the attributes of its latest record, whatever was once removed there.
			var seen bool
			if e.Dir, seen, err = n.idAt(ctx, p.Dir, p.path); err != nil {
				return err
			} else if seen {
				continue
			}
			e = e.Renamed(e.Name)
		}
		p.Entry = e
		whole, err := n.attach(ctx, e)
		if err == nil && whole {
			err = n.enter(ctx, p.Item)
		} else if err == nil {
			err = incomplete.add([]byte(p.path), p)
		}
		if err != nil {
			return err
		}
	}
	if err := n.flush(ctx); err != nil {
		return err
	}
	return n.enterIncomplete(ctx, incomplete)
}

// enterIncomplete never lets a file with gaps, which may be what a killed put has left, push a whole one into the trash.
func (n *namer) enterIncomplete(ctx context.Context, incomplete *places) error {
	for p, err := range incomplete.all() {
		if err != nil {
			return err
		}
		n.gaps = true
		found, err := n.catalog.Lookup(ctx, p.Dir, p.Entry.Name)
		if err != nil {
			return err
		}
		if there := found[0].Entry; there != nil && !there.Is(p.Entry) {
			if p.Entry.Trashed = time.Now().UnixNano(); bytes.Compare(p.Entry.Version[:], there.Version[:]) > 0 {
				n.summary.Incomplete++
				n.tally.fail(p.path, fault.Errorf(fault.Lost, "a later version of it is incomplete and in the trash: this one is older"))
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
	id = catalog.DerivedID(parent, path.Base(at), n.snapshot)
	switch found, err := n.catalog.Lookup(ctx, parent, path.Base(at)); {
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
	// With no version it gives way to any other entry of the same directory.
	e := n.newEntry(catalog.Root(), path.Base(at), posix.TypeDir|0o777)
	e.Dir, e.Origin = id, origin
	return id, n.enter(ctx, catalog.Item{Dir: parent, Entry: e})
}

func (n *namer) enter(ctx context.Context, it catalog.Item) error {
	if it.Entry.Trashed != 0 { // it may have been undeleted since, so its time starts again
		it.Entry.Trashed = time.Now().UnixNano()
	}
	if n.pending = append(n.pending, it); len(n.pending) < editsAtOnce {
		return nil
	}
	return n.flush(ctx)
}

func (n *namer) flush(ctx context.Context) error {
	err := n.catalog.Restore(ctx, n.pending)
	n.pending = nil
	return err
}
