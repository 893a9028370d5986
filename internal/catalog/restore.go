package catalog

import (
	"context"
	"errors"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
)

// Rebuild opens a catalog that is being rebuilt, or starts one in format 1 in a table that holds none.
// Until FinishRebuild, Open refuses it.
func Rebuild(ctx context.Context, table store.Table, ring *cryptex.Keyring) (*Catalog, error) {
	c, rebuilding, err := load(ctx, table, ring)
	if errors.Is(err, ErrNoCatalog) {
		for _, prefix := range []string{dirPrefix, stripetable.Prefix} {
			for partition, err := range table.Partitions(ctx, prefix) {
				if err != nil {
					return nil, err
				}
				return nil, fault.Errorf(fault.Invalid, "parts of a catalog are left, such as %s: move them out of the way first", partition)
			}
		}
		if err := create(ctx, table, ring, false, []store.Row{{Key: []byte(rebuildKey), Value: []byte{1}}}); err != nil {
			return nil, err
		}
		c, rebuilding, err = load(ctx, table, ring)
	}
	if err != nil {
		return nil, err
	} else if !rebuilding {
		return nil, fault.Errorf(fault.Invalid, "the archive has a catalog, which a rebuild never writes over: `fta admin check --repair` mends a damaged one, and --merge adds to an old one; "+
			"to do without it, move it out of the way first")
	}
	return c, c.MakeDirs(ctx, RootID, SystemID)
}

// IsBeingRebuilt reports whether a rebuild has yet to finish.
func (c *Catalog) IsBeingRebuilt(ctx context.Context) (bool, error) {
	row, err := c.table.Get(ctx, rowstore.ArchivePartition, []byte(rebuildKey))
	return err == nil && row[0] != nil, err
}

var errRebuildTakenOver = fault.Errorf(fault.Unavailable, "another process has taken over the rebuild")

// claimRebuild puts the id of a rebuild's lease in the row that marks the catalog as being rebuilt, if that row is still there.
func (c *Catalog) claimRebuild(ctx context.Context, id ID) error {
	was, err := c.table.Get(ctx, rowstore.ArchivePartition, []byte(rebuildKey))
	if err != nil {
		return err
	} else if was[0] == nil {
		return errRebuildTakenOver
	}
	return c.swapRebuildRow(ctx, was[0], id[:])
}

// FinishRebuild ends the rebuild that has this lease, unless another has begun since.
func (w *Writer) FinishRebuild(ctx context.Context) error {
	return w.Catalog.swapRebuildRow(ctx, w.id[:], nil)
}

func (c *Catalog) swapRebuildRow(ctx context.Context, from, to []byte) error {
	key := []byte(rebuildKey)
	applied, err := c.apply(ctx, store.Batch{
		Partition: rowstore.ArchivePartition, If: []store.Row{{Key: key, Value: from}}, Set: []store.Row{{Key: key, Value: to}},
	})
	if err == nil && !applied {
		err = errRebuildTakenOver
	}
	return err
}

// Restore adds items to the catalog, and makes the directories that they are in or stand for. Items may come in any order and more
// than once. Of two items with one name, the later stays and the other goes to the trash, unless both are the same directory or
// version. replaces reports whether e is later than old, and is called from several goroutines. With repoint, a file that the catalog
// already has is pointed at the item's data, since a rebuild that was stopped may have found less of it.
func (c *Catalog) Restore(ctx context.Context, items []Item, replaces func(e, old *Entry) (bool, error), repoint bool) error {
	dirs, changes := map[ID]bool{}, make([]*Change, len(items))
	var ids []ID
	for i, it := range items {
		if err := it.Validate(); err != nil {
			return err
		}
		for _, id := range []ID{it.Dir, it.Entry.Dir} {
			if id != (ID{}) && !dirs[id] {
				dirs[id], ids = true, append(ids, id)
			}
		}
		changes[i] = &Change{Parent: ExistingNode(it.Dir, 0), Entry: it.Entry, edit: func(ctx context.Context, w *bucketWriter, n *nameRows) error {
			return w.restore(ctx, n, it.Entry, replaces, repoint)
		}}
	}
	if err := c.MakeDirs(ctx, ids...); err != nil {
		return err
	}
	return c.commitLevels(ctx, parentsFirst(changes), nil)
}

// parentsFirst divides changes into levels, such that a directory's entry is on an earlier level than what is in the directory. If
// the contents were committed first and the process then stopped, a merge that is run again would find that the catalog has those
// files, and leave them in a directory that no path leads to.
func parentsFirst(changes []*Change) (levels [][]*Change) {
	parents := map[ID]ID{}
	for _, change := range changes {
		if change.Entry.IsDir() {
			parents[change.Entry.Dir] = change.Parent.id
		}
	}
	for _, change := range changes {
		depth := 0
		// The depth is bounded in case damaged items form a cycle.
		for dir, ok := parents[change.Parent.id]; ok && depth < len(parents); dir, ok = parents[dir] {
			depth++
		}
		for len(levels) <= depth {
			levels = append(levels, nil)
		}
		levels[depth] = append(levels[depth], change)
	}
	return levels
}

func (w *bucketWriter) restore(ctx context.Context, n *nameRows, e *Entry, replaces func(e, old *Entry) (bool, error), repoint bool) (err error) {
	found := e
	repointed := func(old *Entry) *Entry {
		if !repoint || old.IsDir() || !old.Is(found) {
			return old
		}
		next := *old
		next.Origin, next.Piece, next.List, next.Pieces = found.Origin, found.Piece, found.List, found.Pieces
		return &next
	}
	if old := n.entry.entry; e.Trashed == 0 {
		later := old == nil
		if !later {
			if later, err = replaces(e, old); err != nil {
				return err
			}
		}
		if later && old != nil && old.Is(e) && e.Terms == (Terms{}) {
			kept := *e
			kept.Terms, e = old.Terms, &kept
		}
		if later {
			n.entry.entry = e
		} else {
			n.entry.entry = repointed(old)
		}
		if old == nil || old.Is(e) {
			return nil
		} else if later {
			e = old
		}
		e = e.InTrash()
		e.Tag = [8]byte{}
	}
	if e.Tag == [8]byte{} {
		tagged, id := *e, DerivedID(e.Dir, e.Name, e.Version)
		tagged.Tag, e = [8]byte(id[:8]), &tagged
	}
	now, err := w.current(ctx, n, e)
	if err == nil && now.entry == nil {
		w.addToTrash(n, e)
	} else if err == nil {
		w.set(n, now, repointed(now.entry))
	}
	return err
}
