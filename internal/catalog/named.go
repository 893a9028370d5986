package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"path"
	"slices"

	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

// namedRows is what a directory holds under some names. Under each, the entry comes first.
type namedRows = map[[16]byte][]*Entry

// byHash reads the entries under some names and, with all, the checkpoints and the trash. Like Contents, it does not miss a file
// that moves on during the call. It returns nothing for a directory that has been destroyed, and reports whether it is being
// destroyed.
func (d *directory) byHash(ctx context.Context, hashes [][16]byte, all bool) (found namedRows, doomed bool, err error) {
	found = namedRows{}
	for some := range slices.Chunk(hashes, store.MaxRows-1) {
		names := make([]*nameRows, len(some))
		for i, hash := range some {
			names[i] = &nameRows{hash: hash}
		}
		for try, steady := 0, false; !steady; try++ {
			if err = rowstore.Pause(ctx, try, "a directory"); err == nil {
				steady, doomed, err = d.readNames(ctx, names, all, found)
			}
			if errors.Is(err, encoding.ErrMissing) && d.isGone(ctx) {
				return nil, false, nil
			} else if err != nil {
				return nil, false, err
			}
		}
	}
	return found, doomed, nil
}

// readNames adds the rows of some names to found. It reports false if a bucket has split meanwhile.
func (d *directory) readNames(ctx context.Context, names []*nameRows, all bool, found namedRows) (steady, doomed bool, err error) {
	leaves, err := d.find(ctx, "", names)
	checkpoints := map[nameHash]*Entry{}
	if err == nil && all && slices.ContainsFunc(leaves, func(l leaf) bool { return l.head.Checkpoints > 0 }) {
		for _, n := range names {
			checkpoints[n.hash] = n.checkpoint.entry
		}
		leaves, err = d.find(ctx, "", names) // since it reads the checkpoints after the entries
	}
	if err != nil {
		return false, false, err
	}
	for _, l := range leaves {
		doomed = doomed || l.head.State == closed
		for _, n := range l.names {
			found[n.hash] = slices.DeleteFunc([]*Entry{n.entry.entry, checkpoints[n.hash]}, func(e *Entry) bool { return e == nil })
		}
		if !all || l.head.rowsOf(kindTrash) == 0 {
			continue
		}
		if err := d.addTrash(ctx, l, found); err != nil {
			return false, false, err
		}
		if now, _, err := d.get(ctx, l.prefix); err != nil || now.head.State == split {
			return false, false, err
		}
	}
	return true, doomed, nil
}

// addTrash adds what a leaf has in the trash under its names to found. It reads all of its trash, unless that is much more.
func (d *directory) addTrash(ctx context.Context, l leaf, found namedRows) error {
	const rowsForScan = 16
	wanted, starts := map[nameHash]bool{}, [][]byte(nil)
	for _, n := range l.names {
		wanted[n.hash], starts = true, append(starts, n.hash.key(kindTrash))
	}
	if l.head.rowsOf(kindTrash) <= rowsForScan*int64(len(l.names)) {
		starts = [][]byte{{kindTrash}}
	}
	for _, from := range starts {
		for row, err := range store.Rows(ctx, d.table, d.partition(l.prefix), from, slices.Concat(from, bytes.Repeat([]byte{0xff}, 25))) {
			if err != nil {
				return err
			}
			var hash nameHash
			if copy(hash[:], row.Key[1:]); !wanted[hash] {
				continue
			}
			s, err := d.open(row)
			if err != nil {
				return d.AsDamage(ctx, row.Value, err)
			}
			found[hash] = append(found[hash], s.entry)
		}
	}
	return nil
}

// isGone reports whether a directory has no rows because it was destroyed, and not because they are lost.
func (d *directory) isGone(ctx context.Context) bool {
	if !d.vanished(ctx) || d.id == RootID || d.id == SystemID {
		return false
	}
	e, _, err := d.entryOf(ctx, d.id)
	return err == nil && (e == nil || e.Purging)
}

// isDestroyed reports whether gc has closed a directory, or has removed its last head.
func (c *Catalog) isDestroyed(ctx context.Context, dir ID) bool {
	made, destroyed, _ := c.DirState(ctx, dir)
	return destroyed || !made && c.directory(dir).isGone(ctx)
}

// entryOf returns the entry of a directory, in the tree or the trash, and the directory that has it. The entry is nil if the index
// does not lead to it, as while the directory is being made, moved or destroyed.
func (c *Catalog) entryOf(ctx context.Context, dir ID) (e *Entry, in ID, err error) {
	name, known, err := c.rollup.Parent(ctx, dir)
	if !known {
		return nil, in, err
	}
	d := c.directory(name.Dir)
	if d.vanished(ctx) {
		return nil, in, nil
	}
	found, _, err := d.byHash(ctx, [][16]byte{name.Hash}, true)
	for _, e := range found[name.Hash] {
		if e.Dir == dir {
			return e, name.Dir, nil
		}
	}
	return nil, in, err
}

// PathOf returns the path that a directory has or had, and when it went to the trash, by itself or with the nearest directory above it
// that did. The path is empty if the index does not lead to it.
func (c *Catalog) PathOf(ctx context.Context, dir ID) (at string, trashed int64, err error) {
	for depth := 0; dir != RootID; depth++ {
		var e *Entry
		if e, dir, err = c.entryOf(ctx, dir); e == nil || e.Purging || depth > 2*MaxDepth {
			return "", 0, err
		}
		at, trashed = "/"+e.Name+at, cmp.Or(trashed, e.Trashed)
	}
	return cmp.Or(at, "/"), trashed, nil
}

// FilesIn calls visit for each file in the tree that may have data in one of some stripes, perhaps more than once. It reports false if the
// index cannot tell, as when a directory is being moved.
func (c *Catalog) FilesIn(ctx context.Context, ids []stripe.ID, visit func(path string, it Item) error) (known bool, err error) {
	state, err := c.SettleIndex(ctx)
	for i := 0; err == nil && state.Ready && i < len(ids); i++ {
		var row *backrefs.Row
		row, err = c.refsOf(ctx, ids[i])
		byDir := map[ID][][16]byte{}
		for j := 0; row != nil && j < len(row.Refs); j++ {
			byDir[row.Refs[j].Dir] = append(byDir[row.Refs[j].Dir], row.Refs[j].Hash)
		}
		for dir, hashes := range byDir {
			if known, err := c.filesUnder(ctx, dir, hashes, visit); !known || err != nil {
				return false, err
			}
		}
	}
	return state.Ready && err == nil, err
}

func (c *Catalog) filesUnder(ctx context.Context, dir ID, hashes [][16]byte, visit func(string, Item) error) (known bool, err error) {
	found, doomed, err := c.directory(dir).byHash(ctx, hashes, false)
	if err != nil || doomed || len(found) == 0 || dir == SystemID {
		return true, err
	}
	at, trashed, err := c.PathOf(ctx, dir)
	for _, hash := range hashes {
		if e := found[hash]; err == nil && at != "" && trashed == 0 && len(e) > 0 && !e[0].IsDir() {
			err = visit(path.Join(at, e[0].Name), Item{Dir: dir, Entry: e[0]})
		}
	}
	return at != "", err
}

// UnderNames returns the checkpoints, the entries and the trash that a directory has under the names with some hashes.
func (c *Catalog) UnderNames(ctx context.Context, dir ID, hashes [][16]byte) (map[[16]byte][]*Entry, error) {
	found, _, err := c.directory(dir).byHash(ctx, hashes, true)
	return found, err
}

// CheckUnderNames fails if a row has been lost from one of the buckets that would have some names. UnderNames cannot tell that from a
// row that was removed. It reports false if it cannot tell either, because a bucket keeps changing.
func (c *Catalog) CheckUnderNames(ctx context.Context, dir ID, hashes [][16]byte) (certain bool, err error) {
	const tries = 3
	d, certain := c.directory(dir), true
	err = d.eachBucketOf(ctx, hashes, func(b bucket) error {
		sure, err := d.checkBucket(ctx, b)
		for try := 1; try < tries && !sure && err == nil; try++ {
			if b, _, err = d.get(ctx, b.prefix); err != nil || b.head.State == split {
				break
			}
			sure, err = d.checkBucket(ctx, b)
		}
		certain = certain && sure
		return err
	})
	return certain, err
}

// directoryRows is the catalog as package rollup reads it.
type directoryRows struct{ *Catalog }

func (c directoryRows) Own(ctx context.Context, dir ID) (Totals, error) {
	d := c.directory(dir)
	sum, err := d.sum(ctx)
	if errors.Is(err, encoding.ErrMissing) && d.isGone(ctx) {
		err = nil
	}
	return sum, err
}

func (c directoryRows) Named(ctx context.Context, dir ID, hashes [][16]byte, trash bool) (map[[16]byte][]*Entry, error) {
	found, _, err := c.directory(dir).byHash(ctx, hashes, trash)
	return found, err
}
