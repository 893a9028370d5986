package stripetable

import (
	"fmt"
	"slices"

	"nlda/cryptex"
	"nlda/internal/catalog/format"
	"nlda/internal/store"
	"nlda/stripe"
)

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
	Writer format.ID `cbor:"10,keyasint,omitzero"`
	// Indexed says that the census counts the stripe, and that it has a row of back-references. It also keeps release 1 from reading
	// or changing the record.
	Indexed bool `cbor:"11,keyasint,omitzero"`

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

// Validate returns an error if the fields are out of range or contradict each other.
func (s *Stripe) Validate() error {
	if s.State < Writing || s.State > Dead {
		return fmt.Errorf("unknown stripe state %d", s.State)
	}
	return s.Layout().Validate()
}
