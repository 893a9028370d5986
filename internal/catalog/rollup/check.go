package rollup

import (
	"bytes"
	"context"
	"slices"

	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// addUp reads a directory's sum, and then adds up its links.
func (t *Table) addUp(ctx context.Context, dir format.ID) (sumRow store.Row, sum Totals, hashes [][16]byte, err error) {
	rows, err := t.get(ctx, dir, keyOf(dir, kindSum))
	if err != nil {
		return sumRow, sum, nil, err
	}
	err = t.eachLink(ctx, dir, kindLink, func(hash [16]byte, link *Totals) {
		sum.add(1, link)
		hashes = append(hashes, hash)
	})
	return rows[0], sum, hashes, err
}

// Resum makes a directory's sum that of its links, and returns the hashes of their names.
func (t *Table) Resum(ctx context.Context, dir format.ID) ([][16]byte, error) {
	for try := 0; ; try++ {
		if err := rowstore.Pause(ctx, try, "a directory's totals"); err != nil {
			return nil, err
		}
		was, sum, hashes, err := t.addUp(ctx, dir)
		if err != nil || was.Value == nil && len(hashes) == 0 {
			return nil, err
		}
		batch := store.Batch{Partition: partitionOf(dir), If: []store.Row{was}, Set: []store.Row{t.index.Seal(partitionOf(dir), was.Key, &sum)}}
		if applied, err := t.index.Rows.Apply(ctx, batch); applied || err != nil {
			return hashes, err
		}
	}
}

// Check returns index.ErrDamaged if a directory's rows here are wrong. subdirs lists its subdirectories, and settle carries up all
// changes that have begun. Either of those rewrites the sum, so a difference counts only if the sum is the same afterwards.
func (t *Table) Check(ctx context.Context, dir format.ID, subdirs func() ([]Arrival, error), settle func() error) error {
	was, sum, hashes, err := t.addUp(ctx, dir)
	if err != nil {
		return err
	}
	children, err := subdirs()
	if err != nil {
		return err
	}
	stored, err := index.Open[Totals](t.index, partitionOf(dir), was)
	right := sameTotals(stored, &sum) || stored == nil && len(hashes) == 0
	for i := 0; err == nil && right && i < len(children); i++ {
		var name index.Name
		name, _, err = t.Parent(ctx, children[i].Dir)
		right, hashes = name == children[i].Name, append(hashes, name.Hash)
	}
	slices.SortFunc(hashes, func(a, b [16]byte) int { return bytes.Compare(a[:], b[:]) })
	for some := range slices.Chunk(slices.Compact(hashes), linksAtOnce) {
		if err == nil && right {
			var r reading
			r, err = t.readLinks(ctx, dir, some)
			right = slices.EqualFunc(r.stored, r.now, sameTotals)
		}
	}
	if err != nil || right {
		return err
	}
	if err := settle(); err != nil {
		return err
	}
	if now, err := t.get(ctx, dir, was.Key); err != nil || !bytes.Equal(now[0].Value, was.Value) {
		return err
	}
	return index.Damage("it has the wrong totals for directory %s", dir)
}

// sameTotals ignores the depth, which is only a bound.
func sameTotals(a, b *Totals) bool {
	if a == nil || b == nil {
		return a == b
	}
	x, y := *a, *b
	x.Depth = y.Depth
	return x == y
}
