package stripe

import (
	"fmt"
	"runtime"

	"nlda/cryptex"
	"nlda/internal/base/parallel"
)

// Codec does the arithmetic on a stripe. Every implementation gives the same bytes, and is safe for concurrent use.
type Codec interface {
	// Encode seals the stream in b, computes the parity and frames every block, all in place.
	Encode(b *Buffer, label Label, key *cryptex.StripeKey) error

	// Decode opens, in place, the cells in want, and first reconstructs those that are not in have. Both have one set
	// for each row. A row that lacks a wanted cell must have as many blocks as there are data shards.
	// It returns the rows in which a cell failed authentication; nothing in those may be used.
	Decode(b *Buffer, key *cryptex.StripeKey, have, want []ShardSet) (forged []int, err error)
}

// CPU returns the codec that runs on all of the processor's cores.
func CPU() Codec { return cpu{} }

type cpu struct{}

func (cpu) Encode(b *Buffer, label Label, key *cryptex.StripeKey) error {
	rows := make([]int, b.layout.Rows)
	for row := range rows {
		rows[row] = row
	}
	return EncodeRows(b, label, key, rows)
}

// EncodeRows is like the CPU codec's Encode, but for only the given rows. Another codec can use it for the rows that it
// does not do itself.
func EncodeRows(b *Buffer, label Label, key *cryptex.StripeKey, rows []int) error {
	l := b.layout
	if l != label.Layout {
		return fmt.Errorf("the buffer is %+v but the label says %+v", l, label.Layout)
	}
	coder := newCoder(l)
	// Each row is sealed and then coded at once, while its sealed cells are still in the cache.
	return parallel.Try(len(rows), runtime.GOMAXPROCS(0), func(i int) error {
		row := rows[i]
		payloads := b.row(row)
		for shard := range l.DataShards {
			key.Seal(payloads[shard], l.CellIndex(shard, row))
			label.Frame(b.Blocks(shard, row, 1), shard, row)
		}
		if err := coder.encode(payloads); err != nil {
			return err
		}
		for shard := l.DataShards; shard < l.Shards(); shard++ {
			label.Frame(b.Blocks(shard, row, 1), shard, row)
		}
		return nil
	})
}

func (cpu) Decode(b *Buffer, key *cryptex.StripeKey, have, want []ShardSet) ([]int, error) {
	l := b.layout
	coder := newCoder(l)
	failed := make([]bool, l.Rows)
	err := parallel.Try(l.Rows, runtime.GOMAXPROCS(0), func(row int) error {
		if !have[row].Contains(want[row]) {
			if err := coder.reconstruct(b.row(row), have[row], want[row]); err != nil {
				return fmt.Errorf("row %d: %w", row, err)
			}
		}
		for shard := range want[row].All() {
			cell := b.Payload(shard, row)
			if key.Open(cell, cell, l.CellIndex(shard, row)) != nil {
				failed[row] = true
				break
			}
		}
		return nil
	})
	var forged []int
	for row, bad := range failed {
		if bad {
			forged = append(forged, row)
		}
	}
	return forged, err
}

func (b *Buffer) row(row int) [][]byte {
	payloads := make([][]byte, b.layout.Shards())
	for shard := range payloads {
		payloads[shard] = b.Payload(shard, row)
	}
	return payloads
}
