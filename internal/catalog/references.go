package catalog

import (
	"context"
	"errors"
	"iter"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/store"
	"nlda/stripe"
)

// headsAtOnce is how many heads are rewritten in one call.
const headsAtOnce = 500

// Directories yields the id of every directory that has rows, whether or not an entry points at it.
func (c *Catalog) Directories(ctx context.Context) iter.Seq2[ID, error] {
	return func(yield func(ID, error) bool) {
		for partition, err := range c.table.Partitions(ctx, dirPrefix) {
			if id, prefix, ok := parseBucket(partition); (err != nil || ok && prefix == "") && !yield(id, err) {
				return
			}
		}
	}
}

// parseBucket is the reverse of directory.partition.
func parseBucket(partition string) (dir ID, prefix string, ok bool) {
	rest, isDir := strings.CutPrefix(partition, dirPrefix)
	digits, prefix, _ := strings.Cut(rest, "/")
	dir, ok = format.ParseID(digits)
	return dir, prefix, ok && isDir
}

// directories calls visit for each directory that Directories yields, with its top bucket.
func (c *Catalog) directories(ctx context.Context, visit func(ID, bucket) error) error {
	for id, err := range c.Directories(ctx) {
		if err != nil {
			return err
		}
		d := c.directory(id)
		b, _, err := d.get(ctx, "")
		if encoding.IsUnreadable(err) && d.vanished(ctx) {
			continue
		} else if err == nil {
			err = visit(id, b)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// vanished reports whether a directory without a readable head has been removed since it was listed, or has nothing but a head
// that was sealed with a retired key.
func (d *directory) vanished(ctx context.Context) bool {
	rows, err := d.table.Scan(ctx, d.partition(""), nil, nil)
	return err == nil && (len(rows) == 0 || len(rows) == 1 && d.HasRetiredKey(rows[0].Value))
}

// HasVanished reports whether an error from reading a directory is explained by its having no rows at all any more.
func (c *Catalog) HasVanished(ctx context.Context, id ID, readErr error) bool {
	return errors.Is(readErr, encoding.ErrMissing) && c.directory(id).vanished(ctx)
}

// References calls visit for every stripe that an entry, a checkpoint or an item in the trash points at, perhaps many times. If a
// stripe was condemned before the call, is not visited, and is still condemned, then nothing points at it and nothing ever will.
func (c *Catalog) References(ctx context.Context, visit func(stripe.ID) error) error {
	if _, err := c.FinishMove(ctx); err != nil {
		return err
	}
	return c.rewriteHeads(ctx, func(id ID) error {
		return c.eachReference(ctx, id, func(_ *Entry, _ index.Name, u use) error { return visit(u.stripe) })
	})
}

// HasLeft reports whether the error from reading an item's pieces is explained by the item's having been destroyed, repacked or moved
// since it was read. Its pieces may then have been removed.
func (c *Catalog) HasLeft(ctx context.Context, it Item, piecesErr error) bool {
	if !errors.Is(piecesErr, encoding.ErrMissing) {
		return false
	}
	for now, err := range c.Named(ctx, it.Dir, it.Entry.Name) {
		if err != nil || now.List == it.Entry.List {
			return false
		}
	}
	return true
}

// rewriteHeads rewrites the heads of each directory, and then calls visit for the directory. Any commit that has already made
// its checks then fails its condition and checks again. If the rewrite loses a race for a head, the winner's write has the same
// effect.
func (c *Catalog) rewriteHeads(ctx context.Context, visit func(ID) error) error {
	var rewrites []store.Batch
	var dirs []ID
	flush := func() error {
		_, err := c.table.Apply(ctx, rewrites...)
		for i := 0; err == nil && i < len(dirs); i++ {
			err = visit(dirs[i])
		}
		rewrites, dirs = nil, nil
		return err
	}
	err := c.directories(ctx, func(id ID, top bucket) error {
		if top.head.Emptied != 0 { // it has been destroyed, and another gc may be about to remove its last head
			return nil
		}
		d := c.directory(id)
		dirs = append(dirs, id)
		err := d.leaves(ctx, "", func(b bucket) error {
			if b.head.State == open {
				rewrites = append(rewrites, d.rewrite(b))
			}
			return nil
		})
		if err != nil || len(rewrites)+len(dirs) < headsAtOnce {
			return err
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// Tidy removes the heads of directories that were destroyed long ago, and the pieces whose stripes are gone. It keeps the lists
// for which inUse returns true, because their pieces may be the only trace of a stripe that has lost its record.
func (c *Catalog) Tidy(ctx context.Context, inUse func(list ID) (bool, error)) error {
	if err := c.directories(ctx, func(id ID, b bucket) error { return c.directory(id).dropTombstone(ctx, b) }); err != nil {
		return err
	}
	// No entry can come to count such a piece, because a commit checks that its stripes are live.
	return c.DropPieces(ctx, inUse, func(id stripe.ID) (bool, error) {
		s, err := c.Stripe(ctx, id)
		return errors.Is(err, ErrNoStripe) || err == nil && s.State == Dead, encoding.UnlessUnreadable(err)
	})
}

// CheckDirectory makes sure that a directory's heads agree with its rows. It skips a bucket that changes while it is read.
func (c *Catalog) CheckDirectory(ctx context.Context, id ID) error {
	d := c.directory(id)
	return d.leaves(ctx, "", func(b bucket) error {
		_, err := d.checkBucket(ctx, b)
		return err
	})
}

// checkBucket fails if a bucket's rows do not add up to its head. It reports false if it cannot tell, since the bucket has changed.
func (d *directory) checkBucket(ctx context.Context, b bucket) (certain bool, err error) {
	if b.head.Emptied != 0 || b.stored == nil {
		return true, nil
	}
	var counted head
	for row, err := range store.Rows(ctx, d.table, d.partition(b.prefix), store.After(headKey), nil) {
		var s slot
		if err == nil {
			s, err = d.open(row)
		}
		if err != nil {
			return false, d.AsDamage(ctx, row.Value, err)
		}
		counted.count(1, row.Key[0], s)
	}
	counted.State, counted.Step, counted.Refused = b.head.State, b.head.Step, b.head.Refused
	if now, _, err := d.get(ctx, b.prefix); err != nil || counted == b.head || string(now.stored) != string(b.stored) {
		return counted == b.head, err
	}
	return true, fault.Errorf(fault.Lost, "the directory's rows do not add up to what its head says: it has %d, and should have %d", counted.Rows, b.head.Rows)
}
