package put

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/pack"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

const (
	streamChunk = 1 << 20
	// signalTime covers the gap between a signal killing the program that feeds a pipe, which looks like the end of
	// the data, and the same signal cancelling the put.
	signalTime = 100 * time.Millisecond
)

// Stream stores all that r gives as the file dest. The file appears only if r ends cleanly, and a stream cannot be
// resumed. After cancelling, one Read of r may still be under way. Of the options, Selection does not apply.
func Stream(ctx context.Context, a Archive, r io.Reader, dest string, opts Options) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err != nil {
		return report.Summary{}, err
	}
	if dest == "/" {
		return report.Summary{}, fault.Errorf(fault.Invalid, "a stream needs a file name, and / is a directory")
	}
	return runAsChange(ctx, a, jobStep{}, opts, func(ctx context.Context, p *putter) error {
		dir, err := p.reach(ctx, path.Dir(dest), nil)
		if err != nil {
			return err
		}
		it := &item{dir: dir, entry: p.archive.User().NewEntry(dir.entry, path.Base(dest), posix.TypeFile|0o666)}
		found, err := dir.lookup(ctx, p.archive.Catalog(), it.entry.Name)
		if err != nil {
			return err
		}
		it.found = found[0]
		if err := cmp.Or(dir.mayPut(it.found.Entry), catalog.Conflict(it.found.Entry, it.entry.Mode)); err != nil {
			return fmt.Errorf("%s: %w", dest, err)
		}
		if err := p.admit(ctx, it); err != nil {
			return fmt.Errorf("%s: %w", dest, err)
		}
		if p.DryRun {
			return p.add(ctx, it)
		}
		if err := p.addImplied(ctx, dir); err != nil {
			return err
		}
		return p.addStream(ctx, it, newPump(ctx, r, signalTime))
	})
}

// addStream is add for data of unknown length.
func (p *putter) addStream(ctx context.Context, it *item, in *pump) error {
	p.begin(it)
	for {
		u, err := p.reserve(ctx, it, pack.KeepWhole)
		if err != nil {
			return err
		}
		n, ended, err := in.fill(ctx, u.stripe.Buffer().Spans(nil, u.stripe.DataSize(), u.stripe.Room()-catalog.ExtentBound), p.tally.Meter())
		if err == nil {
			err = it.dir.allowance.Charge(ctx, p.archive.Catalog(), 0, int64(n))
		}
		if err != nil {
			return fmt.Errorf("%s is not stored: %w", it.path(), err)
		}
		s := &slot{item: it, last: ended}
		if n > 0 {
			it.entry.Size += int64(n)
			s.piece = &catalog.Piece{Start: it.next, End: it.entry.Size, Extents: []catalog.Extent{{Offset: it.next, Length: int64(n)}}}
		}
		it.entry.MTime = catalog.TimeOf(time.Now())
		u.place(s)
		it.err = s.hashPiece(ctx, u)
		if err := p.flush(); err != nil || ended || it.err != nil {
			return err
		}
	}
}

// pump reads a stream ahead, on a goroutine of its own because a Read cannot be cancelled.
type pump struct {
	full, empty chan []byte
	err         error // why full was closed
	chunk, rest []byte
	linger      time.Duration // after the end, for a cancelling that may be on its way
}

func newPump(ctx context.Context, r io.Reader, linger time.Duration) *pump {
	const chunks = 4
	in := &pump{linger: linger, full: make(chan []byte, chunks), empty: make(chan []byte, chunks)}
	for range chunks {
		in.empty <- make([]byte, streamChunk)
	}
	go func() {
		defer close(in.full)
		for in.err == nil {
			select {
			case <-ctx.Done():
				in.err = ctx.Err()
			case chunk := <-in.empty:
				// Not io.ReadFull, which would pass off a reader's own ErrUnexpectedEOF as the end.
				n := 0
				for n < len(chunk) && in.err == nil {
					var got int
					got, in.err = r.Read(chunk[n:])
					n += got
				}
				in.full <- chunk[:n]
			}
		}
	}()
	return in
}

// more waits until there is data in rest, or the stream has ended.
func (in *pump) more(ctx context.Context) (bool, error) {
	for len(in.rest) == 0 {
		if in.chunk != nil {
			in.empty <- in.chunk[:cap(in.chunk)]
		}
		var open bool
		select {
		case <-ctx.Done():
			return false, ctx.Err()
		case in.chunk, open = <-in.full:
			in.rest = in.chunk
		}
		if !open && !errors.Is(in.err, io.EOF) {
			return false, in.err
		}
		if !open {
			time.Sleep(in.linger)
			return false, ctx.Err()
		}
	}
	return true, nil
}

// fill copies the stream into spans, and says whether that was the last of it.
func (in *pump) fill(ctx context.Context, spans [][]byte, meter report.MeterWriter) (n int, ended bool, err error) {
	for {
		if more, err := in.more(ctx); !more || len(spans) == 0 {
			return n, !more, err
		}
		copied := copy(spans[0], in.rest)
		n, in.rest = n+copied, in.rest[copied:]
		meter.AddBytes(int64(copied))
		if spans[0] = spans[0][copied:]; len(spans[0]) == 0 {
			spans = spans[1:]
		}
	}
}

// SystemFile stores all that r gives in the system directory, which has the snapshots, in place of what the caller has found under
// that name. It does not check or acknowledge the catalog's revision, which is left to the caller.
func SystemFile(ctx context.Context, a Archive, r io.Reader, name string, xattrs map[string][]byte, found catalog.Found) error {
	_, err := runPipeline(ctx, a, jobStep{}, Options{SHA256: new(false)}, func(ctx context.Context, p *putter) error {
		dir := &archiveDir{path: catalog.SystemPath, id: catalog.SystemID, node: catalog.ExistingNode(catalog.SystemID, 0), user: p.archive.User()}
		it := &item{dir: dir, found: found, entry: a.User().NewEntry(tree.SystemPlace().Entry, name, posix.TypeFile|0o600)}
		it.entry.Xattrs = xattrs
		return p.addStream(ctx, it, newPump(ctx, r, 0))
	})
	return err
}
