// Package stripe defines the format of stored data: geometry, blocks, stripe buffers, and the codec that turns a stream of
// plain bytes into shards and back. It does no I/O, and does not know what the bytes mean.
//
// A stripe is a grid of equal blocks. A column is a shard, and a row is one Reed-Solomon code word. Each block of a
// data shard holds one sealed cell; the stream runs down shard 0, then down shard 1, and so on.
package stripe

import (
	"fmt"

	"nlda/cryptex"
)

// Limits of a Geometry.
const (
	MaxShards    = 256 // the size of the code's field
	MinShardSize = 4 << 10
	MaxShardSize = 64 << 20
)

const (
	maxBlockSize = 64 << 10
	// blockAlign keeps payloads a whole number of SIMD registers long.
	blockAlign    = 64
	blockOverhead = headerSize + crcSize + cryptex.TagSize
)

// Geometry says how full stripes are cut.
type Geometry struct {
	DataShards   int
	ParityShards int
	ShardSize    int
}

// Validate returns an error if g is outside the limits.
func (g Geometry) Validate() error {
	if err := validateWidth(g.DataShards, g.ParityShards); err != nil {
		return err
	}
	if g.ShardSize < MinShardSize || g.ShardSize > MaxShardSize {
		return fmt.Errorf("a shard size of %d bytes is outside the limits of 4 KiB to 64 MiB", g.ShardSize)
	}
	return nil
}

func validateWidth(k, m int) error {
	switch {
	case k < 1:
		return fmt.Errorf("%d data shards: at least 1 is needed", k)
	case m < 1:
		return fmt.Errorf("%d parity shards: at least 1 is needed", m)
	case k > MaxShards-m:
		return fmt.Errorf("%d data and %d parity shards: the limit is %d in all", k, m, MaxShards)
	}
	return nil
}

// Full returns the layout of a full stripe.
func (g Geometry) Full() Layout {
	rows := ceilDiv(g.ShardSize, maxBlockSize)
	return Layout{g.DataShards, g.ParityShards, g.ShardSize / rows / blockAlign * blockAlign, rows}
}

// Fit returns the smallest layout that holds n bytes. Shards shrink first, down to MinShardSize; then there are
// fewer data shards. The number of parity shards never changes.
func (g Geometry) Fit(n int) Layout {
	l := Layout{g.DataShards, g.ParityShards, MinShardSize, 1}
	if n <= l.Capacity() {
		l.DataShards = max(1, ceilDiv(n, l.CellSize()))
		return l
	}
	l.Rows = ceilDiv(n, l.DataShards*(maxBlockSize-blockOverhead))
	l.BlockSize = ceilDiv(ceilDiv(n, l.DataShards*l.Rows)+blockOverhead, blockAlign) * blockAlign
	return l
}

// Layout is the shape of one stripe.
type Layout struct {
	DataShards   int
	ParityShards int
	BlockSize    int // stored bytes in a block
	Rows         int // blocks in a shard
}

// Validate rejects a layout that no Geometry gives.
func (l Layout) Validate() error {
	if err := validateWidth(l.DataShards, l.ParityShards); err != nil {
		return err
	}
	if l.BlockSize < MinShardSize || l.BlockSize > maxBlockSize || l.BlockSize%blockAlign != 0 ||
		l.Rows < 1 || l.Rows > MaxShardSize/l.BlockSize {
		return fmt.Errorf("a shard cannot be %d blocks of %d bytes", l.Rows, l.BlockSize)
	}
	return nil
}

// Shards returns the number of shards, data and parity.
func (l Layout) Shards() int { return l.DataShards + l.ParityShards }

// ShardSize returns the stored size of each shard.
func (l Layout) ShardSize() int { return l.BlockSize * l.Rows }

// CellSize returns the number of stream bytes in each block of a data shard.
func (l Layout) CellSize() int { return l.BlockSize - blockOverhead }

// Capacity returns the length of the stripe's stream.
func (l Layout) Capacity() int { return l.DataShards * l.Rows * l.CellSize() }

// Mark adds the blocks that hold n stream bytes at offset to rows, which has a set for each row.
func (l Layout) Mark(rows []ShardSet, offset, n int) {
	if n == 0 {
		return
	}
	for cell := offset / l.CellSize(); cell <= (offset+n-1)/l.CellSize(); cell++ {
		rows[cell%l.Rows].Add(cell / l.Rows)
	}
}

// CellIndex returns the place of a cell in the stream, which is also its nonce.
func (l Layout) CellIndex(shard, row int) int { return shard*l.Rows + row }

func ceilDiv(a, b int) int { return (a + b - 1) / b }
