package catalog

import (
	"context"

	"nlda/internal/store"
)

// A head only says what its bucket's rows come to. So where one is damaged, the rows can still be read, though nothing shows that
// they are all there, and nothing can be written.

// guessState works out the state of a bucket from its children, which are made in order.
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

// findWithoutHeads is find for entries alone. It reports whether it has found them all, since it cannot tell that a name is absent.
func (d *directory) findWithoutHeads(ctx context.Context, names []*name) bool {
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
		if n.entry, _ = d.open(store.Row{Key: key, Value: values[0]}); n.entry.entry == nil {
			return false
		}
	}
	return true
}

// scanWithoutHead is scan for a bucket whose head is damaged.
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
