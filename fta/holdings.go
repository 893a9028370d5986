package fta

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/spill"
	"nlda/stripe"
)

// holdings is what a catalog that is being repaired or merged into has already. A rebuild asks it which of the names in the
// shards are still wanted, and where. Nil is a catalog that is new, which wants them all where they are.
type holdings struct {
	*Archive
	run catalog.ID // tells this repair's piece lists from all others

	// damaged are the rows of directories that were set aside. merging says that the catalog may lack anything at all.
	damaged []catalog.Row
	merging bool
	// steady says that no move has taken a name past the census.
	steady bool

	mu sync.Mutex
	// has holds the identity of all that is in any directory. broken holds the versions among those that point at a piece or a stripe
	// that is not there.
	has, broken *spill.Map
	// aliases gives the id here of a directory that another catalog's snapshot has under another.
	aliases *spill.Map
	// unfinished has the stripes whose records add no names: those that were dead, and those whose puts may still commit.
	unfinished *spill.Map
	// toMend has the entries that are broken.
	toMend  *places
	entered int64
}

func (a *Archive) newHoldings() *holdings {
	return &holdings{
		Archive: a, run: catalog.NewID(), toMend: newPlaces(),
		has: spill.NewMap(spillAt), broken: spill.NewMap(spillAt), aliases: spill.NewMap(spillAt), unfinished: spill.NewMap(spillAt),
	}
}

func (h *holdings) close() {
	h.toMend.close()
	for _, m := range []*spill.Map{h.has, h.broken, h.aliases, h.unfinished} {
		m.Close()
	}
}

func (h *holdings) holds(key string) (bool, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	value, err := h.has.Get(key)
	return value != nil, err
}

func (h *holdings) add(key string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.has.Put(key, []byte{1})
}

// takeCensus reads every directory, whether or not anything leads to it. usable says whether a stripe can be pointed at.
func (h *holdings) takeCensus(ctx context.Context, usable func(stripe.ID) (bool, error)) error {
	before, err := h.catalog.Moves(ctx)
	if err != nil {
		return err
	}
	for id, err := range h.catalog.Directories(ctx) {
		if err != nil {
			return err
		}
		made, destroyed, err := h.catalog.DirState(ctx, id)
		if err != nil {
			return err
		} else if !made {
			continue
		}
		for e, err := range h.catalog.Contents(ctx, id) {
			if err == nil {
				err = h.count(ctx, catalog.Item{Dir: id, Entry: e}, destroyed, usable)
			}
			if err != nil {
				return err
			}
		}
	}
	after, err := h.catalog.Moves(ctx)
	h.steady = err == nil && after.Count() == before.Count()
	return err
}

func (h *holdings) count(ctx context.Context, it catalog.Item, doomed bool, usable func(stripe.ID) (bool, error)) error {
	e := it.Entry
	if e.Progress == nil && it.Dir != catalog.SystemID {
		// A directory's version tells its own recovery record from a later one.
		if err := errors.Join(h.add(identity(e)), h.add(string(e.Version[:]))); err != nil {
			return err
		}
		if e.Linked {
			if err := h.add(linkedKey(e.Version)); err != nil {
				return err
			}
		}
	}
	sound, err := usable(e.Origin)
	for piece, readErr := range h.catalog.Pieces(ctx, e, 0) {
		ok := false
		if readErr == nil && err == nil {
			ok, err = usable(piece.Stripe)
		} else if !isDamage(readErr) {
			err = cmp.Or(err, readErr)
		}
		sound = sound && ok
	}
	if sound || doomed || e.Purging || err != nil {
		return err
	}
	return errors.Join(h.broken.Put(string(e.Version[:]), []byte{1}), h.toMend.add(slices.Clone(e.Version[:]), place{Item: it, path: e.Name}))
}

// linkedKey marks a version that may have lost one of its names.
func linkedKey(v catalog.Version) string { return "linked" + string(v[:]) }

// wantsData reports whether the pieces of a version are to be put together.
func (h *holdings) wantsData(v catalog.Version) (bool, error) {
	if h == nil {
		return true, nil
	}
	has, err := h.holds(string(v[:]))
	broken, brokenErr := h.broken.Get(string(v[:]))
	linked, linkedErr := h.holds(linkedKey(v))
	return !has || broken != nil || linked, errors.Join(err, brokenErr, linkedErr)
}

// keeps reports whether an entry stays in its place whatever else is found for that name. Only a newer catalog can have replaced it.
func (h *holdings) keeps(old *catalog.Entry) (bool, error) {
	if h == nil || h.merging {
		return false, nil
	}
	return h.holds(identity(old))
}

// rowOf returns the row that was set aside for an entry's name, if there is one, and whether that was in the trash.
func (h *holdings) rowOf(it catalog.Item) (row *catalog.Row, trashed bool) {
	for i, r := range h.damaged {
		dir, _ := r.Dir()
		if held, inTrash := h.catalog.Held(r, it.Entry.Name); held && (row == nil || dir == it.Dir) {
			row, trashed = &h.damaged[i], inTrash
		}
	}
	return row, trashed
}

// place reports whether the catalog lacks an item. If a damaged row had its name, it gives the item that row's place.
func (h *holdings) place(it *catalog.Item) (wanted bool, err error) {
	e := it.Entry
	has, err := h.holds(identity(e))
	row, trashed := h.rowOf(*it)
	// That the catalog has a hard-linked file does not show that it has every name.
	nameLacks := e.Linked && (row != nil || h.lostRows(it.Dir) || h.merging && it.Dir == catalog.ID{})
	if err != nil || has && !nameLacks {
		return false, err
	}
	if row != nil {
		it.Dir, _ = row.Dir()
		if *e = *e.Renamed(e.Name); trashed {
			*e = *e.InTrash()
		}
	}
	return true, nil
}

var errUnsteady = fault.Errorf(fault.Unavailable, "a directory has to be put back in the tree, but files kept being moved: run this again")

// relink reports whether a directory that nothing points at has its rows, or has been destroyed.
func (h *holdings) relink(ctx context.Context, id catalog.ID) (made, destroyed bool, err error) {
	made, destroyed, err = h.catalog.DirState(ctx, id)
	if err == nil && made && !destroyed && !h.steady {
		err = errUnsteady // or it could get a second parent
	}
	if err == nil && made && !destroyed {
		err = h.add(string(id[:]))
	}
	return made, destroyed, err
}

// placeItem reports whether an item of a snapshot is wanted, and gives it its place.
func (h *holdings) placeItem(ctx context.Context, it *catalog.Item) (wanted bool, err error) {
	if h == nil {
		return true, nil
	}
	if alias, err := h.aliases.Get(string(it.Dir[:])); err != nil {
		return false, err
	} else if alias != nil {
		it.Dir = catalog.ID(alias)
	}
	e := it.Entry
	if wanted, err := h.place(it); !wanted || !e.IsDir() {
		return wanted, err
	}
	if made, destroyed, err := h.relink(ctx, e.Dir); made || err != nil {
		return !destroyed && err == nil, err
	}
	// A rebuild gives new ids to the directories that no snapshot had.
	found, err := h.catalog.Lookup(ctx, it.Dir, e.Name)
	if errors.Is(err, fault.Lost) { // its parent is itself still to be entered
		return true, nil
	} else if err != nil || e.Trashed != 0 || found[0].Entry == nil || !found[0].Entry.IsDir() {
		return err == nil, err
	}
	return false, h.aliases.Put(string(e.Dir[:]), found[0].Entry.Dir[:])
}

// placeRecord reports whether the item of a recovery record is wanted, and whether it is a directory that has its rows. It
// leaves the item's directory zero unless it knows a better one than the record's path gives.
func (h *holdings) placeRecord(ctx context.Context, it *catalog.Item) (wanted, linked bool, err error) {
	if h == nil {
		return true, false, nil
	}
	e := it.Entry
	unfinished, err := h.unfinished.Get(string(e.Origin[:]))
	if row, _ := h.rowOf(*it); err != nil || unfinished != nil && row == nil {
		return false, false, err
	}
	if wanted, err = h.place(it); err != nil || !e.IsDir() {
		return wanted, false, err
	} else if !wanted { // though a newer catalog may have given it other attributes
		same, err := h.holds(string(e.Version[:]))
		return h.merging && !same, false, err
	}
	made, destroyed, err := h.relink(ctx, e.Dir)
	return !destroyed && err == nil, made, err
}

// isGone reports whether an item whose data is not whole is better left out: nothing shows that the catalog should have it.
func (h *holdings) isGone(it catalog.Item) bool {
	if h == nil || h.merging {
		return false
	}
	row, _ := h.rowOf(it)
	return row == nil && !h.lostRows(it.Dir)
}

// lostRows reports whether rows have gone without trace from a directory or, for the zero id, from any.
func (h *holdings) lostRows(in catalog.ID) bool {
	return slices.ContainsFunc(h.damaged, func(r catalog.Row) bool {
		dir, _ := r.Dir()
		return r.Key == nil && (dir == in || in == catalog.ID{})
	})
}

// noteEntered counts a file that is added.
func (h *holdings) noteEntered(it catalog.Item) {
	if h != nil && !it.Entry.IsDir() {
		h.entered++
	}
}
