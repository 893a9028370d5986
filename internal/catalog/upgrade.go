package catalog

import (
	"cmp"
	"context"
	"slices"

	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// Format returns the number of the catalog's format, as far as this process has learnt it.
func (c *Catalog) Format() int {
	if c.Indexed() {
		return 2
	}
	return 1
}

// Upgrade puts the catalog in format 2, unless it is in it. From then on every writer keeps the index, and release 1 refuses the
// catalog. The index is not ready until Reindex has made it.
func (c *Catalog) Upgrade(ctx context.Context) error {
	for try, done := 0, false; !done; try++ {
		err := rowstore.Pause(ctx, try, "the archive's own rows")
		if err == nil {
			done, err = c.tryUpgrade(ctx)
		}
		if err != nil {
			return err
		}
	}
	c.NoteIndexed()
	// Release 1 reads the root's head on the way to every path.
	for try, d := 0, c.directory(RootID); ; try++ {
		b, _, err := d.get(ctx, "")
		if err := cmp.Or(err, rowstore.Pause(ctx, try, "the root directory")); err != nil {
			return err
		}
		if done, err := c.apply(ctx, d.rewrite(b)); done || err != nil {
			return err
		}
	}
}

// tryUpgrade marks the three rows that release 1 reads before it writes, in one write: the format when it starts, the retired keys at each
// commit, and the last move before it begins or finishes one.
func (c *Catalog) tryUpgrade(ctx context.Context) (done bool, err error) {
	moves, err := c.FinishMove(ctx)
	if err != nil {
		return false, err
	}
	values, err := fetchArchiveRows(ctx, c.rowStore())
	if err == nil {
		err = c.CheckFetched(values)
	}
	if err != nil {
		return false, err
	}
	batch, err := c.IndexedBatch(values)
	if err != nil {
		return false, err
	}
	last := cmp.Or(moves.last, noMove(0))
	last.Indexed = true
	batch.If = append(batch.If, store.Row{Key: []byte(moveKey), Value: moves.row.Stored()})
	batch.Set = slices.Concat(batch.Set, moves.row.Batch(last).Set, []store.Row{formatRow(c.ring, true)})
	return c.apply(ctx, batch)
}
