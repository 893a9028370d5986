// Package stripetable keeps the stripe records, which say what state each stripe is in and where its shards are. A record
// changes only by compare-and-swap.
package stripetable

import (
	"context"
	"errors"
	"fmt"
	"iter"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog/backrefs"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

// Prefix starts the name of each partition of stripe records.
const Prefix = "s/"

// Table is the stripe records of a catalog. It is safe for concurrent use.
type Table struct {
	rows    rowstore.Store
	keys    *keystate.State
	index   *index.Index
	refs    *backrefs.Table
	backlog backlog
}

// New returns the stripe records that are kept in rows.
func New(rows rowstore.Store, keys *keystate.State) *Table {
	x := index.New(rows.Table, keys)
	return &Table{rows: rows, keys: keys, index: x, refs: backrefs.New(x)}
}

// ErrChanged means that a conditional write lost to another process.
var ErrChanged = fault.Errorf(fault.Unavailable, "another process changed the stripe's record")

// ErrNoStripe means that a stripe has no record. That is damage only if an entry or a piece points at the stripe.
var ErrNoStripe = fault.Errorf(fault.Lost, "it is not in the catalog")

// Partitions is the number of partitions that the records are spread over: 30,000 in each at 60 PB.
const Partitions = 4096

// PartitionOf returns the number of the partition that has a stripe's record.
func PartitionOf(id stripe.ID) int { return int(id[0])<<4 | int(id[1])>>4 }

func partitionName(n int) string { return fmt.Sprintf("%s%03x", Prefix, n) }

func stripePartition(id stripe.ID) string { return partitionName(PartitionOf(id)) }

// Stripe returns a stripe's record.
func (t *Table) Stripe(ctx context.Context, id stripe.ID) (*Stripe, error) {
	partition := stripePartition(id)
	values, err := t.rows.Table.Get(ctx, partition, id[:])
	if err != nil {
		return nil, err
	}
	if values[0] == nil {
		return nil, fmt.Errorf("stripe %s: %w", id, ErrNoStripe)
	}
	return t.openStripe(ctx, t.rows.Ring.Box(partition), store.Row{Key: id[:], Value: values[0]})
}

// BadStripe is the error of a stripe's record that is damaged.
type BadStripe struct {
	ID    stripe.ID
	cause error
}

func (b *BadStripe) Error() string {
	return encoding.WithRepairHint("stripe "+b.ID.String(), b.cause).Error()
}
func (b *BadStripe) Unwrap() error { return b.cause }

// IsBadStripe reports whether an error concerns just one stripe's record.
func IsBadStripe(err error) bool {
	_, is := errors.AsType[*BadStripe](err)
	return is
}

func (t *Table) openStripe(ctx context.Context, box *cryptex.Box, row store.Row) (*Stripe, error) {
	var id stripe.ID
	copy(id[:], row.Key)
	s, err := encoding.Unseal[Stripe](box, row.Key, row.Value)
	if err = t.keys.AsDamage(ctx, row.Value, err); errors.Is(err, fault.Lost) {
		return nil, &BadStripe{id, err}
	} else if err != nil {
		return nil, fmt.Errorf("stripe %s: %w", id, err)
	}
	if s.Indexed {
		t.keys.NoteIndexed()
	}
	s.ID, s.stored = id, row.Value
	return s, nil
}

// Stripes yields every stripe's record, in order of id. For a damaged record it yields a *BadStripe error, and goes on.
func (t *Table) Stripes(ctx context.Context) iter.Seq2[*Stripe, error] {
	return t.StripesIn(ctx, Range{0, Partitions}, nil)
}

// UpdateStripe reads a stripe's record, calls change, and saves the record if change returns true. It starts again if another
// process has changed the record meanwhile. It returns the record as it is at the end.
func (t *Table) UpdateStripe(ctx context.Context, id stripe.ID, change func(*Stripe) bool) (*Stripe, error) {
	for range rowstore.MaxTries {
		s, err := t.Stripe(ctx, id)
		if err != nil || !change(s) {
			return s, err
		}
		if err := t.SaveStripe(ctx, s); !errors.Is(err, ErrChanged) {
			return s, err
		}
	}
	return nil, ErrChanged
}

// Revive makes a condemned stripe live again, and reports whether the stripe is live.
func (t *Table) Revive(ctx context.Context, id stripe.ID) (bool, error) {
	s, err := t.UpdateStripe(ctx, id, func(s *Stripe) bool {
		if s.State != Condemned {
			return false
		}
		s.State = Live
		return true
	})
	if errors.Is(err, fault.Lost) {
		return false, nil
	}
	return err == nil && s.State == Live, err
}

// SaveStripe stores a record by compare-and-swap. It returns ErrChanged if the stored record has changed since s was read or last
// saved or, for a new s, if a record exists.
func (t *Table) SaveStripe(ctx context.Context, s *Stripe) error {
	s.Indexed = t.index.Kept()
	return t.swapStripe(ctx, s, s)
}

// seal seals a record. It keeps its key until it is resealed. That key cannot have been retired, whereas this process's own may have
// been.
func (t *Table) seal(s *Stripe) []byte {
	ring := t.rows.Ring
	if key := cryptex.SealedWith(s.stored); s.stored != nil && key != ring.Current() {
		ring = ring.WithCurrent(key)
	}
	return encoding.Seal(ring.Box(stripePartition(s.ID)), s.ID[:], s)
}

// AbandonStripe removes the record of a stripe that never became live, or is dead.
func (t *Table) AbandonStripe(ctx context.Context, s *Stripe) error {
	if s.Holds() {
		return errors.New("a live stripe cannot be abandoned")
	}
	return t.swapStripe(ctx, s, nil)
}

func (t *Table) swapBatch(s *Stripe, value []byte) store.Batch {
	return store.Batch{
		Partition: stripePartition(s.ID),
		If:        []store.Row{{Key: s.ID[:], Value: s.stored}},
		Set:       []store.Row{{Key: s.ID[:], Value: value}},
	}
}

// swapStripe replaces the record that s was read from with next, or removes it if next is nil.
func (t *Table) swapStripe(ctx context.Context, s, next *Stripe) (err error) {
	var value []byte
	if next != nil {
		value = t.seal(next)
	}
	var applied bool
	if s.Indexed {
		applied, err = t.announceAndApply(ctx, s, next, t.swapBatch(s, value))
	} else {
		applied, err = t.rows.Apply(ctx, t.swapBatch(s, value))
	}
	if err != nil {
		return err
	}
	if !applied {
		return ErrChanged
	}
	s.stored = value
	return nil
}
