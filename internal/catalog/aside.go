package catalog

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/piecelist"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/store"
	"nlda/stripe"
)

// A row that cannot be read is never simply removed. It is set aside in a partition of its own, where it is pending until `check
// --repair` has searched the shards for what it held. While any row is pending, gc cannot know which stripes are live.
const (
	asidePartition = "aside"
	asidePending   = 'p'
	asideKept      = 'k'
)

// Row is a row as it is stored. Two special forms stand for data that is missing. A Row with no key stands for rows that are
// missing from its partition. A Row with no partition stands for everything that a newer catalog had; its value is this catalog's
// own position, if this catalog is known to be behind.
type Row struct {
	Partition string `cbor:"1,keyasint,omitzero"`
	Key       []byte `cbor:"2,keyasint,omitempty"`
	Value     []byte `cbor:"3,keyasint,omitempty"`
}

// Validate accepts any value.
func (*Row) Validate() error { return nil }

func (r Row) String() string {
	if name := string(r.Key); strings.IndexFunc(name, func(c rune) bool { return c <= ' ' || c > '~' }) < 0 {
		return fmt.Sprintf("the row %s of %s", name, r.Partition)
	}
	return fmt.Sprintf("the row %x of %s", r.Key, r.Partition)
}

// Stripe returns the stripe whose record the row is, if it is one.
func (r Row) Stripe() (id stripe.ID, ok bool) {
	copy(id[:], r.Key)
	return id, strings.HasPrefix(r.Partition, stripetable.Prefix)
}

// Dir returns the directory that the row is in, if any.
func (r Row) Dir() (ID, bool) {
	id, _, ok := parseBucket(r.Partition)
	return id, ok
}

// IsMove reports whether the row stands for a move whose item may be in no directory.
func (r Row) IsMove() bool {
	return r.Partition == rowstore.ArchivePartition && (r.Key == nil || string(r.Key) == moveKey)
}

// IsPiece reports whether the row is in a piece list.
func (r Row) IsPiece() bool { return strings.HasPrefix(r.Partition, piecelist.Prefix) }

// WasEntryNamed reports whether a directory's row held an entry with the given name, and whether the row was in the trash.
func (c *Catalog) WasEntryNamed(r Row, name string) (held, trashed bool) {
	dir, ok := r.Dir()
	if !ok || len(r.Key) == 0 {
		return false, false
	}
	hash := c.Namer(dir).Hash(name)
	return r.Key[0] != kindCheckpoint && bytes.HasPrefix(r.Key[1:], hash[:]), r.Key[0] == kindTrash
}

func asideRow(state byte, r Row) store.Row {
	value := encoding.WithSum(&r)
	sum := sha256.Sum256(value)
	return store.Row{Key: append([]byte{state}, sum[:16]...), Value: value}
}

func asideBatch(state byte, r Row) store.Batch {
	return store.Batch{Partition: asidePartition, Set: []store.Row{asideRow(state, r), newAsideMark()}}
}

func newAsideMark() store.Row {
	mark := NewID()
	return store.Row{Key: asideMark, Value: mark[:]}
}

// asideMark is the key of a random value that changes whenever a row is set aside or settled.
var asideMark = []byte("mark")

var errMendedMeanwhile = fault.Errorf(fault.Unavailable, "the catalog has been repaired meanwhile")

// WatchRepairs fails if any row is pending. It returns a function that fails if any has been set aside since. If that succeeds, a walk
// of the catalog between the two calls has missed no row by its being set aside.
func (c *Catalog) WatchRepairs(ctx context.Context) (check func(context.Context) error, err error) {
	before, err := c.table.Get(ctx, asidePartition, asideMark)
	if err == nil {
		err = c.CheckSettled(ctx) // a repair that is under way could end without changing the mark
	}
	return func(ctx context.Context) error {
		now, err := c.table.Get(ctx, asidePartition, asideMark)
		if err == nil && !bytes.Equal(now[0], before[0]) {
			err = errMendedMeanwhile
		}
		pendingErr := c.CheckSettled(ctx)
		return cmp.Or(pendingErr, err)
	}, err
}

// NotePending stores a copy of a row as pending. It leaves the row itself in place.
func (c *Catalog) NotePending(ctx context.Context, r Row) error {
	if _, err := c.apply(ctx, asideBatch(asidePending, r)); err != nil {
		return err
	}
	_, err := c.index.Distrust(ctx) // since a mend changes rows without keeping the index
	return err
}

// NoteOutdated notes as pending all that a newer catalog had. It fails if a mend has set a row aside or settled one during the call,
// since that may have brought the catalog up to date, and a merge from the old position would undo what users have done since.
func (c *Catalog) NoteOutdated(ctx context.Context) error {
	mark, err := c.table.Get(ctx, asidePartition, asideMark)
	if err != nil {
		return err
	}
	state, err := c.State(ctx)
	if err != nil && !errors.Is(err, fault.Lost) {
		return err
	}
	batch := asideBatch(asidePending, Row{Value: state.Append(nil)})
	batch.If = []store.Row{{Key: asideMark, Value: mark[0]}}
	if applied, err := c.apply(ctx, batch); err != nil || !applied {
		return cmp.Or(err, errMendedMeanwhile)
	}
	_, err = c.index.Distrust(ctx)
	return err
}

// SetAside stores a copy of a row among those set aside, and then removes the row from its partition, unless it has changed. A
// stripe record or a piece becomes pending.
func (c *Catalog) SetAside(ctx context.Context, r Row) error {
	var err error
	if _, isStripe := r.Stripe(); isStripe || r.IsPiece() {
		err = c.NotePending(ctx, r)
	} else {
		_, err = c.apply(ctx, asideBatch(asideKept, r))
	}
	if err != nil {
		return err
	}
	_, err = c.apply(ctx, store.Batch{Partition: r.Partition, If: []store.Row{{Key: r.Key, Value: r.Value}}, Set: []store.Row{{Key: r.Key}}})
	return err
}

// Pending is the rows that were pending at one moment.
type Pending struct {
	Rows []Row
	keys [][]byte
}

// Pending returns the rows that are pending.
func (c *Catalog) Pending(ctx context.Context) (p Pending, err error) {
	for stored, err := range store.Rows(ctx, c.table, asidePartition, []byte{asidePending}, []byte{asidePending + 1}) {
		if err != nil {
			return p, err
		}
		r, err := encoding.OpenSummed[Row](stored.Value)
		if err != nil { // the copy is damaged too, so it must stand for any row
			r = new(Row)
		}
		p.Rows, p.keys = append(p.Rows, *r), append(p.keys, stored.Key)
	}
	return p, nil
}

// CheckSettled returns an error if any row is pending.
func (c *Catalog) CheckSettled(ctx context.Context) error {
	rows, err := c.table.Scan(ctx, asidePartition, []byte{asidePending}, []byte{asidePending + 1})
	if len(rows) > 0 {
		err = fault.Errorf(fault.Lost, "a repair of the catalog has not ended: if it has stopped, run `fta admin check --repair` again")
	}
	return err
}

// Settle marks pending rows as dealt with. Call it once all that can be recovered for them has been recovered.
func (c *Catalog) Settle(ctx context.Context, p Pending) error {
	if len(p.Rows) > 0 { // in case the process that noted them was stopped before it did this
		if _, err := c.index.Distrust(ctx); err != nil {
			return err
		}
	}
	for i, r := range p.Rows {
		if dir, is := r.Dir(); is {
			if _, err := c.directory(dir).mend(ctx, "", settling); err != nil {
				return err
			}
		}
		batch := store.Batch{Partition: asidePartition, Set: []store.Row{{Key: p.keys[i]}, newAsideMark()}}
		if r.Key != nil {
			batch.Set = append(batch.Set, asideRow(asideKept, r))
		}
		if _, err := c.apply(ctx, batch); err != nil {
			return err
		}
	}
	return nil
}

// WasSettled reports whether a row has been settled before. A mend that was paused while another ran can make it pending again.
func (c *Catalog) WasSettled(ctx context.Context, r Row) (bool, error) {
	if len(r.Value) == 0 || bytes.Count(r.Value, r.Value[:1]) == len(r.Value) { // such damage can look the same twice
		return false, nil
	}
	kept, err := c.table.Get(ctx, asidePartition, asideRow(asideKept, r).Key)
	return err == nil && kept[0] != nil, err
}

// IsSealed reports whether the row's value is sealed, and so starts with the id of a key.
func (r Row) IsSealed() bool {
	return r.Partition != revisionPartition && (r.Partition != rowstore.ArchivePartition || string(r.Key) != formatKey)
}

// IsEntry reports whether a directory's row was an entry in it, and not in its trash.
func (r Row) IsEntry() bool { return len(r.Key) > 0 && r.Key[0] == kindEntry }

// OnlyTrash reports whether the Row stands for missing rows of a directory, none of which was an entry outside the trash.
func (r Row) OnlyTrash() bool { return r.Key == nil && bytes.Equal(r.Value, []byte{kindTrash}) }

// HasEntryAgain reports whether a directory has an entry again under the name of a row that was set aside.
func (c *Catalog) HasEntryAgain(ctx context.Context, r Row) (bool, error) {
	dir, _ := r.Dir()
	n := new(nameRows)
	copy(n.hash[:], r.Key[1:])
	_, err := c.directory(dir).find(ctx, "", []*nameRows{n})
	return n.entry.entry != nil, err
}
