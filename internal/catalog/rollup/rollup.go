// Package rollup keeps the totals of all that is below each directory, so that a tree's size is known without a walk, and a walk can
// leave out the trees that have no trash and no limits.
//
// A directory has a link for each subdirectory, with the totals that the subdirectory had when they were last read, and the sum of
// its links. A change is carried up to the root by reading each link's totals again. No step adds a difference that it was told of, so
// any process can repeat the work of one that was killed.
package rollup

import (
	"context"
	"slices"

	"nlda/internal/catalog/format"
	"nlda/internal/catalog/index"
	"nlda/internal/store"
)

// Prefix starts the name of each partition of this package.
const Prefix = "t/"

func partitionOf(dir format.ID) string { return Prefix + dir.String()[:4] }

// A row's key is a directory's id, one of these kinds and, for a link, the hash of the subdirectory's name.
const (
	kindLink   = 'l'
	kindMarked = 'm' // a link to a tree that has leftovers or limits
	kindParent = 'p'
	kindSum    = 's'
)

func keyOf(dir format.ID, kind byte, hash ...byte) []byte {
	return slices.Concat(dir[:], []byte{kind}, hash)
}

// Totals are the sums over a tree, without its top and without what is in the trash.
type Totals struct {
	Files int64 `cbor:"1,keyasint,omitzero"`
	Dirs  int64 `cbor:"2,keyasint,omitzero"`
	Bytes int64 `cbor:"3,keyasint,omitzero"`
	Holes int64 `cbor:"4,keyasint,omitzero"`
	// Depth is at least the depth of its deepest entry. It does not fall when that entry goes.
	Depth int `cbor:"5,keyasint,omitzero"`
	// Leftovers counts the checkpoints and the items in the trash of its directories, the top included.
	Leftovers int64 `cbor:"6,keyasint,omitzero"`
	// Limits counts the directories that have a quota or a lifetime, and Lifetimes those that have a lifetime.
	Limits    int64 `cbor:"7,keyasint,omitzero"`
	Lifetimes int64 `cbor:"8,keyasint,omitzero"`
}

// Validate accepts any value.
func (*Totals) Validate() error { return nil }

func (t *Totals) add(sign int64, o *Totals) {
	if o == nil {
		return
	}
	t.Files, t.Dirs, t.Bytes, t.Holes = t.Files+sign*o.Files, t.Dirs+sign*o.Dirs, t.Bytes+sign*o.Bytes, t.Holes+sign*o.Holes
	t.Leftovers, t.Limits, t.Lifetimes = t.Leftovers+sign*o.Leftovers, t.Limits+sign*o.Limits, t.Lifetimes+sign*o.Lifetimes
	t.Depth = max(t.Depth, o.Depth)
}

// parent says under which name a directory was last found.
type parent struct {
	Name index.Name `cbor:"1,keyasint"`
}

func (*parent) Validate() error { return nil }

// Directories is what this package needs to read of the directories themselves.
type Directories interface {
	// Own returns the totals of a directory's own rows.
	Own(ctx context.Context, dir format.ID) (Totals, error)
	// Named returns the entries under some names of a directory and, with trash, what is in the trash under them. It returns
	// nothing for a directory that has been destroyed.
	Named(ctx context.Context, dir format.ID, hashes [][16]byte, trash bool) (map[[16]byte][]*format.Entry, error)
}

// Table is the totals of a catalog's directories. It is safe for concurrent use.
type Table struct {
	index *index.Index
	dirs  Directories
}

// New returns the totals that an index has.
func New(x *index.Index, dirs Directories) *Table { return &Table{x, dirs} }

func (t *Table) get(ctx context.Context, dir format.ID, keys ...[]byte) ([]store.Row, error) {
	values, err := t.index.Rows.Table.Get(ctx, partitionOf(dir), keys...)
	rows := make([]store.Row, len(values))
	for i, value := range values {
		rows[i] = store.Row{Key: keys[i], Value: value}
	}
	return rows, err
}

// Totals returns the totals of a tree, as of the changes that have been carried up.
func (t *Table) Totals(ctx context.Context, top format.ID) (Totals, error) {
	totals, err := t.dirs.Own(ctx, top)
	if err != nil || totals.Dirs == 0 {
		return totals, err
	}
	rows, err := t.get(ctx, top, keyOf(top, kindSum))
	if err != nil {
		return totals, err
	}
	below, err := index.Open[Totals](t.index, partitionOf(top), rows[0])
	totals.add(1, below)
	return totals, err
}

// linkTo returns the link that a subdirectory should have now.
func (t *Table) linkTo(ctx context.Context, e *format.Entry) (*Totals, error) {
	link, err := t.Totals(ctx, e.Dir)
	link.Depth++
	if e.Terms != (format.Terms{}) {
		link.Limits++
	}
	if e.Terms.Ends != 0 {
		link.Lifetimes++
	}
	return &link, err
}

// Parent returns the name under which a directory was last found, in the tree or in the trash.
func (t *Table) Parent(ctx context.Context, dir format.ID) (name index.Name, known bool, err error) {
	rows, err := t.get(ctx, dir, keyOf(dir, kindParent))
	if err != nil {
		return name, false, err
	}
	p, err := index.Open[parent](t.index, partitionOf(dir), rows[0])
	if p == nil {
		return name, false, err
	}
	return p.Name, true, nil
}

// eachLink calls visit for the links of a directory whose kinds are from first to kindMarked.
func (t *Table) eachLink(ctx context.Context, dir format.ID, first byte, visit func(hash [16]byte, link *Totals)) error {
	for row, err := range store.Rows(ctx, t.index.Rows.Table, partitionOf(dir), keyOf(dir, first), keyOf(dir, kindMarked+1)) {
		var link *Totals
		if err == nil {
			link, err = index.Open[Totals](t.index, partitionOf(dir), row)
		}
		if err != nil {
			return err
		}
		visit([16]byte(row.Key[len(dir)+1:]), link)
	}
	return nil
}

// Marked returns the hashes of the names of the subdirectories that have leftovers or limits, at or below them, and for whose totals
// wanted returns true.
func (t *Table) Marked(ctx context.Context, dir format.ID, wanted func(Totals) bool) (hashes [][16]byte, err error) {
	err = t.eachLink(ctx, dir, kindMarked, func(hash [16]byte, link *Totals) {
		if wanted(*link) {
			hashes = append(hashes, hash)
		}
	})
	return hashes, err
}

// Remove removes the rows of a directory that has been destroyed.
func (t *Table) Remove(ctx context.Context, dir format.ID) error {
	return t.index.Rows.Clear(ctx, partitionOf(dir), dir[:], keyOf(dir, 0xff))
}
