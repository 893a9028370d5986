package stripetable

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

// In format 2, each change of a record is counted in the census exactly once, although no write can reach both:
//
//  1. The writer reads the guard of the record's partition, and announces the change in the census's partition.
//  2. It writes the record together with a receipt, on condition that the guard is unchanged.
//  3. Any process counts the change if it has a receipt, and removes the announcement in the same write. If it has none, that
//     process first changes the guard, so that it will never get one.
//  4. That process removes the receipt.

// CensusPartition has the census, and the changes that it has not counted yet.
const CensusPartition = "census"

const (
	kindChange = 'c'
	// maxBacklog is how many of its changes a process leaves uncounted while it works.
	maxBacklog = 32
)

// Change is an announced change of a stripe's record.
type Change struct {
	// Before and After are nil if there is no record, or it is not indexed.
	Before *Stripe `cbor:"1,keyasint,omitzero"`
	After  *Stripe `cbor:"2,keyasint,omitzero"`
	Guard  []byte  `cbor:"3,keyasint,omitempty"`

	// Row is the announcement. Its key is kindChange, the stripe's id and random bytes.
	Row store.Row `cbor:"-"`
	// Made says that the record was written.
	Made bool `cbor:"-"`
}

// Validate returns an error if either record is malformed.
func (c *Change) Validate() (err error) {
	for _, s := range []*Stripe{c.Before, c.After} {
		if s != nil {
			err = errors.Join(err, s.Validate())
		}
	}
	return err
}

// Stripe returns the id of the stripe.
func (c *Change) Stripe() (id stripe.ID) {
	copy(id[:], c.Row.Key[1:])
	return id
}

// guardKey returns the key of a partition's guard. It lies outside the range of the partition's records, and so do the receipts.
func guardKey(id stripe.ID) []byte { return []byte{^id[0]} }

func (c *Change) receiptKey() []byte {
	return append(guardKey(c.Stripe()), c.Row.Key[len(c.Row.Key)-16:]...)
}

// IsRecord reports whether a row of a stripe partition is a record, and not a guard or a receipt.
func IsRecord(key []byte) bool { return len(key) != 1 && len(key) != 17 }

// backlog has the changes of this process whose outcome it knows, and which may not have been counted.
type backlog struct {
	mu      sync.Mutex
	changes []*Change
	onFull  func(context.Context)
}

// OnBacklog sets the function that counts this process's changes when there are many. Call it before the table is used.
func (t *Table) OnBacklog(count func(context.Context)) { t.backlog.onFull = count }

// TakeBacklog returns the changes that this process has made or given up since the last call.
func (t *Table) TakeBacklog() []*Change {
	t.backlog.mu.Lock()
	defer t.backlog.mu.Unlock()
	changes := t.backlog.changes
	t.backlog.changes = nil
	return changes
}

func (t *Table) addToBacklog(ctx context.Context, c *Change) {
	t.backlog.mu.Lock()
	t.backlog.changes = append(t.backlog.changes, c)
	full := len(t.backlog.changes) >= maxBacklog
	t.backlog.mu.Unlock()
	if full && t.backlog.onFull != nil {
		t.backlog.onFull(ctx)
	} else if full {
		t.TakeBacklog() // whoever next reads the census counts them
	}
}

// matters reports whether the census or gc has to learn of the change.
func (c *Change) matters() bool {
	switch was, is := c.Before, c.After; {
	case was == nil || is == nil:
		return was != is
	case was.Holds() && is.Holds():
		return !slices.Equal(was.Shards, is.Shards) || c.MayLeaveCopies()
	default:
		return was.State != is.State
	}
}

// MayLeaveCopies reports whether a stripe that is in use may now have copies of shards that its record does not name.
func (c *Change) MayLeaveCopies() bool {
	switch was, is := c.Before, c.After; {
	case is == nil || !is.Holds():
		return false
	case was == nil || !was.Holds():
		return slices.ContainsFunc(is.Shards, func(s Shard) bool { return s.Copy != 0 || s.Disk == "" })
	default: // condemning a stripe raises its fence too
		return !was.SameShards(is) || is.Fence != was.Fence && was.State == is.State
	}
}

// announceAndApply applies the batch that replaces the record s with next, which is nil to remove it, by the steps above.
func (t *Table) announceAndApply(ctx context.Context, s, next *Stripe, batch store.Batch) (bool, error) {
	var before *Stripe
	if s.stored != nil {
		var err error
		if before, err = encoding.Unseal[Stripe](t.rows.Ring.Box(batch.Partition), s.ID[:], s.stored); err != nil {
			return false, err
		}
	}
	var refs []store.Batch
	// No entry can have come to point at such a stripe without the index, unless a pass over all directories is still to come.
	if before == nil && s.State == Writing || before != nil && !before.Indexed {
		before, refs = nil, []store.Batch{t.refs.Batch(&backrefs.Row{Stripe: s.ID})}
	}
	if !(&Change{Before: before, After: next}).matters() {
		return t.rows.Apply(ctx, batch)
	}
	if next != nil {
		next = next.Clone()
	}
	for try := range rowstore.MaxTries {
		values, err := t.rows.Table.Get(ctx, batch.Partition, guardKey(s.ID), s.ID[:])
		if err != nil || !bytes.Equal(values[1], s.stored) {
			return false, err
		} else if err := rowstore.Pause(ctx, try, "a stripe's partition"); err != nil {
			return false, err
		}
		c, token := &Change{Before: before, After: next, Guard: values[0]}, format.NewID()
		c.Row = t.index.Seal(CensusPartition, slices.Concat([]byte{kindChange}, s.ID[:], token[:]), c)
		if _, err := t.rows.Table.Apply(ctx, append(refs, store.Batch{Partition: CensusPartition, Set: []store.Row{c.Row}})...); err != nil {
			return false, err
		}
		// A record with a retired key could never be read or taken off the count. Whoever retires a key decides the announced changes.
		if s.stored == nil && s.State == Writing {
			if err := t.keys.CheckKeys(ctx); err != nil {
				t.addToBacklog(ctx, c)
				return false, err
			}
		}
		c.Made, err = t.rows.Apply(ctx, store.Batch{
			Partition: batch.Partition,
			If:        append(slices.Clip(batch.If), store.Row{Key: guardKey(s.ID), Value: c.Guard}),
			Set:       append(slices.Clip(batch.Set), store.Row{Key: c.receiptKey(), Value: []byte{1}}),
		})
		if err != nil {
			return false, err
		}
		if t.addToBacklog(ctx, c); c.Made {
			return true, nil
		}
	}
	return false, nil
}

// Announced returns some of the announced changes, from after the key of the last one that it has returned. If one cannot be read,
// it has no records, and the error is index.ErrDamaged.
func (t *Table) Announced(ctx context.Context, after *Change) (changes []*Change, err error) {
	from := []byte{kindChange}
	if after != nil {
		from = store.After(after.Row.Key)
	}
	page, err := t.rows.Table.Scan(ctx, CensusPartition, from, []byte{kindChange + 1})
	for _, row := range page[:min(len(page), store.MaxRows/4)] {
		c, openErr := index.Open[Change](t.index, CensusPartition, row)
		if openErr != nil {
			c, err = new(Change), openErr
		}
		c.Row, changes = row, append(changes, c)
	}
	return changes, err
}

// Decide sets Made for a change that another process has announced. If it has not been made, it never will be. The answer is wrong
// if the change has been counted meanwhile, so count it only on condition that it is still announced.
func (t *Table) Decide(ctx context.Context, c *Change) error {
	partition, guard := stripePartition(c.Stripe()), guardKey(c.Stripe())
	for {
		values, err := t.rows.Table.Get(ctx, partition, guard, c.receiptKey())
		if err != nil {
			return err
		}
		c.Made = values[1] != nil
		if readable := c.Before != nil || c.After != nil; c.Made || readable && !bytes.Equal(values[0], c.Guard) {
			return nil
		}
		next := format.NewID()
		if applied, err := t.rows.Apply(ctx, store.Batch{
			Partition: partition,
			If:        []store.Row{{Key: guard, Value: values[0]}, {Key: c.receiptKey()}},
			Set:       []store.Row{{Key: guard, Value: next[:]}},
		}); applied || err != nil {
			return err
		}
	}
}

// DropReceipts removes the receipts of changes that have been counted.
func (t *Table) DropReceipts(ctx context.Context, changes []*Change) error {
	var batches []store.Batch
	for _, c := range changes {
		if c.Made {
			batches = append(batches, store.Batch{Partition: stripePartition(c.Stripe()), Set: []store.Row{{Key: c.receiptKey()}}})
		}
	}
	_, err := t.rows.ApplyEach(ctx, batches)
	return err
}
