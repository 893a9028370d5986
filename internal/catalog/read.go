package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"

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

// Checkpoints is like Entries, for the checkpoints of unfinished puts.
func (c *Catalog) Checkpoints(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return c.rowsOf(ctx, dir, kindCheckpoint)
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
