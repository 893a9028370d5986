package catalog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"path"
	"sync"

	"golang.org/x/sync/errgroup"

	"nlda/internal/base/fault"
	"nlda/internal/host/posix"
	"nlda/internal/store"
)

// Root returns an entry for the root directory, with the attributes that it starts with.
func Root() *Entry { return &Entry{Mode: posix.TypeDir | 0o755, Dir: RootID} }

// Found is what a directory holds under a name. Either may be nil.
type Found struct{ Entry, Checkpoint *Entry }

// Lookup finds many names in one directory at once.
func (c *Catalog) Lookup(ctx context.Context, dir ID, names ...string) ([]Found, error) {
	if len(names) == 0 {
		return nil, nil
	}
	d := c.directory(dir)
	wanted := make([]*nameRows, len(names))
	for i, n := range names {
		wanted[i] = &nameRows{hash: d.namer.Hash(n)}
	}
	if _, err := d.find(ctx, "", wanted); err != nil && (!errors.Is(err, fault.Lost) || !d.findWithoutHeads(ctx, wanted)) {
		return nil, err
	}
	found := make([]Found, len(names))
	for i, n := range wanted {
		found[i] = Found{n.entry.entry, n.checkpoint.entry}
	}
	return found, nil
}

// Entries yields the entries of a directory, in no useful order. An entry that exists during the whole call is yielded exactly
// once. After an error it goes on with what can still be read.
func (c *Catalog) Entries(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return c.rowsOf(ctx, dir, kindEntry)
}

// Subdirs is like Entries, but yields only directories, and does not read the other entries.
func (c *Catalog) Subdirs(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return c.rowsOf(ctx, dir, kindSubdir)
}

// Trash is like Entries, for what was removed or replaced in a directory.
func (c *Catalog) Trash(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return c.rowsOf(ctx, dir, kindTrash)
}

// Contents yields a directory's checkpoints, then its entries, then its trash. A file passes through them in that order, so one
// that moves on during the call is not missed.
func (c *Catalog) Contents(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return c.rowsOf(ctx, dir, kindCheckpoint, kindEntry, kindTrash)
}

// Named is like Contents, for one name.
func (c *Catalog) Named(ctx context.Context, dir ID, entryName string) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		found, err := c.directory(dir).named(ctx, entryName)
		if err != nil {
			yield(nil, err)
			return
		}
		for _, e := range found {
			if e != nil && !yield(e, nil) {
				return
			}
		}
	}
}

func (d *directory) named(ctx context.Context, entryName string) ([]*Entry, error) {
	n := &nameRows{hash: d.namer.Hash(entryName)}
	leaves, err := d.find(ctx, "", []*nameRows{n})
	if err != nil {
		return nil, err
	}
	b, found := leaves[0].bucket, []*Entry{n.checkpoint.entry, n.entry.entry}
	if b.head.rowsOf(kindTrash) == 0 {
		return found, nil
	}
	from := n.hash.key(kindTrash)
	for row, err := range store.Rows(ctx, d.table, d.partition(b.prefix), from, append(from[:len(from):len(from)], bytes.Repeat([]byte{0xff}, 9)...)) {
		var s slot
		if err == nil {
			s, err = d.open(row)
		}
		if err != nil {
			return nil, err
		}
		found = append(found, s.entry)
	}
	if now, _, err := d.get(ctx, b.prefix); err != nil || now.head.State != split {
		return found, err
	}
	return d.named(ctx, entryName)
}

func (c *Catalog) rowsOf(ctx context.Context, dir ID, kinds ...byte) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		d := c.directory(dir)
		for _, kind := range kinds {
			if !d.scan(ctx, "", []byte{kind}, yield) {
				return
			}
		}
	}
}

// ErrShort means that a listing has yielded every row that exists, but that the directory's head counts more.
var ErrShort = fault.Errorf(fault.Lost, "the catalog has lost rows")

// scan yields the rows of one kind from cursor on, in the buckets at or below prefix. It reports whether to go on.
func (d *directory) scan(ctx context.Context, prefix string, cursor []byte, yield func(*Entry, error) bool) bool {
	fail := func(err error) bool { return yield(nil, err) && ctx.Err() == nil }
	first, _, err := d.get(ctx, prefix)
	if errors.Is(err, fault.Lost) {
		return fail(err) && d.scanWithoutHead(ctx, prefix, cursor, yield)
	} else if err != nil {
		return fail(err)
	}
	// If the head does not change during the scan, its count says how many rows to expect, and so a lost row is noticed.
	kind := cursor[0]
	counting, seen, expected := len(cursor) == 1, int64(0), first.head.rowsOf(kind)
	for now := first; now.head.State != split; {
		if counting && seen == expected {
			return true
		}
		page, err := d.table.Scan(ctx, d.partition(prefix), cursor, []byte{kind + 1})
		if err == nil {
			now, _, err = d.get(ctx, prefix)
		}
		if err != nil {
			return fail(err)
		}
		if now.head.State == split { // the bucket is being cleared, so the page may be incomplete
			break
		}
		counting = counting && bytes.Equal(now.stored, first.stored)
		if len(page) == 0 {
			return !counting || prefix != "" && d.isEmptied(ctx) || fail(fmt.Errorf("%w: it has %d of the directory's %d entries", ErrShort, seen, expected))
		}
		for _, row := range page {
			s, err := d.open(row)
			if !yield(s.entry, d.AsDamage(ctx, row.Value, err)) {
				return false
			}
			if err == nil {
				seen++
			} else {
				counting = false
			}
		}
		cursor = store.After(page[len(page)-1].Key)
	}
	return d.scanChildren(ctx, prefix, cursor, yield)
}

func (d *directory) scanChildren(ctx context.Context, prefix string, cursor []byte, yield func(*Entry, error) bool) bool {
	for _, digit := range hexDigits {
		if !d.scan(ctx, prefix+string(digit), cursor, yield) {
			return false
		}
	}
	return true
}

// Totals are the sums over a tree, without its top and without the trash.
type Totals struct {
	Files, Dirs, Bytes, Holes int64
	Depth                     int // of its deepest entry
}

// Totals adds up the heads of the directories below one, and reads no file's entry. If it meets damage, it returns that error
// with the sums of all that it could read.
func (c *Catalog) Totals(ctx context.Context, top ID) (Totals, error) {
	return c.TotalsWithin(ctx, top, func(string, *Entry) bool { return true })
}

// TotalsWithin is like Totals, but descends only into the directories for which enter returns true. enter is given paths relative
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
		t.Files, t.Dirs, t.Bytes, t.Holes = t.Files+sum.Entries-sum.Dirs, t.Dirs+sum.Dirs, t.Bytes+sum.FileBytes, t.Holes+sum.Holes
		if sum.Entries > 0 {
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
func (d *directory) sum(ctx context.Context) (sum head, err error) {
	err = d.leaves(ctx, "", func(b bucket) error {
		h := b.head
		sum.Entries, sum.Dirs, sum.FileBytes, sum.Holes = sum.Entries+h.Entries, sum.Dirs+h.Dirs, sum.FileBytes+h.FileBytes, sum.Holes+h.Holes
		return nil
	})
	if errors.Is(err, fault.Lost) {
		sum = head{}
		d.scan(ctx, "", []byte{kindEntry}, func(e *Entry, _ error) bool {
			sum.count(1, kindEntry, slot{entry: e})
			return true
		})
	}
	return sum, err
}
