package catalog

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/census"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rollup"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/stripe"
)

// Reindex makes the index again from the other rows, and makes it ready. It can run beside any other command, and be stopped and
// called again. It leaves the census to a look. progress is told how many stripes or directories have been done since its last call.
func (c *Catalog) Reindex(ctx context.Context, counts *census.Census, progress func(done int)) error {
	if err := c.CheckSettled(ctx); err != nil {
		return err
	}
	state, err := c.index.Distrust(ctx)
	if err != nil {
		return err
	}
	// A mend that began in between has not seen this era.
	if err := c.CheckSettled(ctx); err != nil {
		return err
	}
	if err := c.eachBadIndexRow(ctx, func(partition string, row store.Row) (err error) {
		if partition != stripetable.CensusPartition && partition != index.Partition {
			_, err = c.apply(ctx, store.Batch{Partition: partition, If: []store.Row{row}, Set: []store.Row{{Key: row.Key}}})
		}
		return err
	}); err != nil {
		return err
	}
	// The stripes come first, since a writer adds a name only to a row of back-references that exists.
	stripes, err := c.IndexStripes(ctx, state, progress)
	if err == nil {
		err = counts.Reset(ctx, stripes)
	}
	if err == nil {
		err = c.indexDirectories(ctx, progress)
	}
	if err != nil {
		return err
	}
	if done, err := c.index.Replace(ctx, state, index.State{Era: state.Era, Ready: true, Unverified: true}); done || err != nil {
		return err
	}
	return cmp.Or(c.index.CheckEra(ctx, state), index.Damage("its state has changed"))
}

// eachBadIndexRow calls visit for each row of the index that cannot be opened.
func (c *Catalog) eachBadIndexRow(ctx context.Context, visit func(partition string, row store.Row) error) error {
	for partition, err := range c.table.Partitions(ctx, "") {
		if err != nil {
			return err
		}
		kind := partition[:strings.IndexByte(partition, '/')+1]
		if !slices.Contains([]string{index.QueuePrefix, backrefs.Prefix, rollup.Prefix, index.Partition, intentPartition, stripetable.CensusPartition}, cmp.Or(kind, partition)) {
			continue
		}
		for row, err := range store.Rows(ctx, c.table, partition, nil, nil) {
			if err == nil && !c.index.IsIntact(partition, row) {
				err = visit(partition, row)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// indexDirectories adds what every directory holds to the index. It rewrites each head first, so that a writer which has not kept the
// index has either written by then, or has to start again. A move that is not finished by then keeps the index at its destination.
func (c *Catalog) indexDirectories(ctx context.Context, progress func(done int)) error {
	if _, err := c.FinishMove(ctx); err != nil {
		return err
	}
	var refs backrefs.Additions
	var totals rollup.Changes
	var summed []ID
	flushRefs := func() error {
		rows := refs.Rows()
		refs = backrefs.Additions{}
		return c.backrefs.Add(ctx, rows, func(*backrefs.Row, bool) error { return nil })
	}
	flushTotals := func() error {
		links := make([][][16]byte, len(summed))
		err := parallel.Try(len(summed), index.AtOnce, func(i int) (err error) {
			links[i], err = c.rollup.Resum(ctx, summed[i])
			return err
		})
		for i, dir := range summed {
			for _, hash := range links[i] {
				totals.Links = append(totals.Links, index.Name{Dir: dir, Hash: hash})
			}
		}
		if totals.Counted = summed; err == nil {
			err = c.rollup.Carry(ctx, totals)
		}
		progress(len(summed))
		totals, summed = rollup.Changes{}, nil
		return err
	}
	err := c.rewriteHeads(ctx, func(dir ID) error {
		if dir != SystemID {
			summed = append(summed, dir)
		}
		err := c.eachReference(ctx, dir, func(e *Entry, name index.Name, u use) error {
			if refs.Add(u.stripe, name, u.piece); e.IsDir() {
				totals.Arrivals = append(totals.Arrivals, rollup.Arrival{Dir: e.Dir, Name: name})
			}
			if refs.Full() {
				return flushRefs()
			} else if totals.Len() >= index.MaxListed {
				return flushTotals()
			}
			return nil
		})
		if err != nil || len(summed) < headsAtOnce {
			return err
		}
		return flushTotals()
	})
	if err == nil {
		err = flushRefs()
	}
	if err == nil {
		err = flushTotals()
	}
	if err != nil {
		return err
	}
	return c.queueTombstones(ctx)
}

// eachReference calls visit for each use of each item in a directory.
func (c *Catalog) eachReference(ctx context.Context, dir ID, visit func(*Entry, index.Name, use) error) error {
	namer := c.Namer(dir)
	for e, err := range c.Contents(ctx, dir) {
		if err == nil {
			name := index.Name{Dir: dir, Hash: namer.Hash(e.Name)}
			err = c.eachUse(ctx, e, 0, func(u use) error { return visit(e, name, u) })
			// If it has moved or been repacked, its stripes were made live again, after the heads had been rewritten.
			if c.HasLeft(ctx, Item{Dir: dir, Entry: e}, err) {
				continue
			}
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// CheckIndex returns index.ErrDamaged if a row of the index cannot be read or, once the index is ready, if it disagrees with the other
// rows. It cannot tell for a part that changes while it is read.
func (c *Catalog) CheckIndex(ctx context.Context, counts *census.Census) error {
	return c.checkIndex(ctx, func(ctx context.Context) error {
		if err := counts.Check(ctx); err != nil {
			return err
		}
		return c.checkIndexedDirectories(ctx)
	})
}

// checkIndex opens the rows of the index and, if it is ready, has compare compare it with the other rows.
func (c *Catalog) checkIndex(ctx context.Context, compare func(context.Context) error) error {
	if !c.Indexed() {
		return nil
	}
	if err := c.eachBadIndexRow(ctx, func(partition string, row store.Row) error {
		return index.Damage("%s cannot be read", Row{Partition: partition, Key: row.Key})
	}); err != nil {
		return err
	}
	state, err := c.SettleIndex(ctx)
	if err != nil || !state.Ready {
		return err
	}
	err = compare(ctx)
	if errors.Is(err, index.ErrDamaged) && c.index.CheckEra(ctx, state) != nil {
		return ctx.Err()
	}
	return err
}

func (c *Catalog) checkIndexedDirectories(ctx context.Context) error {
	var refs backrefs.Additions
	flush := func() error {
		rows := refs.Rows()
		refs = backrefs.Additions{}
		return parallel.Try(len(rows), index.AtOnce, func(i int) error { return c.checkRefs(ctx, rows[i]) })
	}
	err := c.directories(ctx, func(dir ID, top bucket) error {
		if top.head.State == closed {
			return nil
		}
		err := c.rollup.Check(ctx, dir, func() (subdirs []rollup.Arrival, err error) {
			err = c.eachReference(ctx, dir, func(e *Entry, name index.Name, u use) error {
				if refs.Add(u.stripe, name, u.piece); e.IsDir() && e.Trashed == 0 {
					subdirs = append(subdirs, rollup.Arrival{Dir: e.Dir, Name: name})
				}
				if refs.Full() {
					return flush()
				}
				return nil
			})
			return subdirs, err
		}, func() error {
			_, err := c.SettleIndex(ctx)
			return err
		})
		if errors.Is(err, fault.Lost) && c.isDestroyed(ctx, dir) {
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return flush()
}

// checkRefs makes sure that a stripe's back-references have the names and the pieces under which it has been found.
func (c *Catalog) checkRefs(ctx context.Context, found *backrefs.Row) error {
	row, err := c.refsOf(ctx, found.Stripe)
	if row != nil && slices.ContainsFunc(found.Pieces, func(p backrefs.Piece) bool { return !row.HasPiece(p) }) { // none is ever taken off
		return index.Damage("the back-references of stripe %s lack a piece", found.Stripe)
	}
	for i := 0; row != nil && err == nil && i < len(found.Refs); i++ {
		if name := found.Refs[i]; !row.Has(name) {
			err = c.checkRef(ctx, found.Stripe, name)
		}
	}
	return err
}

// checkRef looks again at a name that a stripe's back-references lacked, since the name may have let go of the stripe in between.
func (c *Catalog) checkRef(ctx context.Context, id stripe.ID, name index.Name) error {
	before, err := c.refsOf(ctx, id)
	if before == nil || before.Has(name) {
		return err
	}
	found, _, err := c.directory(name.Dir).byHash(ctx, [][16]byte{name.Hash}, true)
	needs := false
	for _, e := range found[name.Hash] {
		err = errors.Join(err, c.eachUse(ctx, e, 0, func(u use) error { needs = needs || u.stripe == id; return nil }))
	}
	if err != nil || !needs {
		return encoding.UnlessUnreadable(err)
	}
	if after, err := c.refsOf(ctx, id); after == nil || !after.IsAsRead(before) {
		return err
	}
	return index.Damage("the back-references of stripe %s lack a name", id)
}
