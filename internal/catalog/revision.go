package catalog

import (
	"context"
	mathrand "math/rand/v2"

	"nlda/internal/catalog/rowstore"
)

const revisionPartition = "revision"

// revisionRecord is not sealed, so that a mover whose keyring lacks the newest key can still tell whether the catalog is current.
type revisionRecord struct {
	Position Position `cbor:"1,keyasint"`
	Random   uint32   `cbor:"2,keyasint,omitzero"`
	Clock    Clock    `cbor:"3,keyasint"`
	Merging  bool     `cbor:"4,keyasint,omitzero"`
}

func (*revisionRecord) Validate() error { return nil }

func (c *Catalog) revisionRow() *rowstore.Row[revisionRecord, *revisionRecord] {
	return rowstore.NewSummedRow[revisionRecord](c.rowStore(), revisionPartition, "current")
}

// State is one reading of the catalog's revision, and of what it knows about the clock.
type State struct {
	Revision
	Clock Clock
	// Merging says that the catalog was outdated, and that a merge has not yet added all that it lacked. Advance stores this field
	// as it is.
	Merging bool
	row     *rowstore.Row[revisionRecord, *revisionRecord]
}

// State reads the catalog's revision. If the row is damaged, it returns the error with a zero State, on which Advance still works.
func (c *Catalog) State(ctx context.Context) (State, error) {
	s := State{row: c.revisionRow()}
	record, err := s.row.Read(ctx)
	if record != nil {
		s.Revision, s.Clock, s.Merging = Revision{Position: record.Position, Random: record.Random}, record.Clock, record.Merging
	}
	return s, err
}

// Next returns the earliest position at which a change that is made now can be acknowledged.
func (s State) Next() Position { return Position{Generation: s.Generation, Serial: s.Serial + 1} }

// Advance stores a new position, unless another process has changed the row since s was read. It returns the new revision, and
// whether it has stored it.
func (s State) Advance(ctx context.Context, to Position, clock Clock) (Revision, bool, error) {
	record := &revisionRecord{to, mathrand.Uint32(), clock, s.Merging}
	done, err := s.row.Swap(ctx, record)
	return Revision{Position: to, Random: record.Random}, done, err
}
