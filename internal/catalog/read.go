package catalog

import (
	"bytes"
	"context"
	"encoding/hex"
	"iter"
	"strings"

	"nlda/internal/fault"
	"nlda/internal/posix"
	"nlda/internal/store"
)

// Root returns an entry for the root directory, which has no name and no stored attributes.
func Root() *Entry { return &Entry{Mode: posix.TypeDir | 0o755, Dir: RootID} }

// Found is what a directory holds under a name. Either may be nil.
type Found struct{ Entry, Checkpoint *Entry }

// Lookup finds many names in one directory at once.
func (c *Catalog) Lookup(ctx context.Context, dir ID, names ...string) ([]Found, error) {
	if len(names) == 0 {
		return nil, nil
	}
	d := c.directory(dir)
	wanted := make([]*name, len(names))
	for i, n := range names {
		wanted[i] = &name{hash: d.namer.Hash(n)}
	}
	if _, err := d.find(ctx, "", wanted); err != nil {
		return nil, err
	}
	found := make([]Found, len(names))
	for i, n := range wanted {
		found[i] = Found{n.entry.entry, n.checkpoint.entry}
	}
	return found, nil
}

// Entries yields the entries of a directory in no useful order; each that is there throughout, exactly once.
// After an error it goes on with what can still be read.
func (c *Catalog) Entries(ctx context.Context, dir ID) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		c.directory(dir).scan(ctx, "", []byte{kindEntry}, yield)
	}
}

// scan yields the entries with keys from cursor on, in the buckets at or below prefix. It reports whether to go on.
func (d *directory) scan(ctx context.Context, prefix string, cursor []byte, yield func(*Entry, error) bool) bool {
	fail := func(err error) bool { return yield(nil, err) && ctx.Err() == nil }
	first, _, err := d.get(ctx, prefix)
	if err != nil {
		return fail(err)
	}
	// While the head stays the same it says how many entries to expect, which shows a row that has been lost.
	counting, seen := len(cursor) == 1, int64(0)
	for now := first; now.head.State != split; {
		if counting && seen == first.head.Entries {
			return true
		}
		page, err := d.table.Scan(ctx, d.partition(prefix), cursor, []byte{kindEntry + 1})
		if err == nil {
			now, _, err = d.get(ctx, prefix)
		}
		if err != nil {
			return fail(err)
		}
		if now.head.State == split { // so the page may be what was left while it was cleared
			break
		}
		counting = counting && bytes.Equal(now.stored, first.stored)
		if len(page) == 0 {
			return !counting || fail(fault.Errorf(fault.Lost, "the catalog has %d of the directory's %d entries", seen, first.head.Entries))
		}
		for _, row := range page {
			s, err := d.open(row)
			if !yield(s.entry, err) {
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
	for _, digit := range hexDigits {
		if !d.scan(ctx, prefix+string(digit), cursor, yield) {
			return false
		}
	}
	return true
}

// Totals are the sums over all directories.
type Totals struct{ Files, Dirs, Bytes int64 }

// Totals adds up the directories' heads, without reading an entry.
func (c *Catalog) Totals(ctx context.Context) (t Totals, err error) {
	for partition, err := range c.table.Partitions(ctx, dirPrefix) {
		if err != nil {
			return t, err
		}
		digits, prefix, _ := strings.Cut(strings.TrimPrefix(partition, dirPrefix), "/")
		if id, _ := hex.DecodeString(digits); len(id) == len(ID{}) && prefix == "" {
			if err := c.directory(ID(id)).addTotals(ctx, "", &t); err != nil {
				return t, err
			}
		}
	}
	return t, nil
}

func (d *directory) addTotals(ctx context.Context, prefix string, t *Totals) error {
	b, _, err := d.get(ctx, prefix)
	t.Files += b.head.Entries - b.head.Dirs
	t.Dirs += b.head.Dirs
	t.Bytes += b.head.FileBytes
	for i := 0; b.head.State == split && i < len(hexDigits) && err == nil; i++ {
		err = d.addTotals(ctx, prefix+hexDigits[i:i+1], t)
	}
	return err
}
