package catalog

import (
	"context"
	"errors"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// tombstoneAge is how long the head of a destroyed directory stays, so that a process that was at work in it is told that
// it was removed, and not that the catalog is damaged.
const tombstoneAge = 24 * time.Hour

// Purge destroys a directory that is in the trash, with all that is in it, unless it has been brought back. It reports
// whether it has. After a failure it can be called again.
func (c *Catalog) Purge(ctx context.Context, it Item) (bool, error) {
	mark := &Edit{Item: it, To: func(now *Entry) *Entry {
		marked := *now
		marked.Purging = true
		return &marked
	}}
	if it.Entry.Trashed == 0 || !it.Entry.IsDir() {
		return false, errors.New("only a directory in the trash can be purged")
	}
	if err := c.Edit(ctx, mark); err != nil || !mark.Done {
		return false, err
	}
	if err := c.directory(it.Entry.Dir).destroy(ctx); err != nil {
		return false, err
	}
	return true, c.Edit(ctx, &Edit{Item: it, To: func(*Entry) *Entry { return nil }})
}

// destroy closes a directory to writes, destroys its subdirectories, and only then removes its rows, which point at them.
func (d *directory) destroy(ctx context.Context) error {
	switch b, _, err := d.get(ctx, ""); {
	case errors.Is(err, encoding.ErrMissing):
		return nil
	case err != nil:
		return err
	case b.head.Emptied != 0:
		// An earlier call may have stopped here. A mend would take the rows that it left for files, if the head were damaged.
		return d.removeBuckets(ctx, "")
	}
	if err := d.close(ctx); err != nil {
		return err
	}
	// Finish any move first, because it may need to read the outcome of its step from one of these heads.
	if _, err := d.FinishMove(ctx); err != nil {
		return err
	}
	for _, kind := range []byte{kindSubdir, kindTrash} {
		var failure error
		d.scan(ctx, "", []byte{kind}, func(e *Entry, err error) bool {
			failure = err
			if err == nil && e.IsDir() {
				failure = d.directory(e.Dir).destroy(ctx)
			}
			return failure == nil
		})
		if failure != nil {
			return failure
		}
	}
	if err := d.release(ctx); err != nil {
		return err
	}
	// Every bucket is closed or split for good, so these writes need no condition.
	tombstone := store.Batch{Partition: d.partition(""), Set: []store.Row{d.headRow("", head{State: closed, Emptied: time.Now().Unix()})}}
	if _, err := d.apply(ctx, tombstone); err != nil {
		return err
	}
	return d.removeBuckets(ctx, "")
}

// release queues the stripes that a closed directory needs for gc, and the directory itself for DropTombstones.
func (d *directory) release(ctx context.Context) error {
	if err := d.CheckSame(ctx); err != nil || !d.Indexed() { // which tells of an upgrade
		return err
	}
	var released []index.Release
	err := d.eachReference(ctx, d.id, func(_ *Entry, _ index.Name, u use) error {
		if released = append(released, index.Release{Stripe: u.stripe, Bytes: u.bytes}); len(released) < index.MaxListed {
			return nil
		}
		defer func() { released = nil }()
		return d.index.Add(ctx, map[index.Queue]*index.Work{index.Suspects: {Released: released}})
	})
	if errors.Is(err, fault.Lost) && !d.isEmptied(ctx) { // damage must not keep it in the trash, but some of its stripes stay unknown
		_, err = d.index.Distrust(ctx)
	}
	if err != nil && !errors.Is(err, fault.Lost) {
		return err
	}
	return d.index.Add(ctx, map[index.Queue]*index.Work{index.Suspects: {Released: released}, index.Emptied: {Dirs: []ID{d.id}}})
}

func (d *directory) close(ctx context.Context) error {
	for range rowstore.MaxTries {
		settled := true
		err := d.leaves(ctx, "", func(b bucket) error {
			if b.head.State == closed {
				return nil
			}
			if b.head.State == frozen {
				settled = false
				return d.split(ctx, b)
			}
			b.head.State = closed
			applied, err := d.apply(ctx, d.update(b, b.head, nil))
			settled = settled && applied
			return err
		})
		if err != nil || settled {
			return err
		}
	}
	return fault.Errorf(fault.Unavailable, "other processes kept changing a directory through %d tries", rowstore.MaxTries)
}

// removeBuckets removes the rows and heads of an emptied directory at and below a prefix, except for the head of its top bucket.
func (d *directory) removeBuckets(ctx context.Context, prefix string) error {
	last, err := d.table.Get(ctx, d.partition(prefix+"f"), headKey)
	for i := 0; err == nil && last[0] != nil && i < len(hexDigits); i++ {
		err = d.removeBuckets(ctx, prefix+hexDigits[i:i+1])
	}
	if err == nil {
		err = d.clear(ctx, prefix)
	}
	if err == nil && prefix != "" {
		_, err = d.apply(ctx, store.Batch{Partition: d.partition(prefix), Set: []store.Row{{Key: headKey}}})
	}
	return err
}

func (b bucket) isOldTombstone() bool {
	return b.head.Emptied != 0 && time.Since(time.Unix(b.head.Emptied, 0)) >= tombstoneAge
}

// dropTombstone removes the last head of a directory that was destroyed at least tombstoneAge ago.
func (d *directory) dropTombstone(ctx context.Context, b bucket) error {
	if !b.isOldTombstone() {
		return nil
	} else if d.Indexed() {
		if err := d.rollup.Remove(ctx, d.id); err != nil {
			return err
		}
	}
	if err := d.removeBuckets(ctx, ""); err != nil {
		return err
	}
	_, err := d.apply(ctx, store.Batch{Partition: d.partition(""), Set: []store.Row{{Key: headKey}}})
	return err
}

// queueTombstones queues every destroyed directory that still has a head for DropTombstones.
func (c *Catalog) queueTombstones(ctx context.Context) error {
	return c.directories(ctx, func(id ID, top bucket) error {
		if top.head.State != closed {
			return nil
		}
		return c.index.Add(ctx, map[index.Queue]*index.Work{index.Emptied: {Dirs: []ID{id}}})
	})
}

// DropTombstones removes what is left of the directories that were destroyed long ago, as far as the index knows of them.
func (c *Catalog) DropTombstones(ctx context.Context) error {
	return parallel.Each(c.index.Read(ctx, index.Emptied), index.AtOnce, func(w *index.Work) error {
		for _, id := range w.Dirs {
			d := c.directory(id)
			b, _, err := d.get(ctx, "")
			if encoding.IsUnreadable(err) && d.vanished(ctx) {
				continue
			} else if err != nil || !b.isOldTombstone() {
				return encoding.UnlessUnreadable(err)
			} else if err := d.dropTombstone(ctx, b); err != nil {
				return err
			}
		}
		return c.index.Remove(ctx, []index.Ticket{w.Ticket})
	})
}
