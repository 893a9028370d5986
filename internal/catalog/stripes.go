package catalog

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/store"
	"nlda/stripe"
)

const stripePrefix = "s/"

// ErrChanged means that a conditional write lost to another process.
var ErrChanged = fault.Errorf(fault.Unavailable, "another process changed the stripe's record")

// ErrNoStripe means that a stripe has no record. That is damage only if an entry or a piece points at the stripe.
var ErrNoStripe = fault.Errorf(fault.Lost, "it is not in the catalog")

// StripeState says what may be done with a stripe.
type StripeState uint8

const (
	// Writing is the state in which a record is stored before its shards are written, so that no shard is ever on a disk without a
	// record.
	Writing StripeState = 1 + iota
	// Live means that all shards not marked defective were made durable. Only a live stripe can gain an entry.
	Live
	// Condemned is like Live, except that the stripe must be made live again before it can gain an entry. Gc sets it while it
	// looks for entries that point at the stripe.
	Condemned
	// Dead is final. The record stays until the shards are deleted.
	Dead
)

// Holds reports whether a stripe may hold data that is still needed: that is, whether it is live or condemned.
func (s *Stripe) Holds() bool { return s.State == Live || s.State == Condemned }

// Shard says where one shard of a stripe is.
type Shard struct {
	_         struct{}     `cbor:",toarray"`
	Disk      store.DiskID // empty if the shard was left out
	Slot      uint64
	Copy      uint32
	Defective bool // found missing or corrupt
}

// Stripe is the record of a stripe.
type Stripe struct {
	ID         stripe.ID     `cbor:"-"`
	State      StripeState   `cbor:"1,keyasint"`
	Key        cryptex.KeyID `cbor:"2,keyasint"`
	DataShards int           `cbor:"3,keyasint"`
	BlockSize  int           `cbor:"4,keyasint"`
	Rows       int           `cbor:"5,keyasint"`
	Shards     []Shard       `cbor:"6,keyasint"`
	Created    int64         `cbor:"7,keyasint"`          // Unix seconds
	Data       int           `cbor:"8,keyasint,omitzero"` // the length of the file data in its stream
	// Fence is raised before a shard that the record does not name is deleted. A writer may therefore enter a new shard in the
	// record only if Fence still has the value that it had before the shard was written.
	Fence uint32 `cbor:"9,keyasint,omitzero"`

	// Writer is the id of the lease of the process that wrote the stripe, and that may not yet have committed its files. Gc clears
	// it when it marks a stripe dead that has been live.
	Writer ID `cbor:"10,keyasint,omitzero"`

	stored []byte // as last read or written, for compare-and-swap
}

// Layout returns the stripe's shape.
func (s *Stripe) Layout() stripe.Layout {
	return stripe.Layout{DataShards: s.DataShards, ParityShards: len(s.Shards) - s.DataShards, BlockSize: s.BlockSize, Rows: s.Rows}
}

// Address returns what the shard store needs to find a shard.
func (s *Stripe) Address(index int) (store.Location, store.ShardName) {
	shard := s.Shards[index]
	return store.Location{Disk: shard.Disk, Slot: shard.Slot}, store.ShardName{Stripe: s.ID, Index: uint8(index), Copy: shard.Copy}
}

// Clone returns a copy that can be changed and saved.
func (s *Stripe) Clone() *Stripe {
	clone := *s
	clone.Shards = slices.Clone(s.Shards)
	return &clone
}

// SameShards reports whether no shard has been replaced between two readings of a record.
func (s *Stripe) SameShards(other *Stripe) bool {
	return slices.EqualFunc(s.Shards, other.Shards, func(a, b Shard) bool { return a.Copy == b.Copy })
}

func (s *Stripe) validate() error {
	if s.State < Writing || s.State > Dead {
		return fmt.Errorf("unknown stripe state %d", s.State)
	}
	return s.Layout().Validate()
}

// stripePartition spreads the records over 4,096 partitions: 30,000 in each at 60 PB.
func stripePartition(id stripe.ID) string { return stripePrefix + id.String()[:3] }

// Stripe returns a stripe's record.
func (c *Catalog) Stripe(ctx context.Context, id stripe.ID) (*Stripe, error) {
	partition := stripePartition(id)
	values, err := c.table.Get(ctx, partition, id[:])
	if err != nil {
		return nil, err
	}
	if values[0] == nil {
		return nil, fmt.Errorf("stripe %s: %w", id, ErrNoStripe)
	}
	return c.openStripe(ctx, c.ring.Box(partition), store.Row{Key: id[:], Value: values[0]})
}

// BadStripe is the error of a stripe's record that is damaged.
type BadStripe struct {
	ID    stripe.ID
	cause error
}

func (b *BadStripe) Error() string { return withRepairHint("stripe "+b.ID.String(), b.cause).Error() }
func (b *BadStripe) Unwrap() error { return b.cause }

// IsBadStripe reports whether an error concerns just one stripe's record.
func IsBadStripe(err error) bool {
	_, is := errors.AsType[*BadStripe](err)
	return is
}

func (c *Catalog) openStripe(ctx context.Context, box *cryptex.Box, row store.Row) (*Stripe, error) {
	var id stripe.ID
	copy(id[:], row.Key)
	s, err := unseal[Stripe](box, row.Key, row.Value)
	if err = c.asDamage(ctx, row.Value, err); errors.Is(err, fault.Lost) {
		return nil, &BadStripe{id, err}
	} else if err != nil {
		return nil, fmt.Errorf("stripe %s: %w", id, err)
	}
	s.ID, s.stored = id, row.Value
	return s, nil
}

// Stripes yields every stripe's record, in order of id. For a damaged record it yields a *BadStripe error, and goes on.
func (c *Catalog) Stripes(ctx context.Context) iter.Seq2[*Stripe, error] {
	return func(yield func(*Stripe, error) bool) {
		var partitions []string
		for partition, err := range c.table.Partitions(ctx, stripePrefix) {
			if err != nil {
				yield(nil, err)
				return
			}
			partitions = append(partitions, partition)
		}
		slices.Sort(partitions)
		for _, partition := range partitions {
			box := c.ring.Box(partition)
			for row, err := range store.Rows(ctx, c.table, partition, nil, nil) {
				if err != nil {
					yield(nil, err)
					return
				}
				if !c.hasRetiredKey(row.Value) && !yield(c.openStripe(ctx, box, row)) {
					return
				}
			}
		}
	}
}

// UpdateStripe reads a stripe's record, calls change, and saves the record if change returns true. It starts again if another
// process has changed the record meanwhile. It returns the record as it is at the end.
func (c *Catalog) UpdateStripe(ctx context.Context, id stripe.ID, change func(*Stripe) bool) (*Stripe, error) {
	for range maxTries {
		s, err := c.Stripe(ctx, id)
		if err != nil || !change(s) {
			return s, err
		}
		if err := c.SaveStripe(ctx, s); !errors.Is(err, ErrChanged) {
			return s, err
		}
	}
	return nil, ErrChanged
}

// revive makes a condemned stripe live again, and reports whether the stripe is live.
func (c *Catalog) revive(ctx context.Context, id stripe.ID) (bool, error) {
	s, err := c.UpdateStripe(ctx, id, func(s *Stripe) bool {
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
func (c *Catalog) SaveStripe(ctx context.Context, s *Stripe) error {
	return c.swapStripe(ctx, s, seal(c.ring.Box(stripePartition(s.ID)), s.ID[:], s))
}

// AbandonStripe removes the record of a stripe that never became live, or is dead.
func (c *Catalog) AbandonStripe(ctx context.Context, s *Stripe) error {
	if s.Holds() {
		return errors.New("a live stripe cannot be abandoned")
	}
	return c.swapStripe(ctx, s, nil)
}

func (c *Catalog) swapStripe(ctx context.Context, s *Stripe, value []byte) error {
	applied, err := c.apply(ctx, store.Batch{
		Partition: stripePartition(s.ID),
		If:        []store.Row{{Key: s.ID[:], Value: s.stored}},
		Set:       []store.Row{{Key: s.ID[:], Value: value}},
	})
	if err != nil {
		return err
	}
	if !applied {
		return ErrChanged
	}
	s.stored = value
	return nil
}
