package stripe

import "fmt"

const (
	// lead puts each payload, rather than each header, at the start of a cache line.
	lead = blockAlign - headerSize
	// shardGap keeps the blocks of a row from lying a power of two apart, where they would share cache sets.
	shardGap = 5 * blockAlign
)

// Buffer holds one stripe in memory, laid out as it is stored, so that every step works in place: files are read
// into the cells, sealed there, and the shards written from there. Goroutines may use different parts at once.
type Buffer struct {
	mem    []byte
	layout Layout
}

// BufferSize returns the memory that a Buffer needs for this layout.
func (l Layout) BufferSize() int { return lead + l.Shards()*(l.ShardSize()+shardGap) }

// NewBuffer lays a stripe over mem, which must be at least l.BufferSize() long and is best page-aligned.
func NewBuffer(mem []byte, l Layout) *Buffer {
	if len(mem) < l.BufferSize() {
		panic(fmt.Sprintf("stripe: %d bytes cannot hold %+v", len(mem), l))
	}
	return &Buffer{mem, l}
}

// Layout returns the buffer's present layout.
func (b *Buffer) Layout() Layout { return b.layout }

// Blocks returns n consecutive blocks of a shard, as they are stored.
func (b *Buffer) Blocks(shard, row, n int) []byte {
	start := lead + shard*(b.layout.ShardSize()+shardGap) + row*b.layout.BlockSize
	end := start + n*b.layout.BlockSize
	return b.mem[start:end:end]
}

// Payload returns the part of a block that the code covers: a cell and its tag, or parity.
func (b *Buffer) Payload(shard, row int) []byte { return payload(b.Blocks(shard, row, 1)) }

func (b *Buffer) cell(index int) []byte {
	return b.Payload(index/b.layout.Rows, index%b.layout.Rows)[:b.layout.CellSize()]
}

// Spans appends to dst the parts of the buffer that hold n bytes of the stream at offset.
func (b *Buffer) Spans(dst [][]byte, offset, n int) [][]byte {
	size := b.layout.CellSize()
	for n > 0 {
		span := b.cell(offset / size)[offset%size:]
		span = span[:min(n, len(span))]
		dst = append(dst, span)
		offset += len(span)
		n -= len(span)
	}
	return dst
}

// Reshape changes the layout and keeps the first n bytes of the stream. It reports false, and changes nothing,
// if the new layout is too small for them or too large for the memory.
func (b *Buffer) Reshape(l Layout, n int) bool {
	if n > l.Capacity() || l.BufferSize() > len(b.mem) {
		return false
	}
	if l == b.layout {
		return true
	}
	// In every layout, a byte's offset in memory is greater than its offset in the stream. So the cells can be packed
	// together starting with the first, and then spread out starting with the last, without overwriting a cell that has yet
	// to move.
	size := b.layout.CellSize()
	for i := range ceilDiv(n, size) {
		copy(b.mem[i*size:n], b.cell(i))
	}
	b.layout, size = l, l.CellSize()
	for i := ceilDiv(n, size) - 1; i >= 0; i-- {
		copy(b.cell(i), b.mem[i*size:n])
	}
	return true
}
