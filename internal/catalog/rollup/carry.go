package rollup

import (
	"context"
	"maps"
	"slices"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// linksAtOnce is how many links of a directory change in one write. Each takes two keys of a look-up.
const linksAtOnce = store.MaxRows/2 - 1

// Arrival says that a directory may have been given a name.
type Arrival struct {
	_    struct{} `cbor:",toarray"`
	Dir  format.ID
	Name index.Name
}

// Changes are what some writes may have changed of the totals.
type Changes struct {
	// Counted are the directories whose own totals may have changed.
	Counted []format.ID `cbor:"1,keyasint,omitempty"`
	// Links are the names that may have gained or lost a subdirectory, or whose subdirectory may have other limits.
	Links    []index.Name `cbor:"2,keyasint,omitempty"`
	Arrivals []Arrival    `cbor:"3,keyasint,omitempty"`
}

// Append adds other changes.
func (c *Changes) Append(o Changes) {
	c.Counted, c.Links, c.Arrivals = append(c.Counted, o.Counted...), append(c.Links, o.Links...), append(c.Arrivals, o.Arrivals...)
}

// Len returns the number of changes.
func (c *Changes) Len() int { return len(c.Counted) + len(c.Links) + len(c.Arrivals) }

// carrier carries some changes up to the root.
type carrier struct {
	*Table
	mu sync.Mutex
	// stale has the links to read again, by directory. A link is true if its name may have changed, and false if only what is
	// below it has.
	stale map[format.ID]map[[16]byte]bool
	// above has the parents that are known. It only decides the order of the work.
	above map[format.ID]format.ID
}

// Carry brings the totals up to date with some changes, each of which must have been made or be past making.
//
// A directory may be moved meanwhile. Its new parent is written before its totals are read for the new link, and a change of its
// totals is written before its parent is read. So at least one of the two processes sees what the other has done.
func (t *Table) Carry(ctx context.Context, changes Changes) error {
	c := &carrier{Table: t, stale: map[format.ID]map[[16]byte]bool{}, above: map[format.ID]format.ID{}}
	if err := c.adopt(ctx, changes.Arrivals); err != nil {
		return err
	}
	for _, name := range changes.Links {
		c.markStale(name, true)
	}
	var counted []format.ID
	for _, dir := range changes.Counted {
		if _, known := c.above[dir]; !known && dir != format.RootID {
			counted, c.above[dir] = append(counted, dir), format.ID{}
		}
	}
	err := parallel.Try(len(counted), index.AtOnce, func(i int) error {
		name, known, err := t.Parent(ctx, counted[i])
		if known {
			c.climb(counted[i], name)
		}
		return err
	})
	for err == nil && len(c.stale) > 0 {
		err = c.refreshLowest(ctx)
	}
	return err
}

func (c *carrier) markStale(name index.Name, renamed bool) {
	if c.stale[name.Dir] == nil {
		c.stale[name.Dir] = map[[16]byte]bool{}
	}
	c.stale[name.Dir][name.Hash] = c.stale[name.Dir][name.Hash] || renamed
}

// climb notes that the link to a directory has to be read again.
func (c *carrier) climb(dir format.ID, to index.Name) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.above[dir] = to.Dir
	c.markStale(to, false)
}

// adopt gives each directory that has arrived its parent, if it is still there. It reads the old parent first, and always writes the
// new one, so that a process that was paused after it had found the directory elsewhere cannot write over it.
func (c *carrier) adopt(ctx context.Context, pending []Arrival) error {
	for try := 0; len(pending) > 0; try++ {
		if err := rowstore.Pause(ctx, try, "a directory's parent"); err != nil {
			return err
		}
		old, byDir := make([][]store.Row, len(pending)), map[format.ID][]int{}
		for i, a := range pending {
			byDir[a.Name.Dir] = append(byDir[a.Name.Dir], i)
		}
		err := parallel.Try(len(pending), index.AtOnce, func(i int) (err error) {
			old[i], err = c.get(ctx, pending[i].Dir, keyOf(pending[i].Dir, kindParent))
			return err
		})
		dirs, there := slices.Collect(maps.Keys(byDir)), make([]bool, len(pending))
		if err == nil {
			err = parallel.Try(len(dirs), index.AtOnce, func(i int) error { return c.findArrivals(ctx, pending, byDir[dirs[i]], there) })
		}
		if err != nil {
			return err
		}
		var found []Arrival
		var batches []store.Batch
		for i, a := range pending {
			if there[i] {
				partition := partitionOf(a.Dir)
				found = append(found, a)
				batches = append(batches, store.Batch{Partition: partition, If: old[i], Set: []store.Row{c.index.Seal(partition, old[i][0].Key, &parent{a.Name})}})
			}
		}
		applied, err := c.index.Rows.ApplyEach(ctx, batches)
		if err != nil {
			return err
		}
		pending = nil
		for i, a := range found {
			if applied[i] {
				c.climb(a.Dir, a.Name)
			} else {
				pending = append(pending, a)
			}
		}
	}
	return nil
}

// findArrivals sets there for each of some arrivals in one directory that is still under its name.
func (c *carrier) findArrivals(ctx context.Context, all []Arrival, some []int, there []bool) error {
	for _, trash := range []bool{false, true} {
		var hashes [][16]byte
		for _, i := range some {
			if !there[i] {
				hashes = append(hashes, all[i].Name.Hash)
			}
		}
		named, err := c.dirs.Named(ctx, all[some[0]].Name.Dir, hashes, trash)
		if err != nil {
			return err
		}
		for _, i := range some {
			there[i] = there[i] || slices.ContainsFunc(named[all[i].Name.Hash], func(e *format.Entry) bool { return e.Dir == all[i].Dir })
		}
	}
	return nil
}

// refreshLowest refreshes the stale links of the directories that are not known to have a child with stale links.
func (c *carrier) refreshLowest(ctx context.Context) error {
	waits := map[format.ID]bool{}
	for dir := range c.stale {
		waits[c.above[dir]] = true
	}
	dirs := slices.DeleteFunc(slices.Collect(maps.Keys(c.stale)), func(dir format.ID) bool { return waits[dir] })
	if len(dirs) == 0 { // parents that were read before and after a move can form a cycle
		dirs = slices.Collect(maps.Keys(c.stale))
	}
	links := make([]map[[16]byte]bool, len(dirs))
	for i, dir := range dirs {
		links[i] = c.stale[dir]
		delete(c.stale, dir)
	}
	return parallel.Try(len(dirs), index.AtOnce, func(i int) error {
		for some := range slices.Chunk(slices.Collect(maps.Keys(links[i])), linksAtOnce) {
			renamed := slices.ContainsFunc(some, func(hash [16]byte) bool { return links[i][hash] })
			for try, done := 0, false; !done; try++ {
				err := rowstore.Pause(ctx, try, "a directory's totals")
				if err == nil {
					done, err = c.refresh(ctx, dirs[i], some, renamed)
				}
				if err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// refresh reads some links of a directory again. It reports false if another process has written first.
//
// The write is conditional on the sum, which is read before the totals are. It is made even if nothing differs, since that stops a
// process that was paused after it had read other totals.
func (c *carrier) refresh(ctx context.Context, dir format.ID, hashes [][16]byte, renamed bool) (done bool, err error) {
	r, err := c.readLinks(ctx, dir, hashes)
	if err != nil || !renamed && !slices.ContainsFunc(r.now, func(link *Totals) bool { return link != nil }) {
		return true, err // what has changed is in the trash, or has been moved away
	}
	partition := partitionOf(dir)
	batch := store.Batch{Partition: partition, If: []store.Row{r.sumRow, r.parentRow}}
	for i, hash := range hashes {
		r.sum.add(-1, r.stored[i])
		r.sum.add(1, r.now[i])
		plain, marked := store.Row{Key: keyOf(dir, kindLink, hash[:]...)}, store.Row{Key: keyOf(dir, kindMarked, hash[:]...)}
		if link := r.now[i]; link != nil && link.Leftovers+link.Limits > 0 {
			marked = c.index.Seal(partition, marked.Key, link)
		} else if link != nil {
			plain = c.index.Seal(partition, plain.Key, link)
		}
		batch.Set = append(batch.Set, plain, marked)
	}
	batch.Set = append(batch.Set, c.index.Seal(partition, r.sumRow.Key, &r.sum))
	if applied, err := c.index.Rows.Apply(ctx, batch); !applied {
		return false, err
	}
	p, err := index.Open[parent](c.index, partition, r.parentRow)
	if p != nil {
		c.climb(dir, p.Name)
	}
	return true, err
}

// reading is some links of a directory as they are stored, and as they should be now. A link that is absent is nil.
type reading struct {
	sumRow, parentRow store.Row
	sum               Totals
	stored, now       []*Totals
}

func (t *Table) readLinks(ctx context.Context, dir format.ID, hashes [][16]byte) (r reading, err error) {
	keys := [][]byte{keyOf(dir, kindParent), keyOf(dir, kindSum)}
	for _, hash := range hashes {
		keys = append(keys, keyOf(dir, kindLink, hash[:]...), keyOf(dir, kindMarked, hash[:]...))
	}
	rows, err := t.get(ctx, dir, keys...)
	if err != nil {
		return r, err
	}
	r = reading{parentRow: rows[0], sumRow: rows[1], stored: make([]*Totals, len(hashes)), now: make([]*Totals, len(hashes))}
	for i, row := range rows[1:] {
		switch totals, err := index.Open[Totals](t.index, partitionOf(dir), row); {
		case err != nil:
			return r, err
		case i == 0:
			r.sum.add(1, totals)
		case totals != nil:
			r.stored[(i-1)/2] = totals
		}
	}
	named, err := t.dirs.Named(ctx, dir, hashes, false)
	if err != nil {
		return r, err
	}
	return r, parallel.Try(len(hashes), index.AtOnce, func(i int) (err error) {
		if found := named[hashes[i]]; len(found) > 0 && found[0].IsDir() {
			r.now[i], err = t.linkTo(ctx, found[0])
		}
		return err
	})
}
