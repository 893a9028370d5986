package put

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	sha256 "github.com/minio/sha256-simd"

	"nlda/internal/catalog"
	"nlda/internal/core/pack"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/stripe"
)

// maxAhead is how many batches of a large file may still be reading when its next batch begins. That keeps the readers busy while the
// slowest read of a stripe ends.
const maxAhead = 2

// batch is the files that share one stripe, and that are committed together.
type batch struct {
	stripe  *pack.Builder
	slots   []*slot
	reading sync.WaitGroup
	// recordBytes is the size of its recovery records, which is about that of its entries.
	recordBytes int
	// written is closed when the write of the stripe has ended, and writeErr is set.
	written  chan struct{}
	writeErr error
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
	// distrust is why the bytes that were read cannot be used. It becomes the item's error when the batch is finished.
	distrust error
}

// ends reports whether this is the last slot that this put stores of the item.
func (s *slot) ends() bool { return s.last || s.piece.End == s.until }

// packer is the state of the pack stage. Only the goroutine that feeds the put may use its fields, except for dropped.
type packer struct {
	batch *batch
	// ahead has the full batches that are still being read, oldest first. Each ends in a piece of the file that is being added, and all but
	// the first have nothing else.
	ahead     []*batch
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
	ended, err := p.addPieces(ctx, it)
	if !ended {
		it.release()
	}
	return err
}

// addPieces reports whether it has placed the item's final slot, whose reader then releases the item. It leaves no batch ahead.
func (p *putter) addPieces(ctx context.Context, it *item) (ended bool, err error) {
	size, ahead := it.end(), min(maxAhead, p.stripes.Memory.Extra())
	if it.first != nil {
		size = 0
	}
	if it.hash != nil { // which takes the pieces in order
		ahead = 0
	}
	for {
		b, err := p.reserve(ctx, it, min(size-it.next, pack.KeepWhole))
		s := &slot{item: it, last: true}
		var pieceErr error
		if err == nil && size > 0 {
			if s.piece, pieceErr = it.nextPiece(ctx, b.stripe.Room()); pieceErr == nil {
				s.last = s.piece.End == it.entry.Size
			}
		}
		if err != nil || pieceErr != nil || it.err != nil || s.ends() {
			finishErr := p.finishAhead(0)
			err = cmp.Or(finishErr, err)
		}
		switch {
		case err != nil || it.err != nil:
			return false, err
		case report.IsStop(pieceErr):
			return false, pieceErr
		case pieceErr != nil:
			p.tally.Fail(it.path(), pieceErr)
			return false, nil
		}
		b.place(s)
		p.startReading(b, s)
		if s.last {
			p.links.add(it)
		}
		if s.ends() {
			return true, nil
		}
		p.dispatch()
		p.ahead, p.batch = append(p.ahead, b), nil
		if err := p.finishAhead(ahead); err != nil || it.err != nil {
			return false, err
		}
	}
}

// finishAhead finishes the oldest batches that are ahead, until at most keep are left. After a failure it drops all the rest, since no
// piece of a file may be stored without those before it.
func (p *putter) finishAhead(keep int) error {
	for len(p.ahead) > keep {
		b := p.ahead[0]
		p.ahead = p.ahead[1:]
		file := b.slots[len(b.slots)-1].item
		if err := p.finish(b); err != nil || file.err != nil {
			for _, later := range p.ahead {
				later.reading.Wait()
				later.stripe.Release()
			}
			p.ahead = nil
			return err
		}
	}
	return nil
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

	builder, err := p.stripes.Begin(ctx, record+len(it.dir.path))
	if err != nil {
		return nil, err
	}
	p.batch = &batch{stripe: builder, written: make(chan struct{})}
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

// flush ends the batch that is being filled, if there is one, and passes it to the commit stage.
func (p *putter) flush() error {
	b := p.batch
	if b == nil {
		return nil
	}
	p.batch = nil
	p.dispatch()
	return p.finish(b)
}

// finish waits for the reads of a full batch, and passes it to the commit stage.
func (p *putter) finish(b *batch) error {
	b.reading.Wait()
	var trailer catalog.Trailer
	good := b.slots[:0]
	for _, s := range b.slots {
		if s.first != nil {
			s.err = s.first.err
		} else if s.distrust != nil {
			s.err = s.distrust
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
	b.slots, b.recordBytes = good, len(trailer.Records)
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
