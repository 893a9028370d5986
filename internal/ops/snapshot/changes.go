package snapshot

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/catalog/index"
	"nlda/internal/core/tree"
	"nlda/internal/ops/put"
	"nlda/stripe"
)

// dirsAtOnce is how many directories' changed names are read at once, and namesAtOnce how many names of one.
const dirsAtOnce, namesAtOnce = 16, 999

// namesInCheck is about as many names as a bucket can have.
const namesInCheck = 100_000

// takeUncovered reads the queue of stripes that no snapshot covers. With add, it adds those that can be covered now. It queues the
// others again, each once: a snapshot that fails leaves its rows in the queue too, which would otherwise double every time.
func (s *snapshotter) takeUncovered(ctx context.Context, add bool) error {
	c := s.archive.Catalog()
	if err := s.archive.Census().Settle(ctx); err != nil {
		return err
	}
	var later []stripe.ID
	seen := spill.NewMap(spill.Budget)
	defer seen.Close()
	for w, err := range c.Index().Read(ctx, index.Uncovered) {
		if err != nil {
			return err
		}
		s.tickets = append(s.tickets, w.Ticket)
		for _, id := range w.Stripes {
			if again, err := seen.Get(string(id[:])); again != nil {
				continue
			} else if err = cmp.Or(err, seen.Put(string(id[:]), []byte{1})); err != nil {
				return err
			}
			record, err := c.Stripe(ctx, id)
			can := errors.Is(err, catalog.ErrNoStripe) // it has been freed
			if err == nil {
				can, err = s.canCover(ctx, record)
			}
			switch {
			case can && add:
				err = s.add(s.covers, catalog.SnapshotRecord{Covers: id})
			case !can && (err == nil || catalog.IsBadStripe(err)):
				later, err = append(later, id), nil
			case can:
				err = nil
			}
			if err != nil {
				return err
			}
		}
	}
	return c.Index().AddStripes(ctx, index.Uncovered, later, 0)
}

// takeRenamed reads the queue of names that have changed. With add, it adds what each holds now.
func (s *snapshotter) takeRenamed(ctx context.Context, add bool) error {
	c := s.archive.Catalog()
	if _, err := c.SettleIndex(ctx); err != nil {
		return err
	}
	names := spill.NewSorter(spill.Budget)
	defer names.Close()
	for w, err := range c.Index().Read(ctx, index.Renamed) {
		if err != nil {
			return err
		}
		s.tickets = append(s.tickets, w.Ticket)
		for i := 0; add && i < len(w.Names); i++ {
			key := slices.Concat(w.Names[i].Dir[:], w.Names[i].Hash[:])
			if err := names.Add(key, key); err != nil {
				return err
			}
		}
	}
	return parallel.Each(inGroups(names), dirsAtOnce, func(g group) error {
		found, err := c.UnderNames(ctx, g.dir, g.hashes)
		if err == nil && g.toCheck != nil {
			_, err = c.CheckUnderNames(ctx, g.dir, g.toCheck)
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		for i := 0; err == nil && i < len(g.hashes); i++ {
			err = s.addName(g.dir, g.hashes[i], found[g.hashes[i]])
		}
		return err
	})
}

func (s *snapshotter) addName(dir catalog.ID, hash [16]byte, entries []*catalog.Entry) error {
	err := s.add(s.items, catalog.SnapshotRecord{Cleared: dir, Hash: hash})
	for _, e := range entries {
		if err == nil && belongs(e) {
			err = s.add(s.items, catalog.SnapshotRecord{Item: &catalog.Item{Dir: dir, Entry: e}, Hash: hash})
		}
	}
	return err
}

// group is some names of one directory.
type group struct {
	dir    catalog.ID
	hashes [][16]byte
	// toCheck has names whose buckets must be checked for lost rows. It gathers those of many groups, since each check reads a whole
	// bucket.
	toCheck [][16]byte
}

// inGroups yields each of some sorted names once.
func inGroups(names *spill.Sorter) iter.Seq2[group, error] {
	return func(yield func(group, error) bool) {
		var g group
		var last []byte
		var unchecked [][16]byte
		flush := func(check bool) bool {
			if unchecked = append(unchecked, g.hashes...); check || len(unchecked) >= namesInCheck {
				g.toCheck, unchecked = unchecked, nil
			}
			return g.hashes == nil || yield(g, nil)
		}
		for key, err := range names.Values() {
			if err != nil {
				yield(g, err)
				return
			} else if bytes.Equal(key, last) {
				continue
			}
			if dir := catalog.ID(key); dir != g.dir || len(g.hashes) == namesAtOnce {
				if !flush(dir != g.dir) {
					return
				}
				g = group{dir: dir}
			}
			g.hashes, last = append(g.hashes, [16]byte(key[len(g.dir):])), key
		}
		flush(true)
	}
}

// addMoves adds the moves since the one with a given number. The names may have been read after such a move had taken its item and
// before it had given it, so Replay puts back any item that they lack. If they were read by a walk, this also walks the directories
// that it has missed in that way, which can in turn miss others.
func (s *snapshotter) addMoves(ctx context.Context, after uint64) error {
	for again := true; again; {
		last, err := s.moves(ctx)
		if err != nil || last <= after {
			return err
		}
		again = false
		for m, err := range s.archive.Catalog().MovesBetween(ctx, after, last) {
			if err == nil {
				err = s.add(s.items, catalog.SnapshotRecord{Moved: m})
			}
			if err == nil && s.walked != nil && m.From.Entry.IsDir() {
				var seen []byte
				if seen, err = s.walked.Get(string(m.From.Entry.Dir[:])); err == nil && seen == nil {
					again, err = true, s.walk(ctx, tree.Place{Item: m.From, Path: m.From.Entry.Name})
				}
			}
			if err != nil {
				return err
			}
		}
		after = last
	}
	return nil
}

// gatherChained gathers a snapshot of format 2: all names if s.walked is set, and otherwise those that have changed. It takes the rows of
// the queues only with useQueues. It returns the number of the last move before the names were read.
//
// The order matters. A stripe is covered only if its writer had finished before the queue of names was read, and a move is left to
// that queue only if it had ended by then.
func (s *snapshotter) gatherChained(ctx context.Context, at start, useQueues bool) (moves uint64, err error) {
	whole := s.walked != nil
	if useQueues {
		err = s.takeUncovered(ctx, !whole)
	}
	if err == nil && whole {
		err = s.addCovers(ctx, useQueues)
	}
	if err == nil {
		moves, err = s.moves(ctx)
	}
	if err == nil {
		err = s.checkSettled(ctx)
	}
	if err == nil && useQueues {
		err = s.takeRenamed(ctx, !whole)
	}
	if err == nil && whole {
		err = s.walk(ctx, tree.RootPlace())
	}
	if err == nil {
		err = s.addMoves(ctx, moves)
	}
	if err == nil {
		err = s.checkSettled(ctx)
	}
	if err != nil {
		return 0, err
	}
	// Another snapshot may have taken rows from the queues and the log of moves. This one would then be refused, but not until it is in
	// a stripe, where a rebuild could find it.
	found, err := s.archive.Catalog().Lookup(ctx, catalog.SystemID, Name)
	if now, was := found, at.last.Entry; err == nil && ((now[0].Entry == nil) != (was == nil) || was != nil && !was.Is(now[0].Entry)) {
		err = fault.Errorf(fault.Unavailable, "another snapshot has been stored meanwhile")
	}
	return moves, err
}

// storeChained stores a snapshot of format 2. It has only the changes since the last, unless that cannot be continued.
func storeChained(ctx context.Context, a Archive, at start, when When) error {
	x := a.Catalog().Index()
	state, err := x.State(ctx)
	if err != nil {
		return err
	}
	if when != Anew && at.partial.Entry == nil {
		var done bool
		if done, err = storeChanges(ctx, a, at, state, when); done && err == nil {
			a.Catalog().Daemons().NoteSnapshot(ctx, at.began)
			return nil
		}
	}
	if err == nil || errors.Is(err, fault.Lost) && !errors.Is(err, index.ErrDamaged) {
		err = storeAll(ctx, a, at, state, when)
	}
	if errors.Is(err, index.ErrDamaged) {
		if _, err := x.Distrust(ctx); err != nil {
			return err
		}
	}
	if errors.Is(err, fault.Lost) && state.Ready { // the queues cannot be used
		return storeAll(ctx, a, at, index.State{}, when)
	}
	return err
}

// storeChanges continues the last snapshot, and reports whether that was enough.
func storeChanges(ctx context.Context, a Archive, at start, state index.State, when When) (done bool, err error) {
	c := a.Catalog()
	chain, err := chainOf(ctx, a, at.last.Entry, state)
	if chain == nil {
		return false, err
	}
	if _, err := c.SettleIndex(ctx); err != nil {
		return false, err
	}
	if changed, err := c.Index().HasWork(ctx, index.Renamed); err != nil {
		return false, err
	} else if !changed && when == IfChanged && at.last.Entry.Xattrs[digestXattr] != nil {
		return true, nil
	} else if isLong(chain) {
		return false, nil
	}
	s := newSnapshotter(a)
	defer s.close()
	moves, err := s.gatherChained(ctx, at, true)
	if err == nil {
		err = c.Index().CheckEra(ctx, state)
	}
	if err != nil || s.partial {
		return false, err
	}
	if chain, err = s.shorten(ctx, chain); err != nil {
		return false, err
	}
	xattrs := map[string][]byte{digestXattr: {1}, eraXattr: state.Era[:]}
	for _, e := range chain {
		xattrs[chainXattr] = append(xattrs[chainXattr], e.Version[:]...)
	}
	file := put.System{Name: Name, Xattrs: xattrs, Replaces: at.last, Position: at.position}
	if err := writeFile(ctx, a, []*spill.Sorter{s.earlier, s.covers, s.items}, file); err != nil {
		return false, err
	}
	return true, s.tidy(ctx, moves)
}

// storeAll stores the first file of a new chain.
func storeAll(ctx context.Context, a Archive, at start, state index.State, when When) error {
	s := newSnapshotter(a)
	defer s.close()
	s.walked = spill.NewMap(spill.Budget)
	moves, err := s.gatherChained(ctx, at, state.Ready)
	if err != nil {
		return err
	}
	xattrs := map[string][]byte{chainXattr: {}}
	if state.Ready {
		xattrs[eraXattr] = state.Era[:]
	}
	if s.count > 0 {
		err = s.storeWhole(ctx, at, when, xattrs)
	}
	if s.noteOutcome(ctx, at, err) != nil || s.partial || !s.stored {
		return err
	}
	return s.tidy(ctx, moves)
}

// tidy removes the rows that a snapshot has made use of, once it is committed.
func (s *snapshotter) tidy(ctx context.Context, moves uint64) error {
	if err := s.archive.Catalog().Index().Remove(ctx, s.tickets); err != nil {
		return err
	}
	return s.archive.Catalog().DropMoves(ctx, moves)
}
