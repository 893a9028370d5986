package store

import (
	"context"
	"iter"

	"nlda/internal/base/fault"
)

// MaxRows is the most keys that one Get takes, and the most rows that one Scan returns.
const MaxRows = 1000

// ErrReplaced means that the table is no longer the one that was opened.
var ErrReplaced = fault.Errorf(fault.Unavailable, "it has been removed or replaced since this process opened it")

// Row is a key and its value. Neither is ever empty when stored, so a nil Value means that the key is absent.
type Row struct{ Key, Value []byte }

// Batch is a conditional change to one partition.
type Batch struct {
	Partition string
	If        []Row // each key must have exactly this value, or be absent
	Set       []Row // then each key gets this value, or is removed; no key may be there twice
}

// Table holds ordered keys in partitions. A partition exists while it has a key. Nothing is atomic across partitions.
type Table interface {
	// Get returns the values that the keys had at one instant.
	Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error)

	// Scan returns the first rows with from <= key < to, in byte order, as they were at one instant. If to is nil, there is
	// no upper bound. Scan may return only some of the rows, so only an empty result means that there are none.
	Scan(ctx context.Context, partition string, from, to []byte) ([]Row, error)

	// Apply carries out each batch whose conditions hold, and reports which ones it applied. Each batch is atomic. The
	// batches must be for different partitions, and take effect in no particular order: after an error, any of them may
	// have been applied. They are passed together only so that a store can save round trips and syncs.
	Apply(ctx context.Context, batches ...Batch) (applied []bool, err error)

	// Partitions yields the names of the partitions that start with prefix, in any order.
	Partitions(ctx context.Context, prefix string) iter.Seq2[string, error]

	Close() error
}

// After returns the first key that sorts after key.
func After(key []byte) []byte { return append(key[:len(key):len(key)], 0) }

// Rows yields all rows with from <= key < to, a Scan at a time.
func Rows(ctx context.Context, t Table, partition string, from, to []byte) iter.Seq2[Row, error] {
	return func(yield func(Row, error) bool) {
		for next := from; ; {
			page, err := t.Scan(ctx, partition, next, to)
			if err != nil {
				yield(Row{}, err)
			}
			if err != nil || len(page) == 0 {
				return
			}
			for _, row := range page {
				if !yield(row, nil) {
					return
				}
			}
			next = After(page[len(page)-1].Key)
		}
	}
}
