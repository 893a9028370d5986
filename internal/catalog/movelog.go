package catalog

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog/encoding"
	"nlda/internal/catalog/format"
	"nlda/internal/catalog/rowstore"
	"nlda/internal/store"
)

// In format 2, each move that takes an item out of its directory is logged, so that a snapshot can make up for the moves during its
// walk. Only a snapshot that is under way reads the log, so a row that cannot be read merely makes that start again.
const (
	moveLogPrefix     = "m/"
	moveLogPartitions = 8
)

func moveLogPlace(n uint64) (partition string, key []byte) {
	return fmt.Sprint(moveLogPrefix, n%moveLogPartitions), binary.BigEndian.AppendUint64(nil, n)
}

// logMove must be called before a move that has taken its item goes on to its next stage.
func (c *Catalog) logMove(ctx context.Context, m *move) error {
	partition, key := moveLogPlace(m.Count)
	row := rowstore.NewRow[format.Moved](c.rowStore(), partition, key)
	_, err := row.Swap(ctx, &format.Moved{Number: m.Count, From: m.From, To: m.To.Dir, As: m.To.Entry.Name})
	return err
}

// MovesBetween yields, in any order, the moves with numbers above after and up to last that have taken their item. The caller has to
// make sure that DropMoves has not been called for them.
func (c *Catalog) MovesBetween(ctx context.Context, after, last uint64) iter.Seq2[*format.Moved, error] {
	return func(yield func(*format.Moved, error) bool) {
		_, past := moveLogPlace(last + 1)
		for n := after + 1; n <= min(last, after+moveLogPartitions); n++ {
			partition, from := moveLogPlace(n)
			for row, err := range store.Rows(ctx, c.table, partition, from, past) {
				var m *format.Moved
				if err == nil {
					m, err = encoding.Unseal[format.Moved](c.ring.Box(partition), row.Key, row.Value)
				}
				if encoding.IsUnreadable(err) {
					err = fault.Errorf(fault.Unavailable, "the log of a move cannot be read")
				}
				if !yield(m, err) || err != nil {
					return
				}
			}
		}
	}
}

// DropMoves removes the moves up to a number from the log.
func (c *Catalog) DropMoves(ctx context.Context, last uint64) error {
	_, past := moveLogPlace(last + 1)
	return parallel.Try(int(min(last, moveLogPartitions)), moveLogPartitions, func(i int) error {
		partition, _ := moveLogPlace(uint64(i + 1))
		return c.rowStore().Clear(ctx, partition, nil, past)
	})
}
