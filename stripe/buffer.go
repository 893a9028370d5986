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
	// The buffer has rows rows, from firstRow on. Row 0 follows the last.
	firstRow, rows int
}

// BufferSize returns the memory that a Buffer needs for this layout.
func (l Layout) BufferSize() int { return l.RowBufferSize(l.Rows) }

// RowBufferSize returns the memory that NewRowBuffer needs for so many rows.
func (l Layout) RowBufferSize(rows int) int { return lead + l.Shards()*(rows*l.BlockSize+shardGap) }

// NewBuffer lays a stripe over mem, which must be at least l.BufferSize() long and is best page-aligned.
func NewBuffer(mem []byte, l Layout) *Buffer { return NewRowBuffer(mem, l, 0, l.Rows) }

// NewRowBuffer is NewBuffer for decoding only some rows: count of them from first on, where row 0 follows the last. Any use of
// another row panics.
func NewRowBuffer(mem []byte, l Layout, first, count int) *Buffer {
	if len(mem) < l.RowBufferSize(count) {
		panic(fmt.Sprintf("stripe: %d bytes cannot hold %d rows of %+v", len(mem), count, l))
	}
	return &Buffer{mem, l, first, count}
}

// Layout returns the buffer's present layout.
func (b *Buffer) Layout() Layout { return b.layout }

// Blocks returns n consecutive blocks of a shard, as they are stored.
func (b *Buffer) Blocks(shard, row, n int) []byte {
	at := row - b.firstRow
	if at < 0 {
		at += b.layout.Rows
	}
	if at+n > b.rows {
		panic(fmt.Sprintf("stripe: the buffer does not hold the rows %d to %d", row, row+n-1))
	}
	start := lead + shard*(b.rows*b.layout.BlockSize+shardGap) + at*b.layout.BlockSize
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
	b.layout, b.rows, size = l, l.Rows, l.CellSize()
	for i := ceilDiv(n, size) - 1; i >= 0; i-- {
		copy(b.cell(i), b.mem[i*size:n])
	}
	return true
}
