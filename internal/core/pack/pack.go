// Package pack fills new stripes with file data and recovery records, and writes them. Put and gc's repacking share it.
package pack

import (
	"context"
	"errors"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

const (
	// MaxRecords limits the number of a stripe's recovery records. A stripe that has so many is full even if it has room for more
	// data. This bounds the memory that its entries take.
	MaxRecords = 8192
	// MaxTrailer limits the bytes of a stripe's recovery records in the same way.
	MaxTrailer = 16 << 20
	// KeepWhole is the size up to which a file is not split between stripes just to fill one.
	KeepWhole = 256 << 10
)

// Writer makes the new stripes of one transfer.
type Writer struct {
	Geometry stripe.Geometry
	Memory   *stripeio.Flow
	Stripes  *stripeio.IO
}

// Builder is a stripe that is being filled. Its stream has the file data from the start, then the recovery records, and a footer at
// the end. Different goroutines may fill different spans at once; all other methods are for one goroutine at a time.
type Builder struct {
	w      Writer
	id     stripe.ID
	mem    []byte
	pooled bool
	buf    *stripe.Buffer
	// data is the length of the file data so far. reserved is the room kept for the trailer, and records is the number of recovery
	// records that this room is for.
	data, reserved, records int
}

// Begin waits for the memory of a stripe, and reserves record bytes of it for the first recovery record. The caller releases the
// builder.
func (w Writer) Begin(ctx context.Context, record int) (*Builder, error) {
	reserved := catalog.FooterSize + record
	layout := w.Geometry.Full()
	if layout.Capacity() < 2*reserved { // tiny stripes, and a record with a long path or large attributes
		layout = w.Geometry.Fit(2 * reserved)
	}
	mem, err := w.Memory.Get(ctx, layout.BufferSize())
	if err != nil {
		return nil, err
	}
	return &Builder{w: w, id: stripe.NewID(), mem: mem, pooled: true, buf: stripe.NewBuffer(mem, layout), reserved: reserved, records: 1}, nil
}

// OnlyRecords returns a finished stripe that has recovery records and no data. Its memory is not from the pool, so it never waits.
func (w Writer) OnlyRecords(trailer *catalog.Trailer) (*Builder, error) {
	layout := w.Geometry.Fit(len(trailer.Records) + catalog.FooterSize)
	mem := make([]byte, layout.BufferSize())
	b := &Builder{w: w, id: stripe.NewID(), mem: mem, buf: stripe.NewBuffer(mem, layout)}
	return b, b.Finish(trailer)
}

// ID returns the stripe's id.
func (b *Builder) ID() stripe.ID { return b.id }

// DataSize returns the bytes of file data that have been placed.
func (b *Builder) DataSize() int { return b.data }

// Room returns the bytes that are left for more data and its extents.
func (b *Builder) Room() int { return b.buf.Layout().Capacity() - b.data - b.reserved }

// Reserve keeps record bytes for another recovery record, if that leaves room for one extent with want bytes of data. If it reports
// false, the stripe is full.
func (b *Builder) Reserve(record, want int) bool {
	if b.records >= MaxRecords || b.reserved >= MaxTrailer || b.Room() < record+catalog.ExtentBound+want {
		return false
	}
	b.reserved += record
	b.records++
	return true
}

// Place assigns the next bytes of the stream to a piece, and sets its Stripe and At. The piece and its extents must fit in Room.
func (b *Builder) Place(piece *catalog.Piece) {
	piece.Stripe, piece.At = b.id, b.data
	b.data += piece.Length()
	b.reserved += len(piece.Extents) * catalog.ExtentBound
}

// Buffer returns the memory of the stream, into which the caller reads the pieces that it has placed or is about to.
func (b *Builder) Buffer() *stripe.Buffer { return b.buf }

// CopyIn copies data to an offset in the stream.
func (b *Builder) CopyIn(at int, data []byte) {
	for _, span := range b.buf.Spans(nil, at, len(data)) {
		data = data[copy(span, data):]
	}
}

// Zero clears n bytes from an offset in the stream.
func (b *Builder) Zero(at, n int) {
	for _, span := range b.buf.Spans(nil, at, n) {
		clear(span)
	}
}

// Finish shrinks the stripe to what it holds, and adds the recovery records and the footer.
func (b *Builder) Finish(trailer *catalog.Trailer) error {
	end := b.data + len(trailer.Records)
	used, capacity := end+catalog.FooterSize, b.buf.Layout().Capacity()
	if used > capacity {
		return errors.New("internal error: the recovery records outgrew the room kept for them")
	}
	if fit := b.w.Geometry.Fit(used); used < capacity-capacity/256 && fit.BufferSize() < len(b.mem) {
		b.buf.Reshape(fit, b.data)
	}
	b.CopyIn(b.data, trailer.Records)
	b.Zero(end, b.footerAt()-end)
	b.CopyIn(b.footerAt(), trailer.Footer(b.data, time.Now()))
	return nil
}

func (b *Builder) footerAt() int { return b.buf.Layout().Capacity() - catalog.FooterSize }

// SetPosition puts in the footer of a finished stripe the position by which a rebuild orders its files.
func (b *Builder) SetPosition(p catalog.Position) { b.CopyIn(b.footerAt(), p.Append(nil)) }

// Write seals, codes and writes a finished stripe, and makes it live. lease is the id of the writer's lease, and warn is called for
// disks that fail.
func (b *Builder) Write(ctx context.Context, lease catalog.ID, warn func(error)) error {
	return b.w.Stripes.Write(ctx, stripeio.Fresh{ID: b.id, Writer: lease, Data: b.data}, b.buf, warn)
}

// Release gives the memory back. Only ID and DataSize may be called afterwards.
func (b *Builder) Release() {
	if b.pooled {
		b.w.Memory.Put(b.mem)
	}
	b.pooled = false
}
