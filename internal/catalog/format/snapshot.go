package format

import (
	"errors"
	"io"
	"iter"

	"nlda/internal/catalog/encoding"
	"nlda/stripe"
)

// SnapshotRecord is one record of a snapshot. It has one of Item, Covers, Cleared and Moved.
type SnapshotRecord struct {
	Item *Item `cbor:"1,keyasint,omitzero"`
	// Covers is a stripe whose recovery records the snapshot supersedes.
	Covers stripe.ID `cbor:"2,keyasint,omitzero"`

	// The rest is only in format 2. Hash is the hash of the name of Item, or of the name that is cleared.
	Hash [16]byte `cbor:"3,keyasint,omitzero"`
	// Cleared is a directory in which the items that earlier records have under a name are gone.
	Cleared ID `cbor:"4,keyasint,omitzero"`
	// Moved is a move during which the names were read.
	Moved *Moved `cbor:"5,keyasint,omitzero"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (r *SnapshotRecord) Validate() error {
	switch {
	case r.Item != nil:
		return r.Item.Validate()
	case r.Moved != nil:
		return r.Moved.Validate()
	}
	return nil
}

// Moved says that a move has taken an item out of its directory.
type Moved struct {
	Number uint64 `cbor:"1,keyasint"`
	From   Item   `cbor:"2,keyasint"`
	// To and As are the directory and the name that it was to get.
	To ID     `cbor:"3,keyasint"`
	As string `cbor:"4,keyasint"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (m *Moved) Validate() error { return errors.Join(m.From.Validate(), CheckName(m.As)) }

// UnmarshalSnapshotRecord is the reverse of Marshal.
func UnmarshalSnapshotRecord(data []byte) (*SnapshotRecord, error) {
	r, _, err := encoding.Decode[SnapshotRecord](data)
	return r, err
}

// Marshal encodes the record.
func (r SnapshotRecord) Marshal() []byte { return encoding.Encode(&r) }

// ReadSnapshot yields the records of a snapshot.
func ReadSnapshot(from io.Reader) iter.Seq2[*SnapshotRecord, error] {
	return encoding.DecodeAll[SnapshotRecord](from)
}
