package format

import (
	"io"
	"iter"

	"nlda/internal/catalog/encoding"
	"nlda/stripe"
)

// SnapshotRecord is one record of a snapshot. It has either an item, or the id of a stripe whose recovery records the snapshot
// supersedes.
type SnapshotRecord struct {
	Item   *Item     `cbor:"1,keyasint,omitzero"`
	Covers stripe.ID `cbor:"2,keyasint,omitzero"`
}

// Validate returns an error if the fields are out of range or contradict each other.
func (r *SnapshotRecord) Validate() error {
	if r.Item == nil {
		return nil
	}
	return r.Item.Validate()
}

// Marshal encodes the record.
func (r SnapshotRecord) Marshal() []byte { return encoding.Encode(&r) }

// ReadSnapshot yields the records of a snapshot.
func ReadSnapshot(from io.Reader) iter.Seq2[*SnapshotRecord, error] {
	return encoding.DecodeAll[SnapshotRecord](from)
}
