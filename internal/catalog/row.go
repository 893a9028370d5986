package catalog

import (
	"context"

	"nlda/internal/store"
)

// row is one record that stands alone, in a partition that is its own scope.
type row[T any, P recordOf[T]] struct {
	*Catalog
	partition string
	key       []byte
	stored    []byte // as last read or written
}

// read returns the record, or nil if there is none.
func (r *row[T, P]) read(ctx context.Context) (P, error) {
	values, err := r.table.Get(ctx, r.partition, r.key)
	if err != nil {
		return nil, err
	}
	if r.stored = values[0]; r.stored == nil {
		return nil, nil
	}
	return unseal[T, P](r.ring.Box(r.partition), r.key, r.stored)
}

func (r *row[T, P]) batch(value P) store.Batch {
	set := store.Row{Key: r.key}
	if value != nil {
		set.Value = seal(r.ring.Box(r.partition), r.key, value)
	}
	return store.Batch{Partition: r.partition, Set: []store.Row{set}}
}

// write stores the record or, with nil, removes it.
func (r *row[T, P]) write(ctx context.Context, value P) error {
	_, err := r.apply(ctx, r.batch(value))
	return err
}

// swap is write, unless the row has changed since it was read or swapped. It reports whether it wrote.
func (r *row[T, P]) swap(ctx context.Context, value P) (bool, error) {
	batch := r.batch(value)
	batch.If = []store.Row{{Key: r.key, Value: r.stored}}
	applied, err := r.apply(ctx, batch)
	if applied {
		r.stored = batch.Set[0].Value
	}
	return applied, err
}
