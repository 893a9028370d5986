// Package recall is the one path by which file data is read from stripes. It reconstructs, authenticates, records defects and heals.
package recall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"
	"sync/atomic"

	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/core/extent"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pack"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
	"nlda/lazyrepair"
	"nlda/stripe"
)

const (
	// A batch ends when it reaches maxBatchParts or maxBatchBytes, even within a stripe. This bounds the memory of its entries.
	maxBatchParts = pack.MaxRecords + 4096
	maxBatchBytes = 2 * pack.MaxTrailer
)

// File is the state of one file in a recall.
type File struct {
	tree.Planned
	// From and To are the offsets between which the file's bytes are wanted.
	From, To int64
	// Small may be set if IsSmall is true and all of the file is wanted. The pipeline then also gathers its bytes in Data, and calls
	// FinishSmall after Finish. Data is valid only during that call.
	Small bool
	Data  []byte

	started, Done bool
	Err           error
	failed        atomic.Bool // whether Err is set, for the goroutine that reads ahead
	// Repacked is set to the file's current entry if the read has failed only because gc has moved its data.
	Repacked *catalog.Entry
}

// IsSmall reports whether a file is best read or written whole, together with its neighbours.
func IsSmall(e *catalog.Entry) bool {
	return e.Type() == posix.TypeFile && e.Size <= posix.MaxSmall && e.Pieces == 0 && e.Holes == 0
}

// gather appends to Data. The usual single span is not copied.
func (t *File) gather(spans [][]byte) {
	for _, span := range spans {
		if t.Data == nil {
			t.Data = slices.Clip(span)
		} else {
			t.Data = append(t.Data, span...)
		}
	}
}

// State lets a type that embeds a File be a Task.
func (t *File) State() *File { return t }

// Task is a file to read, and what to do with its bytes. The methods of one task are never called concurrently.
type Task interface {
	State() *File
	// Write receives authenticated data in order of offset. Any range that it does not receive is a hole.
	Write(ctx context.Context, at *posix.Cursor, offset int64, spans [][]byte) error
	// Finish is called after the last Write, if all of them succeeded.
	Finish(ctx context.Context, at *posix.Cursor) error
	// Release is called after Finish or after a failure. If the run ends early, it is called with File.Done still false.
	Release(at *posix.Cursor)
}

// Reader is what a pipeline reads the archive with.
type Reader struct {
	Catalog *catalog.Catalog
	// Tree is for looking a file up again, when its data is not where its entry said.
	Tree    tree.View
	Stripes *stripeio.IO
	Guard   *revision.Guard
	Pool    *stripeio.Pool
	// Pacer and Metrics may be nil.
	Pacer   *pace.Pacer
	Metrics *metrics.Recorder
}

// Pipeline is the pipeline behind Get, Cat, Sum and Verify:
//
//	gather    group consecutive pieces that lie in one stripe into a batch
//	read      fetch, check, reconstruct and open just the cells of those pieces
//	deliver   hand each piece to its task, many files at once; then report the batch, in order
type Pipeline[T Task] struct {
	Reader   Reader
	Tally    *report.Tally
	Root     posix.Dir // of the tasks' cursors
	Thorough bool
	// Heal rewrites the defective shards of stripes that are mostly read anyway.
	Heal bool
	// FinishSmall finishes some small files of one directory. It leaves each one's failure in its state.
	FinishSmall func(*posix.Cursor, []T)
	// Report is called after each batch with the tasks that had a part in it, in order. An error from it ends the recall.
	Report func([]T) error
	// OnRead, if set, is told of each stripe that has been read, and of the tasks that have data in it.
	OnRead func(context.Context, *stripeio.Result, []T)

	// mayStall says that the tasks write to somebody who can stop reading for ever, so that little memory should wait for them.
	mayStall bool
	memory   *stripeio.Flow
}

type part[T Task] struct {
	task  T
	piece *catalog.Piece // nil if there is nothing to read
	last  bool
	err   error
}

type batch[T Task] struct {
	parts  []part[T]
	size   int
	stripe stripe.ID // zero until a part needs one

	ready  chan struct{}
	mem    []byte
	buf    *stripe.Buffer
	result *stripeio.Result
	err    error
}

// Run reads the files of some tasks, in the order given. The failure of one file is left in its state, and does not end the run.
func (r Pipeline[T]) Run(ctx context.Context, tasks iter.Seq2[T, error]) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.Heal = r.Reader.warnIfOutdated(ctx, r.Tally) && r.Heal
	healer := lazyrepair.NewHealer(r.Reader.Stripes, func(shards int, err error) {
		r.Reader.Metrics.Repaired(metrics.OnRead, shards, err)
		r.Tally.Add(report.Summary{HealedShards: int64(shards)})
		if err != nil {
			r.Tally.WarnOnce(err)
		}
	})
	defer healer.Close()
	r.memory = r.Reader.Pool.NewFlow()
	ahead := 1
	if !r.mayStall {
		ahead += r.memory.Extra()
	}
	batches := make(chan *batch[T], ahead)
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
		// The memory is returned to the pool before Report is called, since Report may wait for a disk.
		if r.Heal && err == nil && b.result != nil {
			healer.Offer(ctx, b.result, b.buf, func() { r.memory.Put(b.mem) })
		} else if b.mem != nil {
			r.memory.Put(b.mem)
		}
		if err != nil {
			continue
		}
		worked := make([]T, len(b.parts))
		for i, p := range b.parts {
			worked[i] = p.task
		}
		if err = r.Report(worked); err == nil {
			err = ctx.Err()
		}
		if err != nil {
			cancel()
		}
		unfinished = slices.DeleteFunc(append(unfinished, worked...), func(t T) bool { return t.State().Done || !t.State().started })
		unfinished = slices.CompactFunc(unfinished, func(a, b T) bool { return a.State() == b.State() })
	}
	cursor := posix.NewCursor(r.Root)
	defer cursor.Close()
	for _, t := range unfinished {
		t.Release(cursor)
	}
	return cmp.Or(err, gatherErr)
}

func (r Pipeline[T]) gather(ctx context.Context, tasks iter.Seq2[T, error], batches chan<- *batch[T]) error {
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
			b.size += catalog.RecoveryBound(t.State().Entry) + 2*len(t.State().Path)
			if p.piece != nil {
				b.stripe = p.piece.Stripe
				b.size += len(p.piece.Extents) * catalog.ExtentBound
			}
		}
	}
	send()
	return nil
}

// parts yields one part for each piece of a task's range. It yields at least one part, and marks the final one as last.
func (r Pipeline[T]) parts(ctx context.Context, of T) iter.Seq[part[T]] {
	return func(yield func(part[T]) bool) {
		t, end := of.State(), part[T]{task: of, last: true}
		if t.From >= t.To {
			yield(end)
			return
		}
		for piece, err := range r.Reader.Catalog.Pieces(ctx, t.Entry, t.From) {
			end.err = cmp.Or(err, ctx.Err())
			if end.err != nil || t.failed.Load() {
				break
			}
			p := part[T]{task: of, last: piece.End >= t.To}
			_ = extent.EachRun(piece, t.From, t.To, func(int64, int, int) error { p.piece = piece; return nil })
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
func (r Pipeline[T]) startRead(ctx context.Context, b *batch[T]) {
	b.ready = make(chan struct{})
	var record *catalog.Stripe
	if b.stripe != (stripe.ID{}) {
		record, b.err = r.Reader.Catalog.Stripe(ctx, b.stripe)
	}
	if record == nil || b.err != nil {
		close(b.ready)
		return
	}
	l := record.Layout()
	want, bytes := b.wanted(l)
	first, rows := rowsToHold(want)
	if b.mem, b.err = r.memory.Get(ctx, l.RowBufferSize(rows)); b.err != nil {
		close(b.ready)
		return
	}
	go func() {
		defer close(b.ready)
		if b.err = r.Reader.Pacer.Wait(ctx, bytes); b.err != nil {
			return
		}
		b.buf = stripe.NewRowBuffer(b.mem, l, first, rows)
		request := stripeio.Request{Record: record, Want: want, Thorough: r.Thorough, Widen: r.Heal && rows == l.Rows}
		b.result, b.err = r.Reader.Stripes.Read(ctx, request, b.buf)
	}()
}

// wanted returns, for each row of the batch's stripe, the shards that hold its data, and the length of that data. It fails the parts
// that do not fit the stripe.
func (b *batch[T]) wanted(l stripe.Layout) (want []stripe.ShardSet, bytes int64) {
	want = make([]stripe.ShardSet, l.Rows)
	for i := range b.parts {
		if p := &b.parts[i]; p.piece != nil {
			t := p.task.State()
			p.err = extent.EachRun(p.piece, t.From, t.To, func(_ int64, at, n int) error {
				if at < 0 || n > l.Capacity()-at {
					return fault.Errorf(fault.Lost, "a piece of it lies outside stripe %s", b.stripe)
				}
				l.Mark(want, at, n)
				bytes += int64(n)
				return nil
			})
		}
	}
	return want, bytes
}

// rowsToHold returns the rows that a read needs memory for, as stripe.NewRowBuffer takes them. That is all rows, unless the wanted
// ones lie together within a quarter of them. So many small reads can run at once, and need not wait for a whole stripe's memory.
func rowsToHold(want []stripe.ShardSet) (first, count int) {
	starts := 0
	for row, shards := range want {
		if shards.Len() == 0 {
			continue
		}
		count++
		if before := want[(row+len(want)-1)%len(want)]; before.Len() == 0 {
			first, starts = row, starts+1
		}
	}
	if starts != 1 || 4*count > len(want) {
		return 0, len(want)
	}
	return first, count
}

func (r Pipeline[T]) deliver(ctx context.Context, b *batch[T]) {
	if b.result != nil {
		r.Tally.NoteProblems(b.stripe, b.result.Problems)
	}
	if b.result != nil && r.OnRead != nil {
		var tasks []T
		for _, p := range b.parts {
			if p.piece != nil {
				tasks = append(tasks, p.task)
			}
		}
		r.OnRead(ctx, b.result, tasks)
	}
	localfs.EachRun(r.Root, b.parts, func(p part[T]) string { return p.task.State().Local }, func(cursor *posix.Cursor, run []part[T]) {
		var small []T
		for _, p := range run {
			if r.deliverPart(ctx, cursor, b, p) {
				small = append(small, p.task)
			}
		}
		if len(small) > 0 {
			r.FinishSmall(cursor, small)
		}
		for _, task := range small {
			t := task.State()
			t.Data, t.Done = nil, true
			task.Release(cursor)
		}
	})
}

// deliverPart hands a part to its task. It reports whether that is a small file, which now has its data.
func (r Pipeline[T]) deliverPart(ctx context.Context, cursor *posix.Cursor, b *batch[T], p part[T]) (small bool) {
	t := p.task.State()
	if ctx.Err() != nil {
		return false
	}
	t.started = true
	if t.Err == nil {
		if t.Err = r.deliverPiece(ctx, cursor, b, p); errors.Is(t.Err, fault.Lost) {
			r.checkIfMoved(ctx, t)
		}
	}
	if t.Err == nil && p.last && t.Small && int64(len(t.Data)) != t.Entry.Size {
		t.Err = fault.Errorf(fault.Lost, "its data is not as long as its entry says")
	}
	if t.Err == nil && p.last {
		if t.Err = p.task.Finish(ctx, cursor); t.Err == nil && t.Small {
			return true
		}
	}
	if report.IsStop(t.Err) && ctx.Err() != nil {
		return false
	}
	t.failed.Store(t.Err != nil)
	if p.last {
		t.Data, t.Done = nil, true
		p.task.Release(cursor)
	}
	return false
}

// checkIfMoved is called when a file's data seems to be lost. It looks the file up again, and if the file has been moved, removed,
// replaced or repacked meanwhile, it replaces the error with one that says so.
func (r Pipeline[T]) checkIfMoved(ctx context.Context, t *File) {
	if t.Path == catalog.SystemPath || t.Path == "" {
		return
	}
	switch now, err := r.Reader.Tree.Resolve(ctx, t.Path); {
	case errors.Is(err, fs.ErrNotExist) || err == nil && !now.Entry.Is(t.Entry):
		t.Err = fault.Errorf(fault.Unavailable, "it has been moved, removed or replaced meanwhile")
	case err == nil && now.Entry.Origin != t.Entry.Origin:
		t.Err, t.Repacked = fault.Errorf(fault.Unavailable, "its data has been repacked meanwhile"), now.Entry
	case errors.Is(err, fault.Denied) || errors.Is(err, fault.Unavailable): // as after a reseal with a key that this host lacks
		t.Err = fmt.Errorf("its data is not where it was (%s), and it cannot be looked up again: %w", t.Err.Error(), err)
	}
}

func (r Pipeline[T]) deliverPiece(ctx context.Context, cursor *posix.Cursor, b *batch[T], p part[T]) error {
	if p.piece == nil || p.err != nil {
		return p.err
	}
	if b.err != nil {
		return b.err
	}
	t := p.task.State()
	return extent.EachRun(p.piece, t.From, t.To, func(offset int64, at, n int) error {
		if err := b.result.Err(at, n); err != nil {
			return err
		}
		r.Tally.Meter().AddBytes(int64(n))
		r.Reader.Metrics.Moved(metrics.Get, int64(n))
		spans := b.buf.Spans(nil, at, n)
		if t.Small {
			t.gather(spans)
		}
		return p.task.Write(ctx, cursor, offset, spans)
	})
}

// TasksOf yields a task for each file of a plan, which start makes.
func TasksOf[T Task](p *tree.Plan, start func(tree.Planned) T) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for f, err := range p.All() {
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

// warnIfOutdated gives a warning if the catalog is outdated, which does not stop a call that only reads. It reports whether the
// catalog is known to be current.
func (r Reader) warnIfOutdated(ctx context.Context, t *report.Tally) (current bool) {
	err := r.Guard.CheckRecently(ctx)
	if errors.Is(err, revision.ErrOutdated) {
		t.WarnOnce(fmt.Errorf("files may be missing, or in older versions: %w", err))
	}
	return err == nil
}
