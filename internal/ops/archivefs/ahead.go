package archivefs

import (
	"context"
	"io"
)

// manyDisks is a length whose data lies on many disks. A window that is longer is cut at the end of a stripe.
const manyDisks = 32 << 20

// read fills p, which lies within the file. It takes what it can from the cache, and fetches the rest.
func (f *File) read(ctx context.Context, p []byte, offset int64) (n int, err error) {
	held, next := f.fs.cache.begin(f, offset, int64(len(p)))
	if next != nil {
		f.fetchAhead(ctx, next)
	}
	if len(held) > 0 {
		defer f.fs.cache.release(held)
	}
	fetchUpTo := func(end int) error {
		if end <= n {
			return nil
		}
		got, err := f.fetch(ctx, &sliceWriter{p[n:end]}, offset+int64(n), int64(end-n))
		n += int(got)
		f.fs.fetchedOnDemand.Add(got)
		return err
	}
	for _, k := range held {
		select {
		case <-k.ready:
		case <-ctx.Done():
			return n, context.Cause(ctx)
		}
		// If the fetch has failed, this read's own blocks may still be sound.
		if !k.filled {
			continue
		} else if err := fetchUpTo(int(k.offset - offset)); err != nil {
			return n, err
		}
		n += copy(p[n:], k.data[offset+int64(n)-k.offset:])
	}
	err = fetchUpTo(len(p))
	return n, err
}

// fetchAhead begins the fetch of a window.
//
// A long window ends where a piece does, so that the fetches come to be of one whole stripe each. If a shard is missing, its rows have to
// be read from all others. Fetches that cut across stripes would do that twice, and only a whole stripe can be healed.
func (f *File) fetchAhead(ctx context.Context, w *window) {
	if w.length > manyDisks {
		if p, err := f.pieceAt(ctx, w.offset+manyDisks); err == nil { // or else the fetch meets the same error
			w.length = min(w.length, p.End-w.offset)
		}
	}
	f.fs.cache.claim(f, w, func(chunks []*chunk) context.CancelFunc {
		ctx, cancel := context.WithCancel(f.fs.ctx)
		f.fs.fetches.Go(func() {
			defer cancel()
			into, offset := &chunkWriter{cache: f.fs.cache, chunks: chunks}, chunks[0].offset
			n, _ := f.fetch(ctx, into, offset, chunks[len(chunks)-1].end()-offset) // a read that needs the rest reports the error
			f.fs.fetchedAhead.Add(n)
			for _, k := range into.chunks {
				f.fs.cache.finish(k, false)
			}
		})
		return cancel
	})
}

// sliceWriter fills a slice.
type sliceWriter struct{ rest []byte }

func (w *sliceWriter) Write(p []byte) (int, error) {
	n := copy(w.rest, p)
	w.rest = w.rest[n:]
	if n < len(p) {
		return n, io.ErrShortWrite
	}
	return n, nil
}

// chunkWriter fills chunks, and finishes each when it is full.
type chunkWriter struct {
	cache *cache
	// chunks are those that are not full yet. The first has n bytes.
	chunks []*chunk
	n      int
}

func (w *chunkWriter) Write(p []byte) (written int, err error) {
	for written < len(p) {
		if len(w.chunks) == 0 {
			return written, io.ErrShortWrite
		}
		k := w.chunks[0]
		n := copy(k.data[w.n:], p[written:])
		written, w.n = written+n, w.n+n
		if w.n == len(k.data) {
			w.cache.finish(k, true)
			w.chunks, w.n = w.chunks[1:], 0
		}
	}
	return written, nil
}
