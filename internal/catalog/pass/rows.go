package pass

import (
	"context"
	"errors"
	"fmt"
	"time"

	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

const (
	// Prefix starts the name of each partition of passes. The passes' name follows.
	Prefix = "pass/"

	headKey, spareHeadKey = "head", "head~"
	maxUnits              = 1 << 20
)

// A pass keeps its plan and its units in one of two slots: the one that the last whole pass does not use. Those rows name their
// pass, and count as absent for any other. So a new pass simply writes over them, and nothing has to be deleted.
func planKey(slot uint8) []byte           { return fmt.Appendf(nil, "%d/plan", slot) }
func unitKey(slot uint8, unit int) []byte { return fmt.Appendf(nil, "%d/%05x", slot, unit) }

type passRecord struct {
	// ID is random. Unlike the number, it is not used again after the head has been lost.
	ID     format.ID `cbor:"1,keyasint"`
	Number uint64    `cbor:"2,keyasint"`
	Began  int64     `cbor:"3,keyasint"` // Unix milliseconds
	Units  int       `cbor:"4,keyasint"`
	Slot   uint8     `cbor:"5,keyasint"`
}

func (r *passRecord) info() Info {
	if r == nil {
		return Info{}
	}
	return Info{r.Number, time.UnixMilli(r.Began)}
}

func (r *passRecord) is(other passRecord) bool { return r != nil && r.ID == other.ID }

// headRecord changes only when a pass begins or ends.
type headRecord struct {
	Unfinished *passRecord `cbor:"1,keyasint,omitempty"`
	Whole      *passRecord `cbor:"2,keyasint,omitempty"`
}

func (h *headRecord) Validate() error {
	for _, r := range []*passRecord{h.Unfinished, h.Whole} {
		if r != nil && (r.Number == 0 || r.Units < 0 || r.Units > maxUnits || r.Slot > 1) {
			return errors.New("a pass's number, units or slot are out of range")
		}
	}
	return nil
}

type planRecord struct {
	Pass format.ID `cbor:"1,keyasint"`
	Data []byte    `cbor:"2,keyasint,omitempty"`
}

func (*planRecord) Validate() error { return nil }

type unitRecord struct {
	Pass format.ID `cbor:"1,keyasint"`
	Done bool      `cbor:"2,keyasint,omitzero"`
	// Data is the result if the unit is done, and otherwise the cursor.
	Data  []byte       `cbor:"3,keyasint,omitempty"`
	Lease *leaseRecord `cbor:"4,keyasint,omitempty"`
}

func (*unitRecord) Validate() error { return nil }

// leaseRecord has no time of day, so hosts need not agree on it. A lease has run out for a process that has seen it stand still
// for its term.
type leaseRecord struct {
	Holder   format.ID `cbor:"1,keyasint"` // new each time that a unit is taken
	Term     int64     `cbor:"2,keyasint"` // milliseconds
	Renewals uint64    `cbor:"3,keyasint"`
}

// head is a headRecord as it was read. It is empty if neither copy can be read.
type head struct {
	headRecord
	unchanged []store.Row // the condition that both copies are still as they were
}

// unitRow is a unitRecord as it was read. It is empty if it cannot be read, or belongs to another pass.
type unitRow struct {
	unitRecord
	index     int
	unchanged store.Row
}

func (s *Store) headRow(name string) *rowstore.Row[headRecord, *headRecord] {
	return rowstore.NewSummedRow[headRecord](s.rows, Prefix+name, headKey)
}

// read returns the head and the values of some other keys, as they were at one instant.
func (s *Store) read(ctx context.Context, name string, keys ...[]byte) (head, [][]byte, error) {
	keys = append([][]byte{[]byte(headKey), []byte(spareHeadKey)}, keys...)
	values, err := s.rows.Table.Get(ctx, Prefix+name, keys...)
	if err != nil {
		return head{}, nil, err
	}
	h := head{unchanged: []store.Row{{Key: keys[0], Value: values[0]}, {Key: keys[1], Value: values[1]}}}
	if record, _ := s.headRow(name).From(rowstore.Values{headKey: values[0], spareHeadKey: values[1]}); record != nil {
		h.headRecord = *record
	}
	return h, values[2:], nil
}

func (s *Store) replaceHead(name string, old head, next *headRecord) store.Batch {
	batch := s.headRow(name).Batch(next)
	batch.If = old.unchanged
	return batch
}

func (p *Pass) readUnits(ctx context.Context, indexes []int) (head, []unitRow, error) {
	keys := make([][]byte, len(indexes))
	for i, index := range indexes {
		keys[i] = unitKey(p.record.Slot, index)
	}
	h, values, err := p.store.read(ctx, p.name, keys...)
	units := make([]unitRow, len(values))
	for i, value := range values {
		units[i] = unitRow{index: indexes[i], unchanged: store.Row{Key: keys[i], Value: value}}
		if record, _ := encoding.OpenSummed[unitRecord](value); record != nil && record.Pass == p.record.ID {
			units[i].unitRecord = *record
		}
	}
	return h, units, err
}

// swapUnit stores a unit's record, unless the head or the unit has changed since it was read. It keeps u up to date.
func (p *Pass) swapUnit(ctx context.Context, h head, u *unitRow, next unitRecord) (bool, error) {
	next.Pass = p.record.ID
	set := store.Row{Key: u.unchanged.Key, Value: encoding.WithSum(&next)}
	applied, err := p.store.rows.Apply(ctx, store.Batch{
		Partition: Prefix + p.name, If: append([]store.Row{u.unchanged}, h.unchanged...), Set: []store.Row{set},
	})
	if applied {
		u.unitRecord, u.unchanged = next, set
	}
	return applied, err
}
