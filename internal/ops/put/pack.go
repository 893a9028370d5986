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

const (
	// bytesPerTask is how many bytes of reads make a full task for a reader.
	bytesPerTask = 4 << 20
	// minOpenRead and minCopy are the least that a read counts for, from an open file and from memory.
	minOpenRead, minCopy = bytesPerTask / 4, bytesPerTask / 64
)

// batch is the files that share one stripe, and that are committed together.
type batch struct {
	stripe  *pack.Builder
	slots   []*slot
	reading sync.WaitGroup
	written chan error
}

// slot is an item's share of a batch: either its final entry, or one piece of it and a checkpoint.
type slot struct {
	*item
	piece *catalog.Piece
	last  bool
	// record is the entry or checkpoint to commit. It is made when the batch is full.
	record *catalog.Entry

	unread  atomic.Int32
	readErr atomic.Pointer[error]
}

// ends reports whether this is the last slot that this put stores of the item.
func (s *slot) ends() bool { return s.last || s.piece.End == s.until }

// read is a run of a file's bytes, and its place in the stream of a batch's stripe.
type read struct {
	batch  *batch
	slot   *slot
	offset int64
	at, n  int
}

// packer is the state of the pack stage. Only the goroutine that feeds the put may use its fields, except for dropped.
type packer struct {
	batch     *batch
	task      []read
	taskBytes int
	tasks     chan []read
	readers   sync.WaitGroup
	// dropped says that a file was left out of its batch because the put was cancelled.
	dropped atomic.Bool
}

// add takes ownership of an item, and packs it into as many batches as it needs.
func (p *putter) add(ctx context.Context, it *item) error {
	if err := p.addImplied(ctx, it.dir); err != nil || p.DryRun {
		it.release()
		if err == nil {
			p.tally.Add(report.Summary{Bytes: it.estimatedBytes()})
			p.notices.noteReplaced(p.tally, it)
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
		b, err := p.reserve(ctx, it, min(size-it.next, pack.KeepWhole))
		if err != nil {
			it.release()
			return err
		}
		s := &slot{item: it, last: true}
		if size > 0 {
			s.piece, err = it.nextPiece(ctx, b.stripe.Room())
			if err != nil {
				it.release()
				if report.IsStop(err) {
					return err
				}
				p.tally.Fail(it.path(), err)
				return nil
			}
			s.last = s.piece.End == it.entry.Size
		}
		b.place(s)
		p.startReading(b, s)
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

// reserve reserves room for an item's recovery record, and returns the batch that has it. If the current batch cannot also take
// want bytes of data, reserve flushes it and begins another, which may have room for fewer than want.
func (p *putter) reserve(ctx context.Context, it *item, want int64) (*batch, error) {
	record := catalog.RecoveryBound(it.entry)
	if it.first != nil {
		record = catalog.RecoveryBound(it.first.entry) + len(it.entry.Name) + catalog.MaxInline*catalog.ExtentBound
	}
	if b := p.batch; b != nil {
		need := record
		if len(b.slots) == 0 || b.slots[len(b.slots)-1].dir != it.dir {
			need += len(it.dir.path)
		}
		if b.stripe.Reserve(need, int(want)) {
			return b, ctx.Err()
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
func (b *batch) place(s *slot) {
	b.slots = append(b.slots, s)
	if piece := s.piece; piece != nil {
		b.stripe.Place(piece)
		s.next = piece.End
	}
}

// startReading hands a slot's reads to the readers. Several small files share one task, and a large file is split among several.
func (p *putter) startReading(b *batch, s *slot) {
	if s.file == nil && s.contents == nil {
		return
	}
	var reads []read
	if s.piece != nil {
		at := s.piece.At
		for _, x := range s.piece.Extents {
			for done := 0; done < int(x.Length); done += bytesPerTask {
				reads = append(reads, read{b, s, x.Offset + int64(done), at + done, min(bytesPerTask, int(x.Length)-done)})
			}
			at += int(x.Length)
		}
	}
	if len(reads) == 0 { // an empty read still leads to the check that the file has not changed
		reads = []read{{batch: b, slot: s}}
	}
	s.unread.Store(int32(len(reads)))
	b.reading.Add(1)
	least := minCopy
	if s.file != nil {
		least = minOpenRead
	}
	for _, r := range reads {
		p.task = append(p.task, r)
		p.taskBytes += max(r.n, least)
		if p.taskBytes >= bytesPerTask {
			p.dispatch()
		}
	}
}

func (p *putter) dispatch() {
	if len(p.task) > 0 {
		p.tasks <- p.task
		p.task, p.taskBytes = nil, 0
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
					if err := r.slot.readAt(spans, r.offset); err != nil {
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
func (s *slot) finishReading(ctx context.Context, b *batch) {
	if s.file != nil { // a small file was checked when it was read
		s.err = s.checkUnchanged()
	}
	if err := s.readErr.Load(); err != nil && s.err == nil {
		s.err = *err
		if errors.Is(s.err, io.ErrUnexpectedEOF) {
			s.err = errShort
		}
	}
	if s.ends() {
		s.release()
	}
	if s.err == nil {
		s.err = s.hashPiece(ctx, b)
	}
}

func (s *slot) hashPiece(ctx context.Context, b *batch) error {
	if s.hash == nil || s.piece == nil {
		return nil
	}
	out := extent.NewStreamer(s.hash, s.piece.Start)
	err := extent.EachSpan(b.stripe.Buffer(), s.piece, s.piece.Start, s.piece.End, func(offset int64, spans [][]byte) error {
		return out.Write(ctx, offset, spans)
	})
	if err != nil {
		return err
	}
	return out.Write(ctx, s.piece.End, nil)
}

// flush ends the batch that is being filled, if there is one, and passes it to the commit stage.
func (p *putter) flush() error {
	b := p.batch
	if b == nil {
		return nil
	}
	p.batch = nil
	p.dispatch()
	b.reading.Wait()

	var trailer catalog.Trailer
	good := b.slots[:0]
	for _, s := range b.slots {
		if s.first != nil {
			s.err = s.first.err
		}
		switch {
		case report.IsStop(s.err):
			p.dropped.Store(true)
		case s.err != nil:
			p.tally.Fail(s.path(), s.err)
		default:
			trailer.Add(s.describe(b.stripe.ID()))
			good = append(good, s)
			continue
		}
		if s.piece != nil {
			b.stripe.Zero(s.piece.At, s.piece.Length())
		}
	}
	b.slots = good
	err := p.links.settle()
	if err == nil && len(good) > 0 {
		err = b.stripe.Finish(&trailer)
	}
	if err != nil || len(good) == 0 {
		b.stripe.Release()
		return err
	}
	p.submit(b)
	return nil
}

// describe makes the slot's entry or checkpoint, and returns the recovery record for it.
func (s *slot) describe(origin stripe.ID) catalog.Recovery {
	e := s.entry
	if s.first != nil {
		own := *e // a share, or a group that is handed down, belongs to one name
		*e = *s.first.entry
		e.Name, e.Mode, e.UID, e.GID, e.Given = own.Name, own.Mode, own.UID, own.GID, own.Given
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
