// Package index has what the parts of format 2's index share: its key, its state and its queues.
//
// The index is the rows from which everyday commands learn what they would otherwise have to read the whole catalog for. All of it
// can be made again from the other rows. So a command that cannot use it does what it does in format 1, and reads those.
package index

import (
	"context"
	"errors"
	"fmt"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/keystate"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// Partition has the index's state.
const Partition = "index"

// AtOnce is how many partitions the index reads at once.
const AtOnce = 16

// ErrDamaged means that a row of the index cannot be read, or is missing or wrong. No file is harmed by that.
var ErrDamaged = fault.Errorf(fault.Lost, "the catalog's index is damaged")

// Index reads and writes the rows of the index. It is safe for concurrent use.
type Index struct {
	// Rows seals with the index's own key, which is never rotated. So the index can be read whichever keys a mover has, and a
	// write that lands late can never need a key that is retired. No row of it has a name or an attribute of a file.
	Rows rowstore.Store
	keys *keystate.State
}

// New returns the index of a catalog.
func New(table store.Table, keys *keystate.State) *Index {
	return &Index{rowstore.Store{Table: table, Ring: keys.IndexRing()}, keys}
}

// Kept reports whether this process knows the catalog to be in format 2, where every write has to keep the index.
func (x *Index) Kept() bool { return x.keys.Indexed() }

// Seal returns the row that stores a record.
func (x *Index) Seal(partition string, key []byte, r encoding.Record) store.Row {
	return store.Row{Key: key, Value: encoding.Seal(x.Rows.Ring.Box(partition), key, r)}
}

// Open is the reverse of Seal. It returns nil for a row that is absent.
func Open[T any, P encoding.RecordOf[T]](x *Index, partition string, row store.Row) (P, error) {
	if row.Value == nil {
		return nil, nil
	}
	r, err := encoding.Unseal[T, P](x.Rows.Ring.Box(partition), row.Key, row.Value)
	if encoding.IsUnreadable(err) {
		return nil, Damage("the row %x of %s cannot be read", row.Key, partition)
	}
	return r, err
}

// IsIntact reports whether a row's seal can be opened.
func (x *Index) IsIntact(partition string, row store.Row) bool {
	_, err := x.Rows.Ring.Box(partition).Open(row.Value, row.Key)
	return err == nil
}

// Damage returns an ErrDamaged that says what is wrong.
func Damage(text string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(text, args...))
}

// State says whether the index may be used.
type State struct {
	// Era is drawn anew whenever the index may have missed a change.
	Era format.ID `cbor:"1,keyasint"`
	// Ready says that the index has been made whole in this era.
	Ready bool `cbor:"2,keyasint,omitzero"`
	// Unverified says that the disks may have files that the catalog does not know, or that the queues lack older work. The next gc
	// must then be a full one.
	Unverified bool `cbor:"3,keyasint,omitzero"`

	stored []byte
}

// Validate accepts any value.
func (*State) Validate() error { return nil }

var stateKey = []byte("state")

// State reads the index's state. In format 1, or if its row cannot be read, it is not ready.
func (x *Index) State(ctx context.Context) (State, error) {
	if !x.Kept() {
		return State{}, nil
	}
	values, err := x.Rows.Table.Get(ctx, Partition, stateKey)
	if err != nil {
		return State{}, err
	}
	s, err := Open[State](x, Partition, store.Row{Key: stateKey, Value: values[0]})
	if s == nil && (err == nil || errors.Is(err, ErrDamaged)) {
		return State{stored: values[0]}, nil
	} else if err != nil {
		return State{}, err
	}
	s.stored = values[0]
	return *s, nil
}

// StateBatch returns the unconditional batch that stores a state.
func (x *Index) StateBatch(s State) store.Batch {
	return store.Batch{Partition: Partition, Set: []store.Row{x.Seal(Partition, stateKey, &s)}}
}

// Replace stores a state, unless the stored one has changed since was was read. It reports whether it has stored it.
func (x *Index) Replace(ctx context.Context, was, next State) (bool, error) {
	batch := x.StateBatch(next)
	batch.If = []store.Row{{Key: stateKey, Value: was.stored}}
	return x.Rows.Apply(ctx, batch)
}

// Distrust starts a new era, in which the index is not used until it has been made again. It returns the new state.
func (x *Index) Distrust(ctx context.Context) (State, error) {
	s := State{Era: format.NewID()}
	if !x.Kept() {
		return s, nil
	} else if err := x.keys.CheckSame(ctx); err != nil { // another catalog's index only seems damaged
		return s, err
	}
	batch := x.StateBatch(s)
	_, err := x.Rows.Apply(ctx, batch)
	s.stored = batch.Set[0].Value
	return s, err
}

// CheckEra fails if a new era has begun since a state was read.
func (x *Index) CheckEra(ctx context.Context, since State) error {
	now, err := x.State(ctx)
	if err == nil && now.Era != since.Era {
		return fault.Errorf(fault.Unavailable, "another process has begun to make the catalog's index again, or has found it damaged")
	}
	return err
}

// SetUnverified changes State.Unverified, if the index is ready. Unless was is nil, the state must still be that one.
func (x *Index) SetUnverified(ctx context.Context, was *State, unverified bool) error {
	if was == nil {
		now, err := x.State(ctx)
		if err != nil {
			return err
		}
		was = &now
	}
	if !was.Ready {
		return nil
	}
	_, err := x.Replace(ctx, *was, State{Era: was.Era, Ready: true, Unverified: unverified})
	return err
}

// UnlessUnusable returns nil for an error that only keeps the index from being used, so that the caller can do without: a damaged row,
// or a catalog that cannot be written. It returns any other error as it is.
func UnlessUnusable(err error) error {
	if errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) || errors.Is(err, store.ErrFull) {
		return nil
	}
	return err
}
