package catalog

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	mathrand "math/rand/v2"
)

const revisionPartition = "revision"

// Position orders the states of an archive's catalog without a clock. Each acknowledged change raises the serial, and each rebuild
// raises the generation. A catalog that only release 1 has written is at zero.
type Position struct {
	_                  struct{} `cbor:",toarray"`
	Generation, Serial uint64
}

// Compare returns -1, 0 or 1 as p comes before, with or after o.
func (p Position) Compare(o Position) int {
	return cmp.Or(cmp.Compare(p.Generation, o.Generation), cmp.Compare(p.Serial, o.Serial))
}

// Append appends 16 bytes that sort as positions do.
func (p Position) Append(to []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(to, p.Generation), p.Serial)
}

// PositionSize is the length of what Append appends.
const PositionSize = 16

// PositionOf is the reverse of Append. Too few bytes give the zero position.
func PositionOf(data []byte) Position {
	if len(data) < PositionSize {
		return Position{}
	}
	return Position{Generation: binary.BigEndian.Uint64(data), Serial: binary.BigEndian.Uint64(data[8:])}
}

// Revision names one state of one catalog. The random number tells apart two copies that have each reached a position on their own.
type Revision struct {
	Position
	Random uint32
}

func (r Revision) String() string { return fmt.Sprintf("%d.%d.%d", r.Generation, r.Serial, r.Random) }

// ParseRevision is the reverse of String.
func ParseRevision(text string) (r Revision, ok bool) {
	_, err := fmt.Sscanf(text, "%d.%d.%d", &r.Generation, &r.Serial, &r.Random)
	return r, err == nil && r.String() == text
}

// revisionRecord is not sealed, so that a mover whose keyring lacks the newest key can still tell whether the catalog is current.
type revisionRecord struct {
	Position Position `cbor:"1,keyasint"`
	Random   uint32   `cbor:"2,keyasint,omitzero"`
	Clock    Clock    `cbor:"3,keyasint"`
	Merging  bool     `cbor:"4,keyasint,omitzero"`
}

func (*revisionRecord) validate() error { return nil }

func (c *Catalog) revisionRow() *row[revisionRecord, *revisionRecord] {
	return &row[revisionRecord, *revisionRecord]{Catalog: c, partition: revisionPartition, key: []byte("current")}
}

// State is one reading of the catalog's revision, and of what it knows about the clock.
type State struct {
	Revision
	Clock Clock
	// Merging says that the catalog was outdated, and that a merge has not yet added all that it lacked. Advance stores this field
	// as it is.
	Merging bool
	row     *row[revisionRecord, *revisionRecord]
}

// State reads the catalog's revision. If the row is damaged, it returns the error with a zero State, on which Advance still works.
func (c *Catalog) State(ctx context.Context) (State, error) {
	s := State{row: c.revisionRow()}
	record, err := s.row.read(ctx)
	if record != nil {
		s.Revision, s.Clock, s.Merging = Revision{record.Position, record.Random}, record.Clock, record.Merging
	}
	return s, err
}

// Next returns the earliest position at which a change that is made now can be acknowledged.
func (s State) Next() Position { return Position{Generation: s.Generation, Serial: s.Serial + 1} }

// Advance stores a new position, unless another process has changed the row since s was read. It returns the new revision, and
// whether it has stored it.
func (s State) Advance(ctx context.Context, to Position, clock Clock) (Revision, bool, error) {
	record := &revisionRecord{to, mathrand.Uint32(), clock, s.Merging}
	done, err := s.row.swap(ctx, record)
	return Revision{to, record.Random}, done, err
}
