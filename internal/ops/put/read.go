package put

import (
	"context"
	"errors"
	"io"

	"nlda/internal/core/extent"
	"nlda/internal/core/localfs"
)

const (
	// bytesPerTask is how many bytes of reads make a full task for a reader.
	bytesPerTask = 4 << 20
	// minOpenRead and minCopy are the least that a read counts for, from an open file and from memory.
	minOpenRead, minCopy = bytesPerTask / 4, bytesPerTask / 64
)

// read is a run of a file's bytes, and its place in the stream of a batch's stripe.
type read struct {
	batch  *batch
	slot   *slot
	offset int64
	at, n  int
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
						r.slot.distrust = r.slot.finishReading(ctx, r.batch)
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
func (s *slot) finishReading(ctx context.Context, b *batch) (err error) {
	if s.file != nil { // a small file was checked when it was read
		err = s.checkUnchanged()
	}
	if readErr := s.readErr.Load(); readErr != nil && err == nil {
		if err = *readErr; errors.Is(err, io.ErrUnexpectedEOF) {
			err = errShort
		}
	}
	if s.ends() {
		s.release()
	}
	if err != nil {
		return err
	}
	return s.hashPiece(ctx, b)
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
