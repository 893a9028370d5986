package put

import (
	"cmp"
	"context"
	"slices"

	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/readback"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// A chmod, a new hard link or a recall changes a file's stamp, but not its data. So a file that has the size and the mtime of the archived
// one is compared with that, and if the contents are the same, only the entry is changed.

// isAlike reports whether a file is worth comparing with the entry in its place.
func (p *putter) isAlike(it *item) bool {
	old, e := it.found.Entry, it.entry
	switch {
	case old == nil || it.compared || p.Force || p.DryRun || it.stat.Growing || !p.archive.User().Owns(old):
		return false
	case p.unchanged(it, old) || p.unchanged(it, it.found.Checkpoint): // with a checkpoint, an earlier put has found that they differ
		return false
	case p.hashing && e.Type() == posix.TypeFile && old.SHA256 == nil:
		return false
	}
	return old.Type() == e.Type() && old.Size == e.Size && it.stat.HasMTime(old.MTime.Time())
}

// alikeFiles gathers files to compare, so that each stripe is read once for many of them.
type alikeFiles struct {
	// items also has the later names of hard-linked files among them, which must wait for the outcome.
	items  []*item
	linked map[string]*item
	gauge  readback.Gauge
	full   bool
}

func (a *alikeFiles) hasOtherName(it *item) bool {
	return it.entry.Linked && a.linked[linkKey(it)] != nil
}

func (a *alikeFiles) hold(it *item) {
	if a.linked == nil {
		a.linked = map[string]*item{}
	}
	if it.entry.Linked && !a.hasOtherName(it) {
		a.linked[linkKey(it)] = it
	}
	it.release()
	it.loaded = false
	it.local.Hold()
	a.items, a.full = append(a.items, it), a.gauge.Add(it.local.Dir, it.entry.Size)
}

// compareAlike deals with the files that have been gathered.
func (w *walker) compareAlike(ctx context.Context) {
	held := w.alike
	if w.alike = (alikeFiles{}); len(held.items) > 0 && w.going(ctx) {
		w.err = w.putAlike(ctx, held)
	}
	for _, it := range held.items {
		it.local.Release()
	}
}

func (p *putter) putAlike(ctx context.Context, held alikeFiles) error {
	pairs, err := p.compare(ctx, held)
	if err != nil {
		return err
	}
	var same, others []*item
	for _, it := range held.items {
		if is, err := p.hasSameData(ctx, it, pairs[it]); err != nil {
			return err
		} else if is {
			same = append(same, it)
		} else {
			others = append(others, it)
		}
	}
	for some := range slices.Chunk(same, catalog.EditsAtOnce) {
		left, err := p.restate(ctx, some)
		if others = append(others, left...); err != nil {
			return err
		}
	}
	for _, it := range others {
		it.compared, it.loaded, it.err = true, false, nil
		p.reload([]*item{it})
		if it.err != nil {
			p.tally.Fail(it.path(), it.err)
		} else if err := p.storeFile(ctx, it); err != nil {
			return err
		}
	}
	return nil
}

// compare completes the entries of some files, and compares one name of each.
func (p *putter) compare(ctx context.Context, held alikeFiles) (map[*item]*readback.Pair, error) {
	// The reads need memory, and the batch that is being filled may have all of it.
	if err := p.flush(); err != nil {
		return nil, err
	}
	firstNames := map[*item]bool{}
	for _, it := range held.items {
		first, err := p.links.find(it)
		if err != nil {
			return nil, err
		}
		firstNames[it] = first == nil && (!it.entry.Linked || held.linked[linkKey(it)] == it)
	}
	parallel.For(len(held.items), localfs.Workers, func(i int) {
		if it := held.items[i]; ctx.Err() == nil && it.bringOnline() {
			it.err = it.load()
			it.release()
		}
	})
	var pairs []*readback.Pair
	byItem := map[*item]*readback.Pair{}
	for _, it := range held.items {
		if firstNames[it] {
			there := tree.Node{Path: pathname.Join(it.dir.path, it.as), Entry: it.found.Entry}
			byItem[it] = &readback.Pair{Dir: it.local.Dir, Name: it.name, Stat: it.stat, Node: there, Err: it.err}
			pairs = append(pairs, byItem[it])
		}
	}
	return byItem, readback.Compare(ctx, p.archive.Reader(), p.tally, false, pairs)
}

// hasSameData reports whether the entry in an item's place can stay. pair is nil for a later name of a hard-linked file.
func (p *putter) hasSameData(ctx context.Context, it *item, pair *readback.Pair) (bool, error) {
	if it.err != nil || !p.isAlike(it) || pair != nil && pair.Err != nil {
		return false, nil //nolint:nilerr // storing the file meets the same error, and reports it
	}
	if pair == nil {
		first, err := p.links.find(it)
		p.tally.Meter().AdjustTotal(-it.estimatedBytes())
		return first != nil && first.entry.Version == it.found.Entry.Version, err
	}
	readable, err := p.prober.Readable(ctx, pair.Entry) // which warns if little parity is left
	free, claimErr := p.links.claim(it, pair.Entry)
	if err = cmp.Or(err, claimErr); err != nil || !readable || !free {
		return false, err
	}
	return true, p.links.remember(it, it.restated(pair.Entry))
}

// restated returns an entry with the data of old, and all else from the item.
func (it *item) restated(old *catalog.Entry) *catalog.Entry {
	next, e := *old, it.entry
	next.Mode, next.UID, next.GID, next.MTime, next.Xattrs, next.Source, next.Given = e.Mode, e.UID, e.GID, e.MTime, e.Xattrs, e.Source, e.Given
	next.Linked = old.Linked || e.Linked // other names in the archive may still share its data
	return &next
}

// restate changes the entries of files whose data is the same. It returns those whose entries have changed in the archive meanwhile.
func (p *putter) restate(ctx context.Context, items []*item) (left []*item, err error) {
	edits := make([]*catalog.Edit, len(items))
	for i, it := range items {
		edits[i] = &catalog.Edit{Item: catalog.Item{Dir: it.dir.id, Entry: it.found.Entry}, To: func(now *catalog.Entry) *catalog.Entry {
			if !now.SameAttrs(it.found.Entry) {
				return now
			}
			return it.restated(now)
		}}
	}
	if err := p.archive.Catalog().Edit(ctx, edits...); err != nil {
		return nil, err
	}
	for i, it := range items {
		kind := report.EventSkipped
		if !it.entry.SameAttrs(it.found.Entry) {
			kind = report.EventDone
		}
		if !edits[i].Done {
			left = append(left, it)
		} else if err := p.addImplied(ctx, it.dir); err != nil {
			return nil, err
		} else {
			p.warnOfWriters(it)
			p.reportSame(it, kind, it.entry)
		}
	}
	return left, nil
}
