package catalog

import (
	"context"
	"errors"
	"reflect"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/store"
)

// row is a handle on a single record. Its value is sealed with the partition as the scope.
type row[T any, P recordOf[T]] struct {
	*Catalog
	partition string
	key       []byte
	stored    []byte // as last read or written
	usedSpare bool   // the last read fell back on the spare
}

// spareKey returns the key of a row's second copy. The rows that the whole archive depends on have one, which is written in the
// same batch and read if the first is damaged.
func spareKey(key []byte) []byte { return slices.Concat(key, []byte("~")) }

func hasSpares(partition string) bool {
	return partition == archivePartition || partition == revisionPartition
}

// keys returns the keys of the row's copies.
func (r *row[T, P]) keys() [][]byte {
	if hasSpares(r.partition) {
		return [][]byte{r.key, spareKey(r.key)}
	}
	return [][]byte{r.key}
}

// read returns the record, or nil if there is none.
func (r *row[T, P]) read(ctx context.Context) (P, error) {
	values, err := r.table.Get(ctx, r.partition, r.keys()...)
	if err != nil {
		return nil, err
	}
	return r.from(values)
}

// from is like read, for values that have already been fetched under the row's keys.
func (r *row[T, P]) from(values [][]byte) (P, error) {
	r.stored, r.usedSpare = values[0], false
	record, err := r.open(r.key, values[0])
	// Use the spare only if the first copy is absent or damaged. A first copy that is sealed with a key which this keyring lacks
	// may be newer than the spare, because release 1 writes no spares.
	if record != nil || len(values) == 1 || err != nil && !errors.Is(err, fault.Lost) {
		return record, err
	}
	if spare, spareErr := r.open(spareKey(r.key), values[1]); spare != nil || err == nil {
		r.usedSpare = spare != nil
		return spare, spareErr
	}
	return nil, err
}

func (r *row[T, P]) open(key, value []byte) (P, error) {
	switch {
	case value == nil:
		return nil, nil
	case r.partition == revisionPartition:
		return openSummed[T, P](value)
	}
	return unseal[T, P](r.ring.Box(r.partition), key, value)
}

func (r *row[T, P]) batch(value P) store.Batch {
	batch := store.Batch{Partition: r.partition}
	for _, key := range r.keys() {
		set := store.Row{Key: key}
		if value != nil && r.partition == revisionPartition {
			set.Value = withSum(value)
		} else if value != nil {
			set.Value = seal(r.ring.Box(r.partition), key, value)
		}
		batch.Set = append(batch.Set, set)
	}
	return batch
}

// write stores the record or, with nil, removes it.
func (r *row[T, P]) write(ctx context.Context, value P) error {
	_, err := r.apply(ctx, r.batch(value))
	return err
}

// swap is like write, but does nothing if the row has changed since this handle last read or swapped it. It reports whether it
// wrote.
func (r *row[T, P]) swap(ctx context.Context, value P) (bool, error) {
	batch := r.batch(value)
	batch.If = []store.Row{{Key: r.key, Value: r.stored}}
	applied, err := r.apply(ctx, batch)
	if applied {
		r.stored = batch.Set[0].Value
	}
	return applied, err
}

// syncSpare makes the spare agree with a first copy that is sound. Release 1 writes no spares.
func (r *row[T, P]) syncSpare(ctx context.Context, values [][]byte) error {
	first, _ := r.open(r.key, values[0])
	if spare, _ := r.open(spareKey(r.key), values[1]); first == nil || reflect.DeepEqual(first, spare) {
		return nil
	}
	batch := r.batch(first)
	batch.If, batch.Set = []store.Row{{Key: r.key, Value: values[0]}}, batch.Set[1:]
	_, err := r.apply(ctx, batch)
	return err
}

// rewrite stores both copies again from whichever one can be read. It reports whether either could be read.
func (r *row[T, P]) rewrite(ctx context.Context) (bool, error) {
	for {
		record, err := r.read(ctx)
		if record == nil {
			return false, unlessUnreadable(err)
		}
		if done, err := r.swap(ctx, record); done || err != nil {
			return done, err
		}
	}
}
