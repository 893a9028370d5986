package put

import (
	"bytes"
	"context"
	"errors"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
)

// resume continues from the checkpoint of an earlier put, and from the parts that follow it, if the file has not changed
// since and all that was stored of it can still be read.
func (p *putter) resume(ctx context.Context, it *item) error {
	old := it.found.Checkpoint
	if p.DryRun || !p.unchanged(it, old) {
		return nil
	}
	// The checkpoint is not used if its version would sort before that of the file that it is to replace.
	if there := it.found.Entry; there != nil && bytes.Compare(old.Version[:], there.Version[:]) < 0 {
		return nil
	}
	chain, err := p.chain(ctx, it, old)
	if err != nil || len(chain) == 0 {
		return err
	}
	if p.hashing && it.restoreHash(old.Progress.Hash) != nil {
		return nil //nolint:nilerr // it is always safe to store the file from its start
	}
	list, err := p.archive.Catalog().Fork(ctx, chain...)
	if errors.Is(err, fault.Lost) {
		it.hash = nil
		return nil
	} else if err != nil {
		return err
	}
	e := it.entry
	e.Version, e.List, it.parts = old.Version, list, chain[1:]
	for _, link := range chain {
		e.Pieces, e.Holes, it.next = e.Pieces+link.Pieces, e.Holes+link.Holes, link.Progress.End
	}
	p.tally.Meter().AdjustTotal(e.Holes - it.next)
	if p.step.stored(old) {
		p.tally.Add(report.Summary{Bytes: it.next - e.Holes})
	} else {
		p.tally.Event(report.Event{Kind: report.EventResumed, Path: it.path(), Size: it.next})
	}
	return nil
}

// chain returns a checkpoint and the parts that follow it without a gap. It stops before the first that cannot be relied on.
func (p *putter) chain(ctx context.Context, it *item, checkpoint *catalog.Entry) (chain []*catalog.Entry, err error) {
	for link := checkpoint; link != nil; {
		if !p.step.stored(link) {
			if reason, err := p.reasonToStoreAgain(ctx, it, link); err != nil || reason != "" {
				return chain, err
			}
		}
		chain = append(chain, link)
		if p.hashing { // a hash cannot skip a range
			break
		}
		if link, err = p.archive.Catalog().Part(ctx, checkpoint, link.Progress.End); err != nil {
			return nil, err
		}
	}
	return chain, nil
}
