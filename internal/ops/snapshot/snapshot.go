// Package snapshot stores the catalog's names in stripes, so that a rebuild knows of moves and removals.
package snapshot

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"sync"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/put"
)

// Archive is what a snapshot needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	put.Archive // a snapshot is stored as a file
}

// A snapshot is an ordinary file in the system directory. It holds all the names. A rebuild finds their data through the recovery
// records.
const (
	snapshotName = "snapshot"
	// PartialName is the name of a snapshot of a damaged catalog. Such a snapshot covers no stripe, and the last whole snapshot is
	// kept beside it.
	PartialName = "partial-snapshot"
	digestXattr = "digest"
)

// Take stores all current names in stripes, so that a rebuild of the catalog knows of the moves and removals so far. It does
// nothing if the last snapshot is still up to date. If some rows are damaged it stores the rest, and a rebuild takes the missing
// names from the previous snapshot. gc takes a snapshot too.
func Take(ctx context.Context, a Archive) error {
	return a.Change(ctx, false, func() error { return report.ExplainStop(ctx, Store(ctx, a, false)) })
}

// Store is like Take, for a caller that checks the catalog and acknowledges the change itself. If always is set, it stores a
// snapshot even if the last one is up to date. It tries again, a few times, if files are moved while it reads the names.
func Store(ctx context.Context, a Archive, always bool) error {
	const tries = 8
	var err error
	for range tries {
		var taken bool
		if taken, err = tryOnce(ctx, a, always); taken && err == nil {
			return nil
		} else if err != nil && !errors.Is(err, fault.Unavailable) {
			// fault.Unavailable is worth another try, since it is the error when another snapshot was stored first.
			break
		}
	}
	return fmt.Errorf("no snapshot of the catalog was stored: %w", cmp.Or(err, fault.Errorf(fault.Unavailable, "files kept being moved")))
}

// Outdate marks the last snapshot as out of date, so that the next one is taken even if no name has changed.
func Outdate(ctx context.Context, a Archive) error {
	found, err := a.Catalog().Lookup(ctx, catalog.SystemID, snapshotName)
	if err != nil || found[0].Entry == nil {
		return err
	}
	item := catalog.Item{Dir: catalog.SystemID, Entry: found[0].Entry}
	return a.Catalog().Edit(ctx, &catalog.Edit{Item: item, To: func(now *catalog.Entry) *catalog.Entry {
		next := *now
		next.Xattrs = nil
		return &next
	}})
}

// snapshotter gathers the records of one snapshot.
type snapshotter struct {
	archive       Archive
	covers, items *spill.Sorter
	count         uint64
	digest        []byte
	partial       bool
}

func (s *snapshotter) add(to *spill.Sorter, r catalog.SnapshotRecord) error {
	s.count++
	return to.Add(binary.BigEndian.AppendUint64(nil, s.count), r.Marshal())
}

// unlessDamage returns err, unless it reports damage to the catalog. In that case it marks the snapshot as partial and returns nil.
func (s *snapshotter) unlessDamage(err error) error {
	if errors.Is(err, fault.Lost) {
		s.partial = true
		return nil
	}
	return err
}

// addCovers lists the stripes that the snapshot covers. These are the stripes that cannot add a name once the walk has begun,
// because they are dead or their writer has finished.
func (s *snapshotter) addCovers(ctx context.Context) error {
	writing := map[catalog.ID]bool{}
	for record, err := range inventory.SoundStripes(ctx, s.archive.Catalog()) {
		if err != nil {
			return err
		}
		if _, known := writing[record.Writer]; !known {
			if len(writing) >= 100_000 {
				clear(writing)
			}
			writing[record.Writer], err = s.archive.Catalog().HasLease(ctx, record.Writer)
		}
		if err == nil && (record.State == catalog.Dead || !writing[record.Writer] && record.State != catalog.Writing) {
			err = s.add(s.covers, catalog.SnapshotRecord{Covers: record.ID})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *snapshotter) addItems(ctx context.Context) error {
	readable := func(ctx context.Context, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
		return func(yield func(*catalog.Entry, error) bool) {
			for e, err := range s.archive.Catalog().Contents(ctx, dir) {
				if (err == nil || s.unlessDamage(err) != nil) && !yield(e, err) {
					return
				}
			}
		}
	}
	return tree.WalkPlaces(ctx, readable, tree.RootPlace(), func(p tree.Place) error {
		e := p.Entry
		if e.Purging || e.Progress != nil {
			return fs.SkipDir
		}
		sum := sha256.Sum256(fmt.Appendf(nil, "%x %q %x %x %v %o %d %d", p.Dir, e.Name, e.Version, e.Tag, e.Terms, e.Mode, e.UID, e.GID))
		subtle.XORBytes(s.digest, s.digest, sum[:])
		return s.add(s.items, catalog.SnapshotRecord{Item: &p.Item})
	})
}

// moves returns the number of moves so far. If the row that records them is damaged, no new move can start, but one may be half
// done, so the snapshot is partial.
func (s *snapshotter) moves(ctx context.Context) (uint64, error) {
	turn, err := s.archive.Catalog().FinishMove(ctx)
	if err != nil {
		return 0, s.unlessDamage(err)
	}
	return turn.Count(), nil
}

// gather collects the snapshot's records. It reports false if there was a move meanwhile, since the walk may then have missed the
// name that was moved.
func (s *snapshotter) gather(ctx context.Context) (steady bool, err error) {
	before, err := s.moves(ctx)
	settled := func(ctx context.Context) error { return s.unlessDamage(s.archive.Catalog().CheckSettled(ctx)) }
	for _, step := range []func(context.Context) error{s.addCovers, settled, s.addItems, settled} {
		if err == nil {
			err = step(ctx)
		}
	}
	if err != nil {
		return false, err
	}
	after, err := s.moves(ctx)
	return after == before, err
}

func tryOnce(ctx context.Context, a Archive, always bool) (taken bool, err error) {
	// The existing snapshots are looked up before the walk, so that a walk that is delayed cannot replace a later snapshot.
	found, err := a.Catalog().Lookup(ctx, catalog.SystemID, snapshotName, PartialName)
	if err != nil {
		return false, err
	}
	before, err := a.Catalog().State(ctx)
	if err != nil {
		return false, err
	}
	s := &snapshotter{archive: a, covers: spill.NewSorter(spill.Budget), items: spill.NewSorter(spill.Budget), digest: make([]byte, sha256.Size)}
	defer s.covers.Close()
	defer s.items.Close()
	defer func(began time.Time) {
		if taken && err == nil && !s.partial {
			a.Catalog().Daemons().NoteSnapshot(ctx, began)
		}
	}(time.Now())
	if steady, err := s.gather(ctx); err != nil || !steady || s.count == 0 {
		return steady, err
	}
	name, last, partial, parts := snapshotName, found[0], found[1].Entry, []*spill.Sorter{s.covers, s.items}
	if s.partial {
		name, last, partial, parts = PartialName, found[1], nil, parts[1:]
	}
	if e := last.Entry; e != nil && !always && partial == nil && bytes.Equal(e.Xattrs[digestXattr], s.digest) {
		// The last snapshot is up to date, so it is enough if it can still be read.
		if ok, err := inventory.NewProber(a.Stripes(), report.NewTally(report.Watch{})).Readable(ctx, e); ok || err != nil {
			return true, err
		}
	}
	file := put.System{Name: name, Xattrs: map[string][]byte{digestXattr: s.digest}, Replaces: last, Position: before.Next()}
	if err := writeFile(ctx, a, parts, file); err != nil || partial == nil {
		return true, err
	}
	return true, a.Catalog().Edit(ctx, &catalog.Edit{Item: catalog.Item{Dir: catalog.SystemID, Entry: partial}, To: catalog.Destroy})
}

func writeFile(ctx context.Context, a Archive, parts []*spill.Sorter, file put.System) error {
	from, to := io.Pipe()
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer from.Close()
	feeding.Go(func() {
		out := bufio.NewWriterSize(to, 1<<20)
		for _, records := range parts {
			for record, err := range records.Values() {
				if err == nil {
					_, err = out.Write(record)
				}
				if err != nil {
					to.CloseWithError(err)
					return
				}
			}
		}
		to.CloseWithError(out.Flush())
	})
	return put.SystemFile(ctx, a, from, file)
}
