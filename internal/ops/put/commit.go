package put

import (
	"cmp"
	"context"
	"fmt"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/core/pack"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
	"nlda/internal/stripes/metrics"
)

// batchesWaiting bounds the units that are full but not committed. Their stripe memory is bounded by the pool.
const batchesWaiting = 4

// committer is the state of the commit stage.
type committer struct {
	submit func(*batch)
	// pending counts the units that have been submitted, and are not yet committed.
	pending sync.WaitGroup
	// stopCommitter waits for the units that were submitted, and returns the first failure.
	stopCommitter func() error
	// unsure says that a commit has failed, and may yet land.
	unsure bool
}

// startCommitter starts the last stage. Stripes are written side by side, but committed in order and only up to the
// first failure: a unit may depend on any before it, for its directories, its earlier pieces or its first names.
func (p *putter) startCommitter(ctx context.Context, abort func()) {
	units, result := make(chan *batch, batchesWaiting), make(chan error)
	claim := sync.OnceValue(func() (err error) {
		p.lease, err = p.archive.Catalog().TakeWriterLease(ctx, p.writer, p.archive.LeaseTerm())
		return err
	})
	p.submit = func(u *batch) {
		p.pending.Add(1)
		awaitTurn := p.archive.Pacer().Book(int64(u.stripe.DataSize())) // here, since they are committed in this order
		go func() {
			err := cmp.Or(claim(), awaitTurn(ctx))
			if err == nil {
				err = p.write(ctx, u.stripe)
			}
			u.stripe.Release()
			u.written <- err
		}()
		units <- u
	}
	p.stopCommitter = func() error {
		close(units)
		return <-result
	}
	go func() {
		var failure error
		for u := range units {
			err := <-u.written
			if err == nil && failure == nil {
				err = p.commit(ctx, u)
			}
			if err != nil && failure == nil {
				failure = fmt.Errorf("%s%s: %w", u.slots[len(u.slots)-1].path(), andOthers(len(u.slots)-1), err)
				abort()
			}
			p.pending.Done()
		}
		result <- failure
	}()
}

// write gives a stripe its position, by which a rebuild orders its files, and makes it live.
func (p *putter) write(ctx context.Context, b *pack.Builder) error {
	state, err := p.archive.Catalog().State(ctx)
	if err != nil {
		return err
	}
	b.SetPosition(state.Next())
	return b.Write(ctx, p.writer, p.tally.WarnOnce)
}

// takeBack writes a stripe that cancels the recovery records of the files that the catalog has refused. A rebuild would otherwise
// enter them, in place of the files that they lost to.
func (p *putter) takeBack(ctx context.Context, changes []*catalog.Change) error {
	var trailer catalog.Trailer
	for _, change := range changes {
		if e := change.Entry; change.Err != nil && e.Progress == nil {
			trailer.Add(catalog.Recovery{Dir: "/", Refused: true, Entry: &catalog.Entry{Name: e.Name, Mode: posix.TypeFile, Version: e.Version, Origin: e.Origin}})
		}
	}
	if len(trailer.Records) == 0 {
		return nil
	}
	b, err := p.archive.Packer().OnlyRecords(&trailer) // all of the pool may be waiting for this commit
	if err != nil {
		return err
	}
	return p.write(ctx, b)
}

func andOthers(n int) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprintf(" and %d more", n)
}

// commit enters a live stripe's files in the catalog: first their pieces, then the entries that count them.
func (p *putter) commit(ctx context.Context, u *batch) error {
	var pieces []catalog.Listed
	changes := make([]*catalog.Change, len(u.slots))
	for i, s := range u.slots {
		if s.piece != nil && s.record.Piece == nil {
			pieces = append(pieces, catalog.Listed{List: s.record.List, Index: s.record.Pieces - 1, Piece: s.piece})
		}
		changes[i] = &catalog.Change{Parent: s.dir.node, Entry: s.record, Replaces: s.found.Entry, Self: s.self, Implied: s.implied, OwnOnly: !p.archive.User().IsUnrestricted()}
		if s.from > 0 {
			changes[i] = catalog.AsPart(s.record)
		}
	}
	if err := p.archive.Catalog().AddPieces(ctx, pieces); err != nil {
		return err
	}
	if err := p.lease.Catalog.Commit(ctx, changes); err != nil {
		p.unsure = true
		return err
	}
	if err := p.takeBack(ctx, changes); err != nil {
		return err
	}
	var bytes int64
	for i, s := range u.slots {
		if s.piece != nil {
			bytes += int64(s.piece.Length())
		}
		if err := changes[i].Err; err != nil && s.last {
			p.tally.Fail(s.path(), err)
		} else if s.last {
			p.report(s.item)
			_ = p.archive.Catalog().DropParts(ctx, s.parts) // or else a collector does
		}
	}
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
