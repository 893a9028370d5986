package catalog

import (
	"cmp"
	"context"

	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// A head holds only the state and the totals of its bucket. So if a head is damaged, the bucket's rows can still be read, but
// nothing shows that they are complete, and the bucket cannot be written.

// guessState infers the state of a bucket from its children. A split makes them in order, so the last child means split, and only
// the first means frozen.
func (d *directory) guessState(ctx context.Context, prefix string) (bucketState, error) {
	for _, guess := range []struct {
		digit string
		state bucketState
	}{{"f", split}, {"0", frozen}} {
		if child, err := d.table.Get(ctx, d.partition(prefix+guess.digit), headKey); err != nil || child[0] != nil {
			return guess.state, err
		}
	}
	return open, nil
}

// findWithoutHeads is like find, but needs no heads and reads no checkpoints. It reports whether it has found every name, because
// without a head it cannot tell an absent name from a lost one.
func (d *directory) findWithoutHeads(ctx context.Context, names []*nameRows) bool {
	for _, n := range names {
		prefix := ""
		state, err := d.guessState(ctx, prefix)
		for ; err == nil && state == split && len(prefix) < maxPrefix; state, err = d.guessState(ctx, prefix) {
			prefix += string(hexDigits[n.hash.digit(len(prefix))])
		}
		if err != nil {
			return false
		}
		key := n.hash.key(kindEntry)
		values, err := d.table.Get(ctx, d.partition(prefix), key)
		if err != nil {
			return false
		}
		n.checkpoint = slot{}
		n.entry, _ = d.open(store.Row{Key: key, Value: values[0]})
		if n.entry.entry == nil {
			return false
		}
	}
	return true
}

// holdsWithoutHead reports whether the rows that can be read have an entry, under its name and in or out of the trash as it is.
func (d *directory) holdsWithoutHead(ctx context.Context, e *Entry) (holds bool, err error) {
	look := func(found *Entry, readErr error) bool {
		holds = readErr == nil && found.Is(e) && found.Name == e.Name && found.Tag == e.Tag
		err = encoding.UnlessUnreadable(readErr)
		return !holds && err == nil
	}
	if d.scan(ctx, "", []byte{kindOf(e)}, look) && e.IsDir() { // a mend would restore a directory's entry from its copy
		d.scan(ctx, "", []byte{kindSubdir}, look)
	}
	return holds, cmp.Or(err, ctx.Err())
}

// scanWithoutHead is like scan, for a bucket whose head is damaged.
func (d *directory) scanWithoutHead(ctx context.Context, prefix string, cursor []byte, yield func(*Entry, error) bool) bool {
	state, err := d.guessState(ctx, prefix)
	if err != nil {
		return yield(nil, err)
	} else if state == split {
		return d.scanChildren(ctx, prefix, cursor, yield)
	}
	for row, err := range store.Rows(ctx, d.table, d.partition(prefix), cursor, []byte{cursor[0] + 1}) {
		var s slot
		if err == nil {
			s, err = d.open(row)
		}
		if !yield(s.entry, err) {
			return false
		}
	}
	return true
}
