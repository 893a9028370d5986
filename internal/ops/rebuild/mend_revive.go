package rebuild

import (
	"bytes"
	"context"
	"errors"
	"io/fs"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// reviver restores files that a merge has left only in the trash, although a newer catalog's snapshot has them in its tree. Such a
// file may have been undeleted, moved away from a name that was used again, or put in a directory that this catalog had removed. It
// must not expire from the trash, since a user may have verified it in the newer catalog and deleted the original.
type reviver struct {
	*nameWriter
	// trashed maps a version to its entry if this catalog has it only in the trash, and to inTree if the version is in the tree.
	trashed *spill.Map
	// dirs maps the id of each directory in the snapshot's tree to its item.
	dirs *spill.Map
}

func (n *nameWriter) reviveFromTrash(ctx context.Context) error {
	if n.snapshot == nil {
		return nil
	} else if newer, err := n.existing.isNewer(n.snapshot.Origin); !newer || err != nil {
		return err
	}
	r := &reviver{nameWriter: n, trashed: spill.NewMap(spill.Budget), dirs: spill.NewMap(spill.Budget)}
	defer r.trashed.Close()
	defer r.dirs.Close()
	if err := errors.Join(n.existing.findLive(ctx), r.findTrashed(ctx)); err != nil {
		return err
	}
	for record, err := range n.recordsOf(ctx, n.snapshotFiles) {
		if err == nil && record.Item != nil && record.Item.Entry.Trashed == 0 {
			err = r.revive(ctx, *record.Item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

var inTree = []byte{0}

func (r *reviver) findTrashed(ctx context.Context) error {
	return tree.WalkPlaces(ctx, rowsLeft(r.archive.Catalog()), tree.RootPlace(), func(p tree.Place) error {
		e := p.Entry
		switch {
		case e.Purging:
			return fs.SkipDir
		case e.IsDir() || e.Progress != nil:
			return nil
		case p.TrashedAt == 0:
			return r.trashed.Put(identity(e), inTree)
		}
		if seen, err := r.trashed.Get(identity(e)); seen != nil || err != nil {
			return err
		}
		return r.trashed.Put(identity(e), e.Marshal())
	})
}

func (r *reviver) revive(ctx context.Context, it catalog.Item) error {
	if parent, err := r.dirs.Get(string(it.Dir[:])); err != nil || parent == nil && it.Dir != catalog.RootID {
		return err
	} else if it.Entry.IsDir() {
		return r.dirs.Put(identity(it.Entry), it.Marshal())
	}
	encoded, err := r.trashed.Get(identity(it.Entry))
	if err != nil || encoded == nil || bytes.Equal(encoded, inTree) {
		return err
	}
	e, _, err := catalog.UnmarshalEntry(encoded)
	if err != nil {
		return err
	}
	dir, ok, err := r.inTreeFor(ctx, it.Dir, e.Origin)
	if err == nil && ok {
		_, err = r.enterIfFree(ctx, catalog.Item{Dir: dir, Entry: e.Renamed(it.Entry.Name)})
	}
	return err
}

// inTreeFor returns the directory in this catalog's tree that corresponds to a directory of the snapshot, and makes it if
// necessary. It reports false if a file has taken that name since.
func (r *reviver) inTreeFor(ctx context.Context, id catalog.ID, origin stripe.ID) (dir catalog.ID, ok bool, err error) {
	here := id
	if alias, err := r.existing.aliases.Get(string(id[:])); err != nil {
		return dir, false, err
	} else if alias != nil {
		here = catalog.ID(alias)
	}
	if at, err := r.existing.pathOf(here); at != "" || err != nil {
		return here, true, err
	}
	encoded, err := r.dirs.Get(string(id[:]))
	if err != nil {
		return dir, false, err
	}
	it, _, err := catalog.UnmarshalItem(encoded)
	if err != nil {
		return dir, false, err
	}
	it.Dir, ok, err = r.inTreeFor(ctx, it.Dir, origin)
	if !ok || err != nil {
		return dir, false, err
	}
	it.Entry.Dir, it.Entry.Origin = catalog.NewID(), origin
	there, err := r.enterIfFree(ctx, *it)
	if err != nil {
		return dir, false, err
	}
	return there.Dir, there.IsDir(), nil
}

// enterIfFree enters an item unless its name is taken, and returns the entry that has the name afterwards.
func (r *reviver) enterIfFree(ctx context.Context, it catalog.Item) (*catalog.Entry, error) {
	found, err := r.archive.Catalog().Lookup(ctx, it.Dir, it.Entry.Name)
	if err != nil {
		return nil, err
	} else if found[0].Entry != nil {
		return found[0].Entry, nil
	}
	if err := r.enter(ctx, it); err != nil {
		return nil, err
	}
	return it.Entry, r.flush(ctx)
}
