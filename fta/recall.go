package fta

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"sync/atomic"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/extent"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
	"nlda/stripe"
)

const (
	// A batch ends at either of these even within a stripe. They bound the memory of its entries.
	maxBatchParts = maxUnitItems + 4096
	maxBatchBytes = 2 * maxUnitRecords
	batchesAhead  = 1
	// partsPerTask are delivered by one goroutine, so that neighbours share an open directory.
	partsPerTask = 64
)

// transfer is the state of one file in a recall.
type transfer struct {
	planned
	// from and to bound the bytes that are wanted.
	from, to int64

	started, done bool
	err           error
	failed        atomic.Bool // err, for the goroutine that reads ahead
	// repacked is the file's entry now, if it has failed only because its data has been moved.
	repacked *catalog.Entry
}

func (t *transfer) state() *transfer { return t }

// task is a transfer and what to do with its bytes. Its methods are never called at the same time as each other.
type task interface {
	state() *transfer
	// write takes authenticated data, in order of offset. What it is never given is holes.
	write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error
	// finish follows the last write, if all succeeded.
	finish(ctx context.Context, at *posix.Cursor) error
	// release follows finish or a failure. After cancelling, it comes with done unset.
	release(at *posix.Cursor)
}

// recall is the pipeline behind Get, Cat, Sum and Verify:
//
//	gather    group consecutive pieces that lie in one stripe into a batch
//	read      fetch, check, reconstruct and open just the cells of those pieces
//	deliver   hand each piece to its task, many files at once; then report the batch, in order
type recall[T task] struct {
	*Archive
	tally    *report.Tally
	root     posix.Dir // of the tasks' cursors
	thorough bool
	// heal rewrites the defective shards of stripes that are mostly read anyway.
	heal bool
	// report is told of the tasks that each batch has worked on, in order. An error from it ends the recall.
	report func([]T) error
	// onRead, if set, is told of each stripe that has been read, and of the tasks that have data in it.
	onRead func(context.Context, *stripeio.Result, []T)
}

type part[T task] struct {
	task  T
	piece *catalog.Piece // nil if there is nothing to read
	last  bool
	err   error
}

type batch[T task] struct {
	parts  []part[T]
	size   int
	stripe stripe.ID // zero until a part needs one

	ready  chan struct{}
	mem    []byte
	buf    *stripe.Buffer
	result *stripeio.Result
	err    error
}

func (r recall[T]) run(ctx context.Context, tasks iter.Seq2[T, error]) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.heal = r.warnIfOutdated(ctx, r.tally) && r.heal
	healer := lazyrepair.NewHealer(r.stripes, func(shards int, err error) {
		r.metrics.Repaired(metrics.OnRead, shards, err)
		r.tally.Add(report.Summary{HealedShards: int64(shards)})
		if err != nil {
			r.tally.WarnOnce(err)
		}
	})
	defer healer.Close()
	batches := make(chan *batch[T], batchesAhead)
	var gatherErr error
	go func() {
		defer close(batches)
		gatherErr = r.gather(ctx, tasks, batches)
	}()

	var unfinished []T
	for b := range batches {
		<-b.ready
		if err = cmp.Or(err, ctx.Err()); err == nil {
			r.deliver(ctx, b)
		}
		// The memory goes back before the report, which may wait for a disk.
		if r.heal && err == nil && b.result != nil {
			healer.Offer(ctx, b.result, b.buf, func() { r.pool.Put(b.mem) })
		} else if b.mem != nil {
			r.pool.Put(b.mem)
		}
		if err != nil {
			continue
		}
		worked := make([]T, len(b.parts))
		for i, p := range b.parts {
			worked[i] = p.task
		}
		if err = cmp.Or(r.report(worked), ctx.Err()); err != nil {
			cancel()
		}
		unfinished = slices.DeleteFunc(append(unfinished, worked...), func(t T) bool { return t.state().done || !t.state().started })
		unfinished = slices.CompactFunc(unfinished, func(a, b T) bool { return a.state() == b.state() })
	}
	cursor := posix.NewCursor(r.root)
	defer cursor.Close()
	for _, t := range unfinished {
		t.release(cursor)
	}
	return cmp.Or(err, gatherErr)
}

func (r recall[T]) gather(ctx context.Context, tasks iter.Seq2[T, error], batches chan<- *batch[T]) error {
	b := new(batch[T])
	send := func() {
		r.startRead(ctx, b)
		batches <- b
		b = new(batch[T])
	}
	for t, err := range tasks {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		first := true
		for p := range r.parts(ctx, t) {
			// A task has one part in a batch at most, so that parts can be delivered in any order.
			if !first || len(b.parts) == maxBatchParts || b.size > maxBatchBytes ||
				p.piece != nil && b.stripe != (stripe.ID{}) && b.stripe != p.piece.Stripe {
				send()
			}
			first = false
			b.parts = append(b.parts, p)
			b.size += catalog.RecoveryBound(t.state().entry) + 2*len(t.state().path)
			if p.piece != nil {
				b.stripe = p.piece.Stripe
				b.size += len(p.piece.Extents) * catalog.ExtentBound
			}
		}
	}
	send()
	return nil
}

// parts yields a task's pieces. There is always one part, and always a last one.
func (r recall[T]) parts(ctx context.Context, of T) iter.Seq[part[T]] {
	return func(yield func(part[T]) bool) {
		t, end := of.state(), part[T]{task: of, last: true}
		if t.from >= t.to {
			yield(end)
			return
		}
		for piece, err := range r.catalog.Pieces(ctx, t.entry, t.from) {
			if end.err = cmp.Or(err, ctx.Err()); end.err != nil || t.failed.Load() {
				break
			}
			p := part[T]{task: of, last: piece.End >= t.to}
			_ = extent.EachRun(piece, t.from, t.to, func(int64, int, int) error { p.piece = piece; return nil })
			if !yield(p) || p.last {
				return
			}
		}
		if end.err == nil && !t.failed.Load() {
			end.err = fault.Errorf(fault.Lost, "its pieces end before it does")
		}
		yield(end)
	}
}

// startRead waits for memory, and then reads the batch's stripe in the background.
func (r recall[T]) startRead(ctx context.Context, b *batch[T]) {
	b.ready = make(chan struct{})
	var record *catalog.Stripe
	if b.stripe != (stripe.ID{}) {
		if record, b.err = r.catalog.Stripe(ctx, b.stripe); b.err == nil {
			b.mem, b.err = r.pool.Get(ctx, record.Layout().BufferSize())
		}
	}
	if b.mem == nil {
		close(b.ready)
		return
	}
	go func() {
		defer close(b.ready)
		l := record.Layout()
		want, wanted := make([]stripe.ShardSet, l.Rows), int64(0)
		for i := range b.parts {
			if p := &b.parts[i]; p.piece != nil {
				t := p.task.state()
				p.err = extent.EachRun(p.piece, t.from, t.to, func(_ int64, at, n int) error {
					if at < 0 || n > l.Capacity()-at {
						return fault.Errorf(fault.Lost, "a piece of it lies outside stripe %s", record.ID)
					}
					l.Mark(want, at, n)
					wanted += int64(n)
					return nil
				})
			}
		}
		if b.err = r.pace.Wait(ctx, wanted); b.err != nil {
			return
		}
		b.buf = stripe.NewBuffer(b.mem, l)
		b.result, b.err = r.stripes.Read(ctx, stripeio.Request{Record: record, Want: want, Thorough: r.thorough, Widen: r.heal}, b.buf)
	}()
}

func (r recall[T]) deliver(ctx context.Context, b *batch[T]) {
	if b.result != nil {
		r.tally.NoteProblems(b.stripe, b.result.Problems)
	}
	if b.result != nil && r.onRead != nil {
		var tasks []T
		for _, p := range b.parts {
			if p.piece != nil {
				tasks = append(tasks, p.task)
			}
		}
		r.onRead(ctx, b.result, tasks)
	}
	inGroups(r.root, b.parts, func(cursor *posix.Cursor, p part[T]) {
		t := p.task.state()
		if ctx.Err() != nil {
			return
		}
		t.started = true
		if t.err == nil {
			if t.err = r.deliverPiece(ctx, cursor, b, p); errors.Is(t.err, fault.Lost) {
				r.excuse(ctx, t)
			}
		}
		if t.err == nil && p.last {
			t.err = p.task.finish(ctx, cursor)
		}
		if report.IsStop(t.err) && ctx.Err() != nil {
			return
		}
		t.failed.Store(t.err != nil)
		if p.last {
			t.done = true
			p.task.release(cursor)
		}
	})
}

// excuse looks for a reason other than loss why a file's data is not where its entry said.
func (r recall[T]) excuse(ctx context.Context, t *transfer) {
	if t.path == catalog.SystemPath {
		return
	}
	switch now, err := r.resolver().resolve(ctx, t.path); {
	case errors.Is(err, fs.ErrNotExist) || err == nil && !now.entry.Is(t.entry):
		t.err = fault.Errorf(fault.Unavailable, "it has been moved, removed or replaced meanwhile")
	case err == nil && now.entry.Origin != t.entry.Origin:
		t.err, t.repacked = fault.Errorf(fault.Unavailable, "its data has been repacked meanwhile"), now.entry
	}
}

func (r recall[T]) deliverPiece(ctx context.Context, cursor *posix.Cursor, b *batch[T], p part[T]) error {
	if p.piece == nil || p.err != nil {
		return p.err
	}
	if b.err != nil {
		return b.err
	}
	t := p.task.state()
	return extent.EachRun(p.piece, t.from, t.to, func(offset int64, at, n int) error {
		if err := b.result.Err(at, n); err != nil {
			return err
		}
		r.tally.Meter().AddBytes(int64(n))
		r.metrics.Moved(metrics.Get, int64(n))
		return p.task.write(ctx, cursor, offset, b.buf.Spans(nil, at, n))
	})
}

// inGroups calls f for each item on several goroutines, each with a cursor of its own below root.
func inGroups[T any](root posix.Dir, items []T, f func(*posix.Cursor, T)) {
	size := min(partsPerTask, len(items)/ioWorkers+1)
	parallel.For((len(items)+size-1)/size, ioWorkers, func(group int) {
		cursor := posix.NewCursor(root)
		defer cursor.Close()
		for _, item := range items[group*size : min(len(items), (group+1)*size)] {
			f(cursor, item)
		}
	})
}

// tasksOf turns a plan into tasks.
func tasksOf[T task](p *plan, start func(planned) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for f, err := range p.all() {
			var t T
			if err == nil {
				t = start(f)
			}
			if !yield(t, err) {
				return
			}
		}
	}
}
