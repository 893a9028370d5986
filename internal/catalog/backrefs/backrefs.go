// Package backrefs keeps, for each stripe, the names whose entries may point at it. With those, gc can find out whether a stripe is
// needed without reading every directory.
//
// A stripe's row is made before the stripe's record, and a writer adds a name to it before it checks that the stripe is live. So the
// row may list too many names, but never too few. Without its row, nothing is known of a stripe.
package backrefs

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
	"nlda/stripe"
)

// Prefix starts the name of each partition of back-references.
const Prefix = "r/"

func partitionOf(id stripe.ID) string { return Prefix + id.String()[:3] }

// Piece is the place of a piece in a piece list.
type Piece struct {
	List  format.ID
	Index int64
}

func (p Piece) compare(o Piece) int {
	return cmp.Or(bytes.Compare(p.List[:], o.List[:]), cmp.Compare(p.Index, o.Index))
}

// Use is how much of a stripe is needed.
type Use struct {
	_ struct{} `cbor:",toarray"`
	// Items counts the recovery records and the pieces that entries point at, and Bytes is their size.
	Items, Bytes int64
}

// record is a Row as it is stored. It packs the lists, since a row can have thousands of names and is rewritten at each move.
type record struct {
	Refs     []byte `cbor:"1,keyasint,omitempty"`
	Pieces   []byte `cbor:"2,keyasint,omitempty"`
	Examined int64  `cbor:"3,keyasint,omitzero"`
	Left     Use    `cbor:"4,keyasint,omitzero"`
}

const refSize, pieceSize = 32, 24

func (r *record) Validate() error {
	if len(r.Refs)%refSize != 0 || len(r.Pieces)%pieceSize != 0 {
		return errors.New("a stripe's back-references are cut short")
	}
	return nil
}

// Row is the back-references of one stripe.
type Row struct {
	Stripe stripe.ID
	// Refs are the names whose entry, checkpoint or trash may point at the stripe, in order.
	Refs []index.Name
	// Pieces are the rows of piece lists that point at the stripe, in order. They are removed with it.
	Pieces []Piece
	// Examined is how many items gc found when it last examined the stripe. Left is what it found then, less what has been
	// released since. So at least that much is still needed.
	Examined int64
	Left     Use

	stored []byte
}

// Has reports whether the row has a name.
func (r *Row) Has(name index.Name) bool {
	_, found := slices.BinarySearchFunc(r.Refs, name, index.Name.Compare)
	return found
}

// HasPiece reports whether the row has a piece.
func (r *Row) HasPiece(p Piece) bool {
	_, found := slices.BinarySearchFunc(r.Pieces, p, Piece.compare)
	return found
}

// PiecesOf returns the row's pieces of one list.
func (r *Row) PiecesOf(list format.ID) []Piece {
	first, _ := slices.BinarySearchFunc(r.Pieces, Piece{List: list}, Piece.compare)
	past, _ := slices.BinarySearchFunc(r.Pieces, Piece{list, math.MaxInt64}, Piece.compare)
	return r.Pieces[first:past]
}

// IsAsRead reports whether the stored row has not been written between two readings.
func (r *Row) IsAsRead(earlier *Row) bool { return bytes.Equal(r.stored, earlier.stored) }

// Table is the back-references of a catalog. It is safe for concurrent use.
type Table struct{ index *index.Index }

// New returns the back-references that an index has.
func New(x *index.Index) *Table { return &Table{x} }

// Read returns a stripe's row, or nil if it has none.
func (t *Table) Read(ctx context.Context, id stripe.ID) (*Row, error) {
	values, err := t.index.Rows.Table.Get(ctx, partitionOf(id), id[:])
	if err != nil {
		return nil, err
	}
	stored, err := index.Open[record](t.index, partitionOf(id), store.Row{Key: id[:], Value: values[0]})
	if stored == nil {
		return nil, err
	}
	r := &Row{Stripe: id, Refs: make([]index.Name, 0, len(stored.Refs)/refSize), Examined: stored.Examined, Left: stored.Left, stored: values[0]}
	for packed := range slices.Chunk(stored.Refs, refSize) {
		r.Refs = append(r.Refs, index.Name{Dir: format.ID(packed), Hash: [16]byte(packed[16:])})
	}
	for packed := range slices.Chunk(stored.Pieces, pieceSize) {
		r.Pieces = append(r.Pieces, Piece{format.ID(packed), int64(binary.BigEndian.Uint64(packed[16:]))})
	}
	return r, nil
}

// Batch returns the batch that stores a row, unless it has changed since it was read. For a new Row, there must be none.
func (t *Table) Batch(r *Row) store.Batch {
	stored := &record{Refs: make([]byte, 0, len(r.Refs)*refSize), Examined: r.Examined, Left: r.Left}
	for _, ref := range r.Refs {
		stored.Refs = append(append(stored.Refs, ref.Dir[:]...), ref.Hash[:]...)
	}
	for _, p := range r.Pieces {
		stored.Pieces = binary.BigEndian.AppendUint64(append(stored.Pieces, p.List[:]...), uint64(p.Index))
	}
	partition, key := partitionOf(r.Stripe), r.Stripe[:]
	return store.Batch{Partition: partition, If: []store.Row{{Key: key, Value: r.stored}}, Set: []store.Row{t.index.Seal(partition, key, stored)}}
}

// Update changes a stripe's row by compare-and-swap, and returns it. If there is none, it returns nil.
func (t *Table) Update(ctx context.Context, id stripe.ID, change func(*Row)) (*Row, error) {
	for range rowstore.MaxTries {
		r, err := t.Read(ctx, id)
		if r == nil {
			return nil, err
		}
		change(r)
		if applied, err := t.index.Rows.Apply(ctx, t.Batch(r)); applied || err != nil {
			return r, err
		}
	}
	return nil, fault.Errorf(fault.Unavailable, "other processes kept changing the back-references of stripe %s", id)
}

// Remove removes the row of a stripe that is dead, or will never be live.
func (t *Table) Remove(ctx context.Context, id stripe.ID) error {
	_, err := t.index.Rows.Apply(ctx, store.Batch{Partition: partitionOf(id), Set: []store.Row{{Key: id[:]}}})
	return err
}

// Additions gathers names and pieces to add to the rows of some stripes. The zero value is empty.
type Additions struct {
	rows map[stripe.ID]*Row
	size int
}

// Add notes that an entry under a name points at a stripe. piece is the zero value unless it does so through a piece list.
func (a *Additions) Add(id stripe.ID, name index.Name, piece Piece) {
	if a.rows == nil {
		a.rows = map[stripe.ID]*Row{}
	}
	r := a.rows[id]
	if r == nil {
		r = &Row{Stripe: id}
		a.rows[id] = r
	}
	if n := len(r.Refs); n == 0 || r.Refs[n-1] != name {
		r.Refs = append(r.Refs, name)
	}
	if piece != (Piece{}) {
		r.Pieces = append(r.Pieces, piece)
	}
	a.size++
}

// Full reports whether it is time to write the additions, to bound their memory.
func (a *Additions) Full() bool { return a.size >= 8*index.MaxListed }

// Rows returns what is to be added to each stripe's row, in order of stripe.
func (a *Additions) Rows() []*Row {
	return slices.SortedFunc(maps.Values(a.rows), func(a, b *Row) int { return bytes.Compare(a.Stripe[:], b.Stripe[:]) })
}

// Add adds to the rows of stripes, and calls after for each stripe once it has done so. found is false if the stripe has no row that
// can be read, which gc will notice.
//
// A row is written even if it has the names already. gc may be about to remove a name under which it has found nothing, and this
// write stops that.
func (t *Table) Add(ctx context.Context, additions []*Row, after func(added *Row, found bool) error) error {
	return parallel.Try(len(additions), index.AtOnce, func(i int) error {
		added := additions[i]
		r, err := t.Update(ctx, added.Stripe, func(r *Row) { r.merge(added) })
		if err != nil && !errors.Is(err, index.ErrDamaged) {
			return err
		}
		return after(added, r != nil)
	})
}

func (r *Row) merge(added *Row) {
	r.Refs, r.Pieces = append(r.Refs, added.Refs...), append(r.Pieces, added.Pieces...)
	slices.SortFunc(r.Refs, index.Name.Compare)
	slices.SortFunc(r.Pieces, Piece.compare)
	r.Refs, r.Pieces = slices.Compact(r.Refs), slices.Compact(r.Pieces)
}
