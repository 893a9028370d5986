package stripe

import (
	"fmt"
	"runtime"
	"sync"

	"github.com/klauspost/reedsolomon"

	"nlda/cryptex"
	"nlda/internal/parallel"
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

// newCoder makes a coder for one stripe. That is cheap, and it frees the coder's cache of inverted matrices, which
// would otherwise grow without bound because each stripe loses different shards.
func newCoder(l Layout) (reedsolomon.Encoder, error) {
	// Rows already run in parallel, but the library takes its GFNI and cache-tiled paths for wide stripes only when
	// it may use more than one goroutine.
	coder, err := reedsolomon.New(l.DataShards, l.ParityShards,
		reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(2))
	if err != nil {
		return nil, fmt.Errorf("RS(%d,%d): %w", l.DataShards, l.ParityShards, err)
	}
	return coder, nil
}

func (cpu) Encode(b *Buffer, label Label, key *cryptex.StripeKey) error {
	rows := make([]int, b.layout.Rows)
	for row := range rows {
		rows[row] = row
	}
	return EncodeRows(b, label, key, rows)
}

// EncodeRows is the CPU's Encode for some rows only, so that another codec can leave those to it.
func EncodeRows(b *Buffer, label Label, key *cryptex.StripeKey, rows []int) error {
	l := b.layout
	if l != label.Layout {
		return fmt.Errorf("the buffer is %+v but the label says %+v", l, label.Layout)
	}
	coder, err := newCoder(l)
	if err != nil {
		return err
	}
	// A row at a time, so that coding finds the sealed cells still in the cache.
	return parallel.Try(len(rows), runtime.GOMAXPROCS(0), func(i int) error {
		row := rows[i]
		payloads := b.row(row)
		for shard := range l.DataShards {
			key.Seal(payloads[shard], l.CellIndex(shard, row))
			label.Frame(b.Blocks(shard, row, 1), shard, row)
		}
		if err := coder.Encode(payloads); err != nil {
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
	coder := sync.OnceValues(func() (reedsolomon.Encoder, error) { return newCoder(l) })
	failed := make([]bool, l.Rows)
	err := parallel.Try(l.Rows, runtime.GOMAXPROCS(0), func(row int) error {
		if !have[row].Contains(want[row]) {
			c, err := coder()
			if err != nil {
				return err
			}
			if err := reconstruct(c, b.row(row), have[row], want[row]); err != nil {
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

// reconstruct fills the wanted payloads from those in have.
func reconstruct(coder reedsolomon.Encoder, payloads [][]byte, have, want ShardSet) error {
	required := make([]bool, len(payloads))
	for shard := range payloads {
		if !have.Has(shard) {
			payloads[shard] = payloads[shard][:0]
			required[shard] = want.Has(shard)
		}
	}
	return coder.ReconstructSome(payloads, required)
}
