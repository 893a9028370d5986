package fta

import (
	"context"

	"nlda/internal/ops/speed"
)

// BenchCodecOptions says what BenchCodec measures. See [speed.CodecOptions].
type BenchCodecOptions = speed.CodecOptions

// CodecSpeed is how fast one geometry is coded, in bytes of file data a second. See [speed.CodecSpeed].
type CodecSpeed = speed.CodecSpeed

// StoreSpeed is how fast an archive takes whole stripes and gives them back. See [speed.StoreSpeed].
type StoreSpeed = speed.StoreSpeed

// BenchCodec measures the code that put and get use: on one core, on all, and on the GPUs if there are any. It checks what
// it decodes. It changes GOMAXPROCS while it runs, so the process should be doing nothing else.
func BenchCodec(ctx context.Context, opts BenchCodecOptions) ([]CodecSpeed, error) {
	return speed.Codec(ctx, opts)
}

// BenchStore writes at least so many bytes in stripes, reads them back and deletes them. They go the way that put and get
// send them, sealed, coded and durable, but hold no files. If it is killed, gc frees what it leaves.
func (a *Archive) BenchStore(ctx context.Context, size int64, watch Watch) (StoreSpeed, error) {
	return speed.Store(ctx, a.handle.Load(), size, watch)
}
