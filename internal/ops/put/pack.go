package put

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/catalog"
	"nlda/internal/core/extent"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pack"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// bytesPerTask is the most that a reader takes on at a time.
const bytesPerTask = 4 << 20

// readsPerTask is the most reads that a reader takes on at a time. Each holds a file open.
var readsPerTask = posix.Descriptors(4*localfs.Workers, 32)

// batch is the files that share one stripe, and that are committed together.
type batch struct {
	stripe  *pack.Builder
	slots   []*slot
	reading sync.WaitGroup
	written chan error
}

// slot is an item's part in a unit: its entry, or one piece of it and a checkpoint.
type slot struct {
	*item
	piece *catalog.Piece
	last  bool
	// record is the entry or checkpoint to commit, made when the unit is full.
	record *catalog.Entry

	unread  atomic.Int32
	readErr atomic.Pointer[error]
}

// ends reports whether this put stores no more of the item.
func (s *slot) ends() bool { return s.last || s.piece.End == s.until }

// read is a run of a file's bytes, and its place in a unit's stream.
type read struct {
	batch  *batch
	slot   *slot
	offset int64
	at, n  int
}

// packer is the state of the pack stage. All but dropped belongs to the goroutine that feeds the put.
type packer struct {
	batch     *batch
	task      []read
	taskBytes int
	tasks     chan []read
	readers   sync.WaitGroup
	// dropped says that cancelling cost a file its place.
	dropped atomic.Bool
}

// add takes over an item, and packs it into as many units as it needs.
func (p *putter) add(ctx context.Context, it *item) error {
	if err := p.addImplied(ctx, it.dir); err != nil || p.DryRun {
		it.release()
		if err == nil {
			p.tally.Add(report.Summary{Bytes: it.weight()})
			p.report(it)
		}
		return err
	}
	p.begin(it)
	size := it.end()
	if it.first != nil {
		size = 0
	}
	for {
		u, err := p.reserve(ctx, it, min(size-it.next, pack.KeepWhole))
		if err != nil {
			it.release()
			return err
		}
		s := &slot{item: it, last: true}
		if size > 0 {
			if s.piece, err = it.cut(ctx, u.stripe.Room()); err != nil {
				if it.release(); report.IsStop(err) {
					return err
				}
				p.tally.Fail(it.path(), err)
				return nil
			}
			s.last = s.piece.End == it.entry.Size
		}
		u.place(s)
		p.startReading(u, s)
		if s.last {
			p.links.add(it)
		}
		if s.ends() {
			return nil
		}
		if err := p.flush(); err != nil || it.err != nil {
			it.release()
			return err
		}
	}
}

// begin gives an item its version and its hash, unless it has them from a checkpoint or from its first name.
func (p *putter) begin(it *item) {
	if it.entry.Version == (catalog.Version{}) {
		p.version = p.version.After(it.found.Entry)
		it.entry.Version = p.version
	}
	if p.hashing && it.hash == nil && it.first == nil && it.entry.Type() == posix.TypeFile {
		it.hash = sha256.New()
	}
}

// reserve returns a unit in which it has kept room for an item's record, and which has room for some of its data:
// all of want, unless the unit is new.
func (p *putter) reserve(ctx context.Context, it *item, want int64) (*batch, error) {
	record := catalog.RecoveryBound(it.entry)
	if it.first != nil {
		record = catalog.RecoveryBound(it.first.entry) + len(it.entry.Name) + catalog.MaxInline*catalog.ExtentBound
	}
	if u := p.batch; u != nil {
		need := record
		if len(u.slots) == 0 || u.slots[len(u.slots)-1].dir != it.dir {
			need += len(it.dir.path)
		}
		if u.stripe.Reserve(need, int(want)) {
			return u, ctx.Err()
		}
		if err := p.flush(); err != nil {
			return nil, err
		}
	}

	builder, err := p.archive.Packer().Begin(ctx, record+len(it.dir.path))
	if err != nil {
		return nil, err
	}
	p.batch = &batch{stripe: builder, written: make(chan error, 1)}
	return p.batch, nil
}

// place adds a slot, whose piece comes next in the stream.
func (u *batch) place(s *slot) {
	u.slots = append(u.slots, s)
	if piece := s.piece; piece != nil {
		u.stripe.Place(piece)
		s.next = piece.End
	}
}

// startReading hands a slot's reads to the readers. Small files go in batches, and large ones in parts.
func (p *putter) startReading(u *batch, s *slot) {
	if s.file == nil {
		return
	}
	var reads []read
	if s.piece != nil {
		at := s.piece.At
		for _, x := range s.piece.Extents {
			for done := 0; done < int(x.Length); done += bytesPerTask {
				reads = append(reads, read{u, s, x.Offset + int64(done), at + done, min(bytesPerTask, int(x.Length)-done)})
			}
			at += int(x.Length)
		}
	}
	if len(reads) == 0 { // there is still the check that it has not changed
		reads = []read{{batch: u, slot: s}}
	}
	s.unread.Store(int32(len(reads)))
	u.reading.Add(1)
	for _, r := range reads {
		p.task = append(p.task, r)
		if p.taskBytes += r.n; p.taskBytes >= bytesPerTask || len(p.task) == readsPerTask {
			p.dispatch()
		}
	}
}

func (p *putter) dispatch() {
	if len(p.task) > 0 {
		p.tasks <- p.task
		p.task, p.taskBytes = make([]read, 0, readsPerTask), 0
	}
}

func (p *putter) startReaders(ctx context.Context) {
	p.tasks = make(chan []read)
	for range localfs.Workers {
		p.readers.Go(func() {
			var spans [][]byte
			for task := range p.tasks {
				for _, r := range task {
					spans = r.batch.stripe.Buffer().Spans(spans[:0], r.at, r.n)
					if err := r.slot.file.ReadAt(spans, r.offset); err != nil {
						r.slot.readErr.CompareAndSwap(nil, &err)
					}
					p.tally.Meter().AddBytes(int64(r.n))
					if r.slot.unread.Add(-1) == 0 {
						r.slot.finishReading(ctx, r.batch)
						r.batch.reading.Done()
					}
				}
			}
		})
	}
}

func (p *putter) stopReaders() {
	close(p.tasks)
	p.readers.Wait()
}

// finishReading decides whether what was read of a file can be trusted, and hashes it.
func (s *slot) finishReading(ctx context.Context, u *batch) {
	s.err = s.checkUnchanged()
	if err := s.readErr.Load(); err != nil && s.err == nil {
		if s.err = *err; errors.Is(s.err, io.ErrUnexpectedEOF) {
			s.err = errors.New("it is shorter than its size says")
		}
	}
	if s.ends() {
		s.release()
	}
	if s.err == nil {
		s.err = s.hashPiece(ctx, u)
	}
}

func (s *slot) hashPiece(ctx context.Context, u *batch) error {
	if s.hash == nil || s.piece == nil {
		return nil
	}
	out := extent.NewStreamer(s.hash, s.piece.Start)
	err := extent.EachSpan(u.stripe.Buffer(), s.piece, s.piece.Start, s.piece.End, func(offset int64, spans [][]byte) error {
		return out.Write(ctx, offset, spans)
	})
	if err != nil {
		return err
	}
	return out.Write(ctx, s.piece.End, nil)
}

// flush ends the unit that is being filled, if any, and passes it on.
func (p *putter) flush() error {
	u := p.batch
	if u == nil {
		return nil
	}
	p.batch = nil
	p.dispatch()
	u.reading.Wait()

	var trailer catalog.Trailer
	good := u.slots[:0]
	for _, s := range u.slots {
		if s.first != nil {
			s.err = s.first.err
		}
		switch {
		case report.IsStop(s.err):
			p.dropped.Store(true)
		case s.err != nil:
			p.tally.Fail(s.path(), s.err)
		default:
			trailer.Add(s.describe(u.stripe.ID()))
			good = append(good, s)
			continue
		}
		if s.piece != nil {
			u.stripe.Zero(s.piece.At, s.piece.Length())
		}
	}
	u.slots = good
	err := p.links.settle()
	if err == nil && len(good) > 0 {
		err = u.stripe.Finish(&trailer)
	}
	if err != nil || len(good) == 0 {
		u.stripe.Release()
		return err
	}
	p.submit(u)
	return nil
}

// describe makes the slot's record, and returns its copy for the stripe.
func (s *slot) describe(origin stripe.ID) catalog.Recovery {
	e := s.entry
	if s.first != nil {
		name := e.Name
		*e = *s.first.entry
		e.Name = name
	}
	e.Origin = origin
	recovery := catalog.Recovery{Dir: s.dir.path, Entry: e}
	if piece := s.piece; piece != nil {
		e.Holes += piece.End - piece.Start - int64(piece.Length())
		if s.last && piece.Start == 0 && len(piece.Extents) <= catalog.MaxInline {
			e.Piece = piece
		} else {
			if e.Pieces == 0 {
				e.List = catalog.NewID()
			}
			e.Pieces++
			recovery.Piece = piece
		}
	}
	if !s.last {
		checkpoint := *e
		checkpoint.Progress = &catalog.Progress{End: s.piece.End, Hash: s.hashState(), Start: s.from}
		recovery.Entry = &checkpoint
	} else if s.hash != nil {
		e.SHA256, s.hash = s.hash.Sum(nil), nil
	}
	s.record = recovery.Entry
	return recovery
}
