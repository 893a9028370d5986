package catalog

import (
	"context"
	"maps"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rollup"
	"nlda/internal/store"
)

// settle settles intents whose writes have been made, or can no longer be.
func (c *Catalog) settle(ctx context.Context, intents []*intent) error {
	if len(intents) == 0 {
		return nil
	}
	var totals rollup.Changes
	var renamed, released index.Work
	removal := store.Batch{Partition: intentPartition}
	for i, in := range intents {
		totals.Append(in.Totals)
		removal.Set = append(removal.Set, store.Row{Key: in.key})
		renamed.Names, released.Released = append(renamed.Names, in.Renamed...), append(released.Released, in.Released...)
		if i < len(intents)-1 && len(renamed.Names)+len(released.Released) < index.MaxListed {
			continue
		}
		work := map[index.Queue]*index.Work{index.Renamed: &renamed, index.Suspects: &released}
		maps.DeleteFunc(work, func(_ index.Queue, w *index.Work) bool { return len(w.Names)+len(w.Released) == 0 })
		if err := c.index.Add(ctx, work); err != nil {
			return err
		}
		renamed, released = index.Work{}, index.Work{}
	}
	if err := c.rollup.Carry(ctx, totals); err != nil {
		return err
	}
	_, err := c.apply(ctx, removal)
	return err
}

// settleOwn settles the intents of writes whose outcomes this process knows. A failure does not undo those writes, so it only leaves
// the intents for others.
func (c *Catalog) settleOwn(ctx context.Context, intents []*intent) { _ = c.settle(ctx, intents) }

// eachIntents calls do for the stored intents, a few at a time, once it has made sure that their writes can no longer land. It
// leaves out those that are younger than age, unless that is zero.
func (c *Catalog) eachIntents(ctx context.Context, age time.Duration, do func([]*intent) error) error {
	const atOnce = 64
	var some []*intent
	flush := func() error {
		var heads []seenHead
		for _, in := range some {
			heads = append(heads, in.Heads...)
		}
		err := parallel.Try(len(heads), index.AtOnce, func(i int) error { return c.shutOut(ctx, heads[i]) })
		if err == nil {
			err = do(some)
		}
		some = nil
		return err
	}
	for row, err := range store.Rows(ctx, c.table, intentPartition, nil, nil) {
		var in *intent
		if err == nil {
			in, err = index.Open[intent](c.index, intentPartition, row)
		}
		if err == nil && time.Since(time.Unix(in.Time, 0)).Abs() >= age {
			if in.key, some = row.Key, append(some, in); len(some) == atOnce {
				err = flush()
			}
		}
		if err != nil {
			return err
		}
	}
	return flush()
}

// shutOut rewrites a head if it is still in a given state, so that no write that is conditional on that state can land.
func (c *Catalog) shutOut(ctx context.Context, seen seenHead) error {
	d := c.directory(seen.Dir)
	b, _, err := d.get(ctx, seen.Prefix)
	if (err == nil || encoding.IsUnreadable(err)) && (b.stored == nil || sumOfHead(b.stored) != seen.Sum) {
		return nil
	} else if err == nil {
		_, err = c.apply(ctx, d.rewrite(b))
	}
	return err
}

// SettleIndex brings the index up to date with every write to a directory that has been made by now, and returns its state. It does
// nothing if the index is not ready.
func (c *Catalog) SettleIndex(ctx context.Context) (index.State, error) { return c.settleOlder(ctx, 0) }

func (c *Catalog) settleOlder(ctx context.Context, age time.Duration) (index.State, error) {
	state, err := c.index.State(ctx)
	if err != nil || !state.Ready {
		return state, err
	}
	return state, c.eachIntents(ctx, age, func(intents []*intent) error { return c.settle(ctx, intents) })
}

// canUseTotals reports whether the index has the totals of directories, with all changes that are older than age. It does not if the
// catalog is damaged on their way to the root, or cannot be written.
func (c *Catalog) canUseTotals(ctx context.Context, age time.Duration) (bool, error) {
	state, err := c.settleOlder(ctx, age)
	return err == nil && state.Ready, index.UnlessUnusable(err)
}
