package put

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/core/pack"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
)

// batchesWaiting limits the batches that are full but not yet committed, unless there is memory for more stripes than that.
const batchesWaiting = 4

// committer is the state of the commit stage.
type committer struct {
	submit func(*batch)
	// pending counts the batches that have been submitted and are not yet committed.
	pending sync.WaitGroup
	// stopCommitter waits for the batches that were submitted, and returns the first failure.
	stopCommitter func() error
	// commitInDoubt says that a commit returned an error, but may still take effect.
	commitInDoubt bool
}

// startCommitter starts the last stage. Stripes are written in parallel, but committed in order and only up to the first failure.
// This is because a batch may depend on any earlier one, for its directories, for the earlier pieces of a file, or for the first
// name of a hard-linked file.
func (p *putter) startCommitter(ctx context.Context, abort func()) {
	batches, result := make(chan *batch, max(batchesWaiting, p.stripes.Memory.Extra())), make(chan error)
	takeLease := sync.OnceValue(func() (err error) {
		p.lease, err = p.archive.Catalog().TakeWriterLease(ctx, p.writer, p.archive.LeaseTerm())
		return err
	})
	p.submit = func(b *batch) {
		p.pending.Add(1)
		// The turn is booked here, not in the goroutine, so that batches get their turns in the order in which they are committed.
		awaitTurn := p.archive.Pacer().Book(int64(b.stripe.DataSize()))
		go func() {
			leaseErr := takeLease()
			turnErr := awaitTurn(ctx)
			err := cmp.Or(leaseErr, turnErr)
			if err == nil {
				err = p.write(ctx, b.stripe)
			}
			b.stripe.Release()
			b.writeErr = err
			close(b.written)
		}()
		batches <- b
	}
	p.stopCommitter = func() error {
		close(batches)
		return <-result
	}
	go func() {
		var failure error
		for queue := (batchQueue{waiting: batches}); queue.await(); {
			slots, joined, err := queue.takeWritten()
			if err == nil && failure == nil {
				err = p.commit(ctx, slots)
			}
			if err != nil && failure == nil {
				failure = fmt.Errorf("%s%s: %w", slots[len(slots)-1].path(), andOthers(slots), err)
				abort()
			}
			p.pending.Add(-joined)
		}
		result <- failure
	}()
}

// write gives a stripe its position, by which a rebuild orders its files. It then writes the stripe and makes it live.
func (p *putter) write(ctx context.Context, b *pack.Builder) error {
	state, err := p.archive.Catalog().State(ctx)
	if err != nil {
		return err
	}
	b.SetPosition(cmp.Or(p.position, state.Next()))
	return b.Write(ctx, p.writer, p.tally.WarnOnce)
}

// cancelRefused writes a stripe that cancels the recovery records of the files that the catalog has refused. A rebuild would
// otherwise enter those files in place of the ones that the catalog kept.
func (p *putter) cancelRefused(ctx context.Context, changes []*catalog.Change) error {
	var trailer catalog.Trailer
	for _, change := range changes {
		if e := change.Entry; change.Err != nil && e.Progress == nil {
			refused := &catalog.Entry{Name: e.Name, Mode: posix.TypeFile, Version: e.Version, Origin: e.Origin}
			trailer.Add(catalog.Recovery{Dir: "/", Refused: true, Entry: refused})
		}
	}
	if len(trailer.Records) == 0 {
		return nil
	}
	// This stripe does not use the pool, since all of the pool's memory may be held by batches that wait for this commit.
	b, err := p.stripes.OnlyRecords(&trailer)
	if err != nil {
		return err
	}
	return p.write(ctx, b)
}

func andOthers(slots []*slot) string {
	n := len(slices.CompactFunc(slices.Clone(slots), func(a, b *slot) bool { return a.item == b.item })) - 1
	if n == 0 {
		return ""
	}
	return fmt.Sprintf(" and %d more", n)
}

// commit enters the files of some batches whose stripes are live in the catalog: first their pieces, then the entries that refer to them.
func (p *putter) commit(ctx context.Context, all []*slot) error {
	var pieces []catalog.Listed
	var bytes int64
	slots := make([]*slot, 0, len(all))
	for i, s := range all {
		if s.piece != nil {
			bytes += int64(s.piece.Length())
		}
		if s.piece != nil && s.record.Piece == nil {
			pieces = append(pieces, catalog.Listed{List: s.record.List, Index: s.record.Pieces - 1, Piece: s.piece})
		}
		if i+1 == len(all) || all[i+1].item != s.item { // otherwise the next record covers this checkpoint's pieces too
			slots = append(slots, s)
		}
	}
	changes := make([]*catalog.Change, len(slots))
	for i, s := range slots {
		changes[i] = &catalog.Change{
			Parent: s.dir.node, Entry: s.record, Replaces: s.found.Entry, Self: s.self, Implied: s.implied,
			OwnOnly: !p.archive.User().IsUnrestricted(),
		}
		if s.from > 0 {
			changes[i] = catalog.AsPart(s.record)
		}
	}
	if err := p.archive.Catalog().AddPieces(ctx, pieces); err != nil {
		return err
	}
	if err := p.lease.Catalog.Commit(ctx, changes); err != nil {
		p.commitInDoubt = true
		return err
	}
	if err := p.cancelRefused(ctx, changes); err != nil {
		return err
	}
	committed := quota.Committed{}
	for i, s := range slots {
		if s.last && !s.entry.IsDir() {
			committed.Add(s.dir.allowance, s.charged)
		}
		if err := changes[i].Err; err != nil && s.last {
			p.tally.Fail(s.path(), err)
		} else if s.last {
			p.notices.noteReplaced(p.tally, s.item)
			p.report(s.item)
			_ = p.archive.Catalog().DropParts(ctx, s.parts) // if this fails, gc drops the parts later
		}
	}
	committed.Recount(ctx, p.archive.Catalog())
	p.tally.Add(report.Summary{Bytes: bytes})
	p.archive.Metrics().Moved(metrics.Put, bytes)
	return nil
}

// report counts an item as stored.
func (p *putter) report(it *item) {
	if it.entry.IsDir() {
		p.tally.Add(report.Summary{Dirs: 1})
	} else {
		p.tally.Event(report.Event{Kind: report.EventDone, Path: it.path(), Size: it.entry.Size})
	}
}
