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
	"nlda/internal/core/access"
	"nlda/internal/core/pack"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

const (
	streamChunk = 1 << 20
	// signalTime is how long a put waits after the end of its stream. A signal that kills the program feeding a pipe looks like the
	// end of the data, and the wait gives the same signal time to cancel the put.
	signalTime = 100 * time.Millisecond
)

// Stream stores everything read from r as the file dest. The file appears only if r ends cleanly, and a stream cannot be resumed.
// After ctx is cancelled, one Read of r may still be under way. Options.Selection does not apply.
func Stream(ctx context.Context, a Archive, r io.Reader, dest string, opts Options) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err != nil {
		return report.Summary{}, err
	}
	if dest == "/" {
		return report.Summary{}, fault.Errorf(fault.Invalid, "a stream needs a file name, and / is a directory")
	} else if opts.RemoveSourceFiles {
		return report.Summary{}, fault.Errorf(fault.Invalid, "a stream has no files to remove")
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
		denied := dir.mayPut(it.found.Entry)
		conflict := catalog.Conflict(it.found.Entry, it.entry.Mode)
		if err := cmp.Or(denied, conflict); err != nil {
			return fmt.Errorf("%s: %w", dest, err)
		}
		if access.KeepShare(it.entry, it.found.Entry); p.keeps(it) {
			p.reportKept(it)
			return nil
		}
		if err := p.chargeQuota(ctx, it); err != nil {
			return fmt.Errorf("%s: %w", dest, err)
		}
		if p.DryRun {
			return p.add(ctx, it)
		}
		if err := p.addImplied(ctx, dir); err != nil {
			return err
		}
		return p.addStream(ctx, it, newReadAhead(ctx, r, signalTime))
	})
}

// addStream is like add, for data of unknown length.
func (p *putter) addStream(ctx context.Context, it *item, in *readAhead) error {
	p.begin(it)
	for {
		b, err := p.reserve(ctx, it, pack.KeepWhole)
		if err != nil {
			return err
		}
		n, ended, err := in.fill(ctx, b.stripe.Buffer().Spans(nil, b.stripe.DataSize(), b.stripe.Room()-catalog.ExtentBound), p.tally.Meter())
		if err == nil {
			err = p.charge(ctx, it, quota.Amount{Bytes: int64(n)})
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
		b.place(s)
		it.err = s.hashPiece(ctx, b)
		if err := p.flush(); err != nil || ended || it.err != nil {
			return err
		}
	}
}

// readAhead reads a stream ahead of the put. It does so on a goroutine of its own, because a Read cannot be cancelled.
type readAhead struct {
	full, empty chan []byte
	err         error // the reason why full was closed
	chunk, rest []byte
	linger      time.Duration // how long to wait after the end, in case the put is about to be cancelled
}

func newReadAhead(ctx context.Context, r io.Reader, linger time.Duration) *readAhead {
	const chunks = 4
	in := &readAhead{linger: linger, full: make(chan []byte, chunks), empty: make(chan []byte, chunks)}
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
				// io.ReadFull is not used, since a reader's own io.ErrUnexpectedEOF would then look like the end of the stream.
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
func (in *readAhead) more(ctx context.Context) (bool, error) {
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

// fill copies the stream into spans, and reports whether the stream has ended.
func (in *readAhead) fill(ctx context.Context, spans [][]byte, meter report.MeterWriter) (n int, ended bool, err error) {
	for {
		if more, err := in.more(ctx); !more || len(spans) == 0 {
			return n, !more, err
		}
		copied := copy(spans[0], in.rest)
		n, in.rest = n+copied, in.rest[copied:]
		meter.AddBytes(int64(copied))
		spans[0] = spans[0][copied:]
		if len(spans[0]) == 0 {
			spans = spans[1:]
		}
	}
}

// System describes a file in the system directory, where the snapshots are.
type System struct {
	Name   string
	Xattrs map[string][]byte
	// Replaces is what the caller has looked up under that name.
	Replaces catalog.Found
	// Position is the catalog's next position from before the caller gathered the contents. So a file whose writing is held up does
	// not count as later than one that was gathered after it.
	Position catalog.Position
}

// SystemFile stores everything read from r as f. The caller must check and acknowledge the catalog's revision itself.
func SystemFile(ctx context.Context, a Archive, r io.Reader, f System) error {
	_, err := runPipeline(ctx, a, jobStep{}, Options{SHA256: new(false)}, func(ctx context.Context, p *putter) error {
		dir := &archiveDir{path: catalog.SystemPath, id: catalog.SystemID, node: catalog.ExistingNode(catalog.SystemID, 0), user: p.archive.User()}
		it := &item{dir: dir, found: f.Replaces, entry: a.User().NewEntry(tree.SystemPlace().Entry, f.Name, posix.TypeFile|0o600)}
		it.entry.Xattrs, p.position = f.Xattrs, f.Position
		return p.addStream(ctx, it, newReadAhead(ctx, r, 0))
	})
	return err
}
