package rowstore

import (
	"bytes"
	"context"
	"errors"
	"reflect"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog/encoding"
	"nlda/internal/store"
)

// Row is a handle on a single record. It remembers what it last read, for Swap, and so is not safe for concurrent use.
type Row[T any, P encoding.RecordOf[T]] struct {
	store     Store
	partition string
	keys      [][]byte // of the first copy, and of the spare if there is one
	summed    bool     // the value has a checksum in place of a seal
	stored    []byte   // the first copy, as last read or swapped
	usedSpare bool
}

// NewRow returns the row of a record that is sealed with its partition as the scope.
func NewRow[T any, P encoding.RecordOf[T]](s Store, partition string, key []byte) *Row[T, P] {
	return &Row[T, P]{store: s, partition: partition, keys: [][]byte{key}}
}

// NewArchiveRow returns the row of a sealed record in ArchivePartition. It has a spare: a second copy that is written in the same
// batch, and read if the first is damaged.
func NewArchiveRow[T any, P encoding.RecordOf[T]](s Store, key string) *Row[T, P] {
	return &Row[T, P]{store: s, partition: ArchivePartition, keys: [][]byte{[]byte(key), spareKey([]byte(key))}}
}

// NewSummedRow returns the row of a record that has a spare, and a checksum in place of a seal.
func NewSummedRow[T any, P encoding.RecordOf[T]](s Store, partition, key string) *Row[T, P] {
	return &Row[T, P]{store: s, partition: partition, keys: [][]byte{[]byte(key), spareKey([]byte(key))}, summed: true}
}

func spareKey(key []byte) []byte { return slices.Concat(key, []byte("~")) }

// Read returns the record, or nil if there is none.
func (r *Row[T, P]) Read(ctx context.Context) (P, error) {
	copies, err := r.store.Table.Get(ctx, r.partition, r.keys...)
	if err != nil {
		return nil, err
	}
	return r.choose(copies)
}

// From is like Read, for values that have already been fetched.
func (r *Row[T, P]) From(values Values) (P, error) {
	copies := make([][]byte, len(r.keys))
	for i, key := range r.keys {
		copies[i] = values[string(key)]
	}
	return r.choose(copies)
}

func (r *Row[T, P]) choose(copies [][]byte) (P, error) {
	r.stored, r.usedSpare = copies[0], false
	record, err := r.open(r.keys[0], copies[0])
	// Use the spare only if the first copy is absent or damaged. A first copy that is sealed with a key which this keyring
	// lacks may be newer than the spare, because release 1 writes no spares.
	if record != nil || len(copies) == 1 || err != nil && !errors.Is(err, fault.Lost) {
		return record, err
	}
	if spare, spareErr := r.open(r.keys[1], copies[1]); spare != nil || err == nil {
		r.usedSpare = spare != nil
		return spare, spareErr
	}
	return nil, err
}

func (r *Row[T, P]) open(key, value []byte) (P, error) {
	switch {
	case value == nil:
		return nil, nil
	case r.summed:
		return encoding.OpenSummed[T, P](value)
	}
	return encoding.Unseal[T, P](r.store.Ring.Box(r.partition), key, value)
}

// Stored returns the bytes of the first copy as they were last read or swapped, even if they could not be opened.
func (r *Row[T, P]) Stored() []byte { return r.stored }

// UsedSpare reports whether the last read fell back on the spare.
func (r *Row[T, P]) UsedSpare() bool { return r.usedSpare }

// Batch returns the unconditional batch that stores the record or, with nil, removes it.
func (r *Row[T, P]) Batch(value P) store.Batch {
	batch := store.Batch{Partition: r.partition}
	for _, key := range r.keys {
		set := store.Row{Key: key}
		if value != nil && r.summed {
			set.Value = encoding.WithSum(value)
		} else if value != nil {
			set.Value = encoding.Seal(r.store.Ring.Box(r.partition), key, value)
		}
		batch.Set = append(batch.Set, set)
	}
	return batch
}

// Write stores the record or, with nil, removes it.
func (r *Row[T, P]) Write(ctx context.Context, value P) error {
	_, err := r.store.Apply(ctx, r.Batch(value))
	return err
}

// Swap is like Write, but does nothing if the row has changed since this handle last read or swapped it. On a new handle, the
// row must be absent. It reports whether it wrote.
func (r *Row[T, P]) Swap(ctx context.Context, value P) (bool, error) {
	batch := r.Batch(value)
	batch.If = []store.Row{{Key: r.keys[0], Value: r.stored}}
	applied, err := r.store.Apply(ctx, batch)
	if applied {
		r.stored = batch.Set[0].Value
	}
	return applied, err
}

// Spared is a Row that has a spare, whatever the type of its record.
type Spared interface {
	IsAt(partition string, key []byte) bool
	SyncSpare(context.Context, Values) error
	Rewrite(context.Context) (bool, error)
}

// IsAt reports whether either copy of the row is stored under a key.
func (r *Row[T, P]) IsAt(partition string, key []byte) bool {
	return partition == r.partition && slices.ContainsFunc(r.keys, func(own []byte) bool { return bytes.Equal(own, key) })
}

// SyncSpare makes the spare agree with a first copy that is sound. Release 1 writes no spares.
func (r *Row[T, P]) SyncSpare(ctx context.Context, values Values) error {
	stored := values[string(r.keys[0])]
	first, _ := r.open(r.keys[0], stored)
	if spare, _ := r.open(r.keys[1], values[string(r.keys[1])]); first == nil || reflect.DeepEqual(first, spare) {
		return nil
	}
	batch := r.Batch(first)
	batch.If, batch.Set = []store.Row{{Key: r.keys[0], Value: stored}}, batch.Set[1:]
	_, err := r.store.Apply(ctx, batch)
	return err
}

// Rewrite stores both copies again from whichever one can be read. It reports whether either could be read.
func (r *Row[T, P]) Rewrite(ctx context.Context) (bool, error) {
	for {
		record, err := r.Read(ctx)
		if record == nil {
			return false, encoding.UnlessUnreadable(err)
		}
		if done, err := r.Swap(ctx, record); done || err != nil {
			return done, err
		}
	}
}
