package catalog

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rollup"
	"nlda/internal/store"
)

// Totals are the sums over a tree, without its top and without the trash.
type Totals = rollup.Totals

// totals returns the sums over one bucket.
func (h *head) totals() Totals {
	return Totals{
		Files: h.Entries - h.Dirs, Dirs: h.Dirs, Bytes: h.FileBytes, Holes: h.Holes, Depth: int(min(h.Entries, 1)),
		Leftovers: h.Checkpoints + h.rowsOf(kindTrash),
	}
}

// IndexedTotals returns the totals of a tree from the index, and reports false if that cannot tell. Depth is then only an upper
// bound.
func (c *Catalog) IndexedTotals(ctx context.Context, top ID) (Totals, bool, error) {
	return c.indexedTotals(ctx, top, 0)
}

// RecentTotals is like IndexedTotals, but may leave out the commits that other processes have under way, and so does not disturb them.
func (c *Catalog) RecentTotals(ctx context.Context, top ID) (Totals, bool, error) {
	return c.indexedTotals(ctx, top, LeaseTerm)
}

func (c *Catalog) indexedTotals(ctx context.Context, top ID, age time.Duration) (Totals, bool, error) {
	if can, err := c.canUseTotals(ctx, age); !can {
		return Totals{}, false, err
	}
	t, err := c.rollup.Totals(ctx, top)
	return t, err == nil, index.UnlessUnusable(err)
}

// Totals is IndexedTotals or, failing that, CountTotals.
func (c *Catalog) Totals(ctx context.Context, top ID) (Totals, error) {
	if t, known, err := c.IndexedTotals(ctx, top); known || err != nil {
		return t, err
	}
	return c.CountTotals(ctx, top)
}

// CountTotals adds up the heads of the directories below one, and reads no file's entry. If it meets damage, it returns that error
// with the sums of all that it could read. It does not count leftovers or limits.
func (c *Catalog) CountTotals(ctx context.Context, top ID) (Totals, error) {
	return c.TotalsWithin(ctx, top, func(string, *Entry) bool { return true })
}

// TotalsWithin is like CountTotals, but descends only into the directories for which enter returns true. enter is given paths relative
// to top, and is called from several goroutines.
func (c *Catalog) TotalsWithin(ctx context.Context, top ID, enter func(below string, dir *Entry) bool) (t Totals, err error) {
	var mu sync.Mutex
	var damage error
	noteDamage := func(err error) error {
		if !errors.Is(err, fault.Lost) {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		damage = cmp.Or(damage, err)
		return nil
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(readAhead)
	var add func(id ID, at string, depth int) error
	add = func(id ID, at string, depth int) error {
		sum, err := c.directory(id).sum(ctx)
		mu.Lock()
		t.Files, t.Dirs, t.Bytes, t.Holes = t.Files+sum.Files, t.Dirs+sum.Dirs, t.Bytes+sum.Bytes, t.Holes+sum.Holes
		if sum.Depth > 0 {
			t.Depth = max(t.Depth, depth)
		}
		mu.Unlock()
		if err = noteDamage(err); err != nil || sum.Dirs == 0 {
			return err
		}
		for e, err := range c.Subdirs(ctx, id) {
			if err == nil {
				below := path.Join(at, e.Name)
				descend := func() error { return add(e.Dir, below, depth+1) }
				if enter(below, e) && !group.TryGo(descend) {
					err = descend()
				}
			}
			if err = noteDamage(err); err != nil {
				return err
			}
		}
		return nil
	}
	group.Go(func() error { return add(top, "", 1) })
	err = group.Wait()
	return t, cmp.Or(err, damage)
}

// sum adds up a directory's heads. If one is damaged, it adds up the entries instead, and returns that sum with the error.
func (d *directory) sum(ctx context.Context) (Totals, error) {
	var sum head
	err := d.leaves(ctx, "", func(b bucket) error {
		h := b.head
		sum.Entries, sum.Dirs, sum.FileBytes, sum.Holes = sum.Entries+h.Entries, sum.Dirs+h.Dirs, sum.FileBytes+h.FileBytes, sum.Holes+h.Holes
		sum.Rows, sum.Checkpoints = sum.Rows+h.Rows, sum.Checkpoints+h.Checkpoints
		return nil
	})
	if errors.Is(err, fault.Lost) {
		sum = head{}
		d.scan(ctx, "", []byte{kindEntry}, func(e *Entry, _ error) bool {
			sum.count(1, kindEntry, slot{entry: e})
			return true
		})
	}
	return sum.totals(), err
}

// SubdirsWith returns a function like Subdirs that may leave out the subdirectories which have neither leftovers nor limits, at or
// below them, and those for whose totals wanted returns false. Those totals count a subdirectory's own limits too.
func (c *Catalog) SubdirsWith(ctx context.Context, wanted func(Totals) bool) (func(context.Context, ID) iter.Seq2[*Entry, error], error) {
	if can, err := c.canUseTotals(ctx, 0); !can {
		return c.Subdirs, err
	}
	return func(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
		return func(yield func(*Entry, error) bool) {
			hashes, err := c.rollup.Marked(ctx, dir, wanted)
			if err != nil {
				c.Subdirs(ctx, dir)(yield)
				return
			}
			for some := range slices.Chunk(hashes, store.MaxRows-1) {
				found, _, err := c.directory(dir).byHash(ctx, some, false)
				if err != nil && !yield(nil, err) {
					return
				}
				for _, hash := range some {
					if e := found[hash]; len(e) > 0 && e[0].IsDir() && !yield(e[0], nil) {
						return
					}
				}
			}
		}
	}, nil
}
