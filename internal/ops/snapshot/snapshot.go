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
	"maps"
	"sync"
	"time"

	"nlda/stripe"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/census"
	"nlda/internal/catalog/index"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/ops/put"
)

// Archive is what a snapshot needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	put.Archive // a snapshot is stored as a file
	Census() *census.Census
}

// A snapshot is an ordinary file in the system directory. It holds all the names. A rebuild finds their data through the recovery
// records.
const (
	// Name is the name of the last whole snapshot.
	Name = "snapshot"
	// PartialName is the name of a snapshot of a damaged catalog. Such a snapshot covers no stripe, and the last whole snapshot is
	// kept beside it.
	PartialName = "partial-snapshot"
	digestXattr = "digest"
)

// Take stores all current names in stripes, so that a rebuild of the catalog knows of the moves and removals so far. It does
// nothing if the last snapshot is still up to date. If some rows are damaged it stores the rest, and a rebuild takes the missing
// names from the previous snapshot. gc takes a snapshot too.
func Take(ctx context.Context, a Archive) error {
	return a.Change(ctx, false, func() error { return report.ExplainStop(ctx, Store(ctx, a, IfChanged)) })
}

// When says in which cases Store stores a snapshot.
type When uint8

// The cases.
const (
	IfChanged When = iota
	Always         // even if the last one is up to date
	Anew           // and with all names, so that it needs no earlier one
)

// Store is like Take, for a caller that checks the catalog and acknowledges the change itself. In format 1 it tries again, a few
// times, if files are moved while it reads the names.
func Store(ctx context.Context, a Archive, when When) error {
	const tries = 8
	var err error
	for range tries {
		var taken bool
		if taken, err = tryOnce(ctx, a, when); taken && err == nil {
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
	found, err := a.Catalog().Lookup(ctx, catalog.SystemID, Name)
	if err != nil || found[0].Entry == nil {
		return err
	}
	item := catalog.Item{Dir: catalog.SystemID, Entry: found[0].Entry}
	return a.Catalog().Edit(ctx, &catalog.Edit{Item: item, To: func(now *catalog.Entry) *catalog.Entry {
		return Outdated(now, false)
	}})
}

// snapshotter gathers the records of one snapshot.
type snapshotter struct {
	archive Archive
	// The file has the records of earlier, covers and items, in that order. count and size are those of all.
	earlier, covers, items *spill.Sorter
	count                  uint64
	size                   int64
	digest                 []byte
	// partial says that damage has been met, and stored that the records have been committed.
	partial, stored bool
	// writing remembers whether some writers have a lease.
	writing map[catalog.ID]bool

	// The rest is for format 2. walked has the directories that a walk has entered, and tickets the queues' rows that have been read.
	walked  *spill.Map
	tickets []index.Ticket
	mu      sync.Mutex
}

func newSnapshotter(a Archive) *snapshotter {
	return &snapshotter{
		archive: a, earlier: spill.NewSorter(spill.Budget), covers: spill.NewSorter(spill.Budget), items: spill.NewSorter(spill.Budget),
		digest: make([]byte, sha256.Size), writing: map[catalog.ID]bool{},
	}
}

func (s *snapshotter) close() {
	s.earlier.Close()
	s.covers.Close()
	s.items.Close()
	if s.walked != nil {
		s.walked.Close()
	}
}

func (s *snapshotter) add(to *spill.Sorter, r catalog.SnapshotRecord) error {
	encoded := r.Marshal()
	s.count, s.size = s.count+1, s.size+int64(len(encoded))
	return to.Add(binary.BigEndian.AppendUint64(nil, s.count), encoded)
}

// unlessDamage returns err, unless it reports damage to the catalog. In that case it marks the snapshot as partial and returns nil.
func (s *snapshotter) unlessDamage(err error) error {
	if errors.Is(err, fault.Lost) {
		s.partial = true
		return nil
	}
	return err
}

// canCover reports whether a stripe can no longer add a name, because it is dead or its writer has finished.
func (s *snapshotter) canCover(ctx context.Context, record *catalog.Stripe) (can bool, err error) {
	if _, known := s.writing[record.Writer]; !known {
		if len(s.writing) >= 100_000 {
			clear(s.writing)
		}
		s.writing[record.Writer], err = s.archive.Catalog().HasLease(ctx, record.Writer)
	}
	// In format 1, a put of release 1 may take its lease again and finish the stripe. In format 2, the shards of an unfinished stripe may
	// stay until an inventory, and must not bring back a file that is destroyed before then.
	mayBeFinished := record.State == catalog.Writing && !s.archive.Catalog().Indexed()
	return err == nil && (record.State == catalog.Dead || !s.writing[record.Writer] && !mayBeFinished), err
}

// addCovers lists all stripes that cannot add a name once the walk has begun. With queue, it queues the others for a later
// snapshot, since those that are older than the index have never been queued.
func (s *snapshotter) addCovers(ctx context.Context, queue bool) error {
	var later []stripe.ID
	for record, err := range inventory.SoundStripes(ctx, s.archive.Catalog()) {
		can := false
		if err == nil {
			can, err = s.canCover(ctx, record)
		}
		if can {
			err = s.add(s.covers, catalog.SnapshotRecord{Covers: record.ID})
		} else if err == nil && queue {
			later = append(later, record.ID)
		}
		if err != nil {
			return err
		}
	}
	return s.archive.Catalog().Index().AddStripes(ctx, index.Uncovered, later, 0)
}

// belongs reports whether a snapshot has an entry.
func belongs(e *catalog.Entry) bool { return !e.Purging && e.Progress == nil }

// walk adds all that is below a directory.
func (s *snapshotter) walk(ctx context.Context, top tree.Place) error {
	readable := func(ctx context.Context, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
		return func(yield func(*catalog.Entry, error) bool) {
			if s.walked != nil {
				if seen, err := s.walked.Get(string(dir[:])); seen != nil {
					return
				} else if err = cmp.Or(err, s.walked.Put(string(dir[:]), []byte{1})); err != nil {
					yield(nil, err)
					return
				}
			}
			for e, err := range s.archive.Catalog().Contents(ctx, dir) {
				if (err == nil || s.unlessDamage(err) != nil) && !yield(e, err) {
					return
				}
			}
		}
	}
	return tree.WalkPlaces(ctx, readable, top, func(p tree.Place) error {
		e := p.Entry
		if e.Purging && s.walked != nil { // a directory below it may yet be undeleted, and a later file would have only its name
			return nil
		} else if !belongs(e) {
			return fs.SkipDir
		}
		sum := sha256.Sum256(fmt.Appendf(nil, "%x %q %x %x %v %o %d %d", p.Dir, e.Name, e.Version, e.Tag, e.Terms, e.Mode, e.UID, e.GID))
		subtle.XORBytes(s.digest, s.digest, sum[:])
		record := catalog.SnapshotRecord{Item: &p.Item}
		if s.walked != nil {
			record.Hash = s.archive.Catalog().Namer(p.Dir).Hash(e.Name)
		}
		return s.add(s.items, record)
	})
}

func (s *snapshotter) checkSettled(ctx context.Context) error {
	return s.unlessDamage(s.archive.Catalog().CheckSettled(ctx))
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

// gather collects the records of a snapshot of format 1. It reports false if there was a move meanwhile, since the walk may then have missed the
// name that was moved.
func (s *snapshotter) gather(ctx context.Context) (steady bool, err error) {
	before, err := s.moves(ctx)
	walk := func(ctx context.Context) error { return s.walk(ctx, tree.RootPlace()) }
	cover := func(ctx context.Context) error { return s.addCovers(ctx, false) }
	for _, step := range []func(context.Context) error{cover, s.checkSettled, walk, s.checkSettled} {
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

// start is the system directory and the catalog's position before any name is read. So a snapshot that is delayed can neither replace
// a later one, nor rank after it.
type start struct {
	last, partial catalog.Found
	position      catalog.Position
	began         time.Time
}

func tryOnce(ctx context.Context, a Archive, when When) (taken bool, err error) {
	found, err := a.Catalog().Lookup(ctx, catalog.SystemID, Name, PartialName)
	if err != nil {
		return false, err
	}
	state, err := a.Catalog().State(ctx)
	if err != nil {
		return false, err
	}
	at := start{found[0], found[1], state.Next(), time.Now()}
	if a.Catalog().Indexed() {
		return true, storeChained(ctx, a, at, when)
	}
	s := newSnapshotter(a)
	defer s.close()
	if steady, err := s.gather(ctx); err != nil || !steady {
		return steady, err
	} else if s.count == 0 {
		return true, s.noteOutcome(ctx, at, nil)
	}
	return true, s.noteOutcome(ctx, at, s.storeWhole(ctx, at, when, map[string][]byte{}))
}

// noteOutcome returns err. If that is nil and no damage has been met, it records that the snapshot is up to date.
func (s *snapshotter) noteOutcome(ctx context.Context, at start, err error) error {
	if err == nil && !s.partial {
		s.archive.Catalog().Daemons().NoteSnapshot(ctx, at.began)
	}
	return err
}

// storeWhole stores the records of a walk of the whole tree, unless the last snapshot has the same names and attributes.
func (s *snapshotter) storeWhole(ctx context.Context, at start, when When, xattrs map[string][]byte) error {
	a := s.archive
	name, last, partial, parts := Name, at.last, at.partial.Entry, []*spill.Sorter{s.covers, s.items}
	if s.partial {
		name, last, partial, parts = PartialName, at.partial, nil, parts[1:]
	}
	xattrs[digestXattr] = s.digest
	if e := last.Entry; e != nil && when == IfChanged && partial == nil && len(s.tickets) == 0 && maps.EqualFunc(e.Xattrs, xattrs, bytes.Equal) {
		// The last snapshot is up to date, so it is enough if it can still be read.
		if ok, err := inventory.NewProber(a.Stripes(), report.NewTally(report.Watch{})).Readable(ctx, e); ok || err != nil {
			return err
		}
	}
	if err := writeFile(ctx, a, parts, put.System{Name: name, Xattrs: xattrs, Replaces: last, Position: at.position}); err != nil {
		return err
	} else if s.stored = true; partial == nil {
		return nil
	}
	return a.Catalog().Edit(ctx, &catalog.Edit{Item: catalog.Item{Dir: catalog.SystemID, Entry: partial}, To: catalog.Destroy})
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
