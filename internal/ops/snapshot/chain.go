package snapshot

import (
	"bytes"
	"context"
	"io"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/core/extent"
	"nlda/internal/core/inventory"
	"nlda/internal/core/recall"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// In format 2 a snapshot is a chain of files. The first has all names, and each later one the names that had changed by then. The last
// is the entry snapshotName. It has replaced the others, which stay in the system directory's trash for as long as it lists them.
const (
	// chainXattr has the versions of the earlier files, oldest first. Every snapshot of format 2 has it.
	chainXattr = "chain"
	// eraXattr is the era of the index whose queue has all that has changed since.
	eraXattr = "era"
)

// IsChained reports whether a snapshot is in format 2, and so has to be read with Replay.
func IsChained(last *catalog.Entry) bool {
	_, is := last.Xattrs[chainXattr]
	return is
}

// Earlier returns the versions of the files that come before the last one of a snapshot, oldest first.
func Earlier(last *catalog.Entry) (versions []catalog.Version) {
	for packed := range slices.Chunk(last.Xattrs[chainXattr], len(catalog.Version{})) {
		var v catalog.Version
		copy(v[:], packed)
		versions = append(versions, v)
	}
	return versions
}

// Outdated returns a copy of a snapshot's entry, which makes the next snapshot be taken even if no name has changed. With anew, that
// one has all names.
func Outdated(last *catalog.Entry, anew bool) *catalog.Entry {
	next := *last
	next.Xattrs = maps.Clone(last.Xattrs)
	if delete(next.Xattrs, digestXattr); anew {
		delete(next.Xattrs, eraXattr)
	}
	return &next
}

// IsNeeded reports whether a file that has been found in the system directory's trash is part of the snapshot. If not, it never will be.
func IsNeeded(ctx context.Context, c *catalog.Catalog, trashed *catalog.Entry) (bool, error) {
	found, err := c.Lookup(ctx, catalog.SystemID, snapshotName)
	if err != nil || found[0].Entry == nil {
		return false, err
	}
	return slices.Contains(Earlier(found[0].Entry), trashed.Version), nil
}

// chainOf returns the files of a snapshot, oldest first. It returns nil if it cannot be continued in an era of the index, or if a file
// is missing or cannot be read.
func chainOf(ctx context.Context, a Archive, last *catalog.Entry, state index.State) (chain []*catalog.Entry, err error) {
	if last == nil || !state.Ready || !bytes.Equal(last.Xattrs[eraXattr], state.Era[:]) {
		return nil, nil
	}
	files := map[catalog.Version]*catalog.Entry{}
	for e, err := range a.Catalog().Named(ctx, catalog.SystemID, snapshotName) {
		if err != nil {
			return nil, err
		} else if e != nil && e.Progress == nil {
			files[e.Version] = e
		}
	}
	counts, err := a.Census().Peek(ctx)
	if err != nil {
		return nil, err
	}
	prober := inventory.NewProber(a.Stripes(), report.NewTally(report.Watch{}))
	for _, version := range append(Earlier(last), last.Version) {
		e, ok := files[version]
		// A file with all names can have hundreds of stripes, so all of them are tried only if some stripe is known to be unreadable.
		if ok && counts.Counts.Margins.Below(0) > 0 {
			ok, err = prober.Readable(ctx, e)
		} else if ok {
			ok, err = prober.EndReadable(ctx, e)
		}
		if !ok || err != nil {
			return nil, err
		}
		chain = append(chain, e)
	}
	return chain, nil
}

// maxAge is how long a chain is continued at most. It bounds the time for which a change can be missed, if its rows in the index are lost.
const maxAge = 180 * 24 * time.Hour

// isLong reports whether it is time to start a chain again: it is old, or its changes take more room than its first file.
func isLong(chain []*catalog.Entry) bool {
	var changes int64
	for _, e := range chain[1:] {
		changes += e.Size
	}
	return changes > chain[0].Size || time.Since(chain[0].Version.Time()) > maxAge
}

// shorten takes the last files out of a chain, and puts their records before those that have been gathered, for as long as they are
// not much larger. So a chain's length grows with the logarithm of its size, and each record is copied as rarely.
func (s *snapshotter) shorten(ctx context.Context, chain []*catalog.Entry) ([]*catalog.Entry, error) {
	keep := len(chain)
	for size := s.size; keep > 1 && chain[keep-1].Size <= 2*size; keep-- {
		size += chain[keep-1].Size
	}
	for _, e := range chain[keep:] {
		for r, err := range Records(ctx, s.archive.Reader(), e) {
			if err == nil && r.Moved == nil { // the queue had the names of those moves
				err = s.add(s.earlier, *r)
			}
			if err != nil {
				return nil, err
			}
		}
	}
	return chain[:keep], nil
}

// Copy writes the bytes of a snapshot's file.
func Copy(ctx context.Context, from recall.Reader, file *catalog.Entry, to io.Writer) error {
	node := tree.Node{Path: catalog.SystemPath, Entry: file}
	return from.Stream(ctx, report.NewTally(report.Watch{}), node, extent.NewStreamer(to, 0), file.Size, false)
}

// Records yields the records of a snapshot's file.
func Records(ctx context.Context, from recall.Reader, file *catalog.Entry) iter.Seq2[*catalog.SnapshotRecord, error] {
	return func(yield func(*catalog.SnapshotRecord, error) bool) {
		out, in := io.Pipe()
		var reading sync.WaitGroup
		defer reading.Wait()
		defer out.Close()
		reading.Go(func() { in.CloseWithError(Copy(ctx, from, file, in)) })
		catalog.ReadSnapshot(out)(yield)
	}
}
