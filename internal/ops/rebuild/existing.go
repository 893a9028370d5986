package rebuild

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"
	"sync"

	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// existing describes what a catalog already holds when it is being mended or merged into. A rebuild asks it which of the names in
// the shards are still wanted, and where they belong. A nil *existing stands for a new catalog, which wants every name where the
// shards have it.
type existing struct {
	archive *handle.Handle

	// damaged lists the rows of directories that were set aside. merging says that the catalog may lack anything, not only those
	// rows.
	damaged []damagedRow
	merging bool
	// behind is the catalog's old position, if it is known to be outdated. adopted holds the stripes for which it had no live
	// record.
	behind  *catalog.Position
	adopted *spill.Map
	order   *recordOrder
	// In a merge, repacked holds the versions that may have a second copy. Their stripes count as usable only if they are intact.
	repacked *spill.Map
	intact   func(stripe.ID) (bool, error)
	// steady says that nothing was moved while readCatalog ran, so that it cannot have missed a name.
	steady bool
	// holdsOffGC says that some rows are pending, so that gc frees nothing.
	holdsOffGC bool
	// moveLost says that the item of a move may be in no directory.
	moveLost bool

	mu sync.Mutex
	// has holds the identity of every entry in any directory. broken holds the versions of those entries that point at a missing
	// piece or stripe.
	has, broken *spill.Map
	// aliases maps a directory's id in another catalog's snapshot to its id in this catalog, where the two differ.
	aliases *spill.Map
	// unfinished holds the stripes whose recovery records add no names: those that were dead, and those whose puts may still
	// commit.
	unfinished *spill.Map
	// uncommitted holds the files of such stripes that the catalog lacks, and whose names no damaged row had.
	uncommitted *tree.Places
	// toMend holds the entries whose versions are in broken.
	toMend *tree.Places
	// live maps the id of each directory that is in the tree, and not in the trash, to its path.
	live *spill.Map
	// strays holds the items that the catalog lacks, although no damaged row was in their place.
	strays *tree.Places
	// entered counts the files that have been entered. nameless counts the items that were entered without their latest name.
	entered, nameless int64
}

func newExisting(a *handle.Handle) *existing {
	return &existing{
		archive: a, toMend: tree.NewPlaces(), strays: tree.NewPlaces(), live: spill.NewMap(spill.Budget),
		has: spill.NewMap(spill.Budget), broken: spill.NewMap(spill.Budget), aliases: spill.NewMap(spill.Budget),
		unfinished: spill.NewMap(spill.Budget), uncommitted: tree.NewPlaces(),
	}
}

func (h *existing) close() {
	h.toMend.Close()
	h.strays.Close()
	h.uncommitted.Close()
	for _, m := range []*spill.Map{h.has, h.broken, h.aliases, h.unfinished, h.live} {
		m.Close()
	}
}

func (h *existing) holds(key string) (bool, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	value, err := h.has.Get(key)
	return value != nil, err
}

func (h *existing) add(key string) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.has.Put(key, []byte{1})
}

// rowsLeft is like Catalog.Contents, but it does not fail on a directory that is short of rows, as one may be after a mend has set
// some aside, nor on one whose last head a gc has just removed.
func rowsLeft(c *catalog.Catalog) tree.RowSource {
	return func(ctx context.Context, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
		return func(yield func(*catalog.Entry, error) bool) {
			for e, err := range c.Contents(ctx, dir) {
				if c.HasVanished(ctx, dir, err) || !errors.Is(err, catalog.ErrShort) && !yield(e, err) {
					return
				}
			}
		}
	}
}

// findLive notes the directories that are in the tree now.
func (h *existing) findLive(ctx context.Context) error {
	note := func(p tree.Place) error { return h.live.Put(string(p.Entry.Dir[:]), []byte(p.Path)) }
	if err := note(tree.RootPlace()); err != nil {
		return err
	}
	return tree.WalkPlaces(ctx, h.archive.Catalog().Subdirs, tree.RootPlace(), note)
}

// pathOf returns the path of a directory that is in the tree, and otherwise an empty string.
func (h *existing) pathOf(dir catalog.ID) (string, error) {
	at, err := h.live.Get(string(dir[:]))
	return string(at), err
}

// wantsStripe reports whether a stripe is worth reading. A mend reads only live stripes, while a merge or a full rebuild reads all.
func (h *existing) wantsStripe(ctx context.Context, id stripe.ID) (bool, error) {
	if h == nil || h.merging {
		return true, nil
	}
	record, err := h.archive.Catalog().Stripe(ctx, id)
	if errors.Is(err, catalog.ErrNoStripe) {
		return false, nil
	}
	return err == nil && record.Holds(), err
}

// readCatalog notes the contents of every directory, whether or not it can be reached from the root. usable reports whether an
// entry may point at a stripe.
func (h *existing) readCatalog(ctx context.Context, usable func(stripe.ID) (bool, error)) error {
	before, err := h.archive.Catalog().FinishMove(ctx)
	if err != nil {
		return err
	}
	for id, err := range h.archive.Catalog().Directories(ctx) {
		if err != nil {
			return err
		}
		made, destroyed, err := h.archive.Catalog().DirState(ctx, id)
		if err != nil {
			return err
		} else if !made {
			continue
		}
		if destroyed && h.merging {
			if err := h.add(doomedKey(id)); err != nil {
				return err
			}
		}
		for e, err := range rowsLeft(h.archive.Catalog())(ctx, id) {
			if err == nil {
				err = h.count(ctx, catalog.Item{Dir: id, Entry: e}, destroyed, usable)
			}
			if err != nil {
				return err
			}
		}
	}
	if err := h.findLive(ctx); err != nil {
		return err
	}
	after, err := h.archive.Catalog().FinishMove(ctx)
	h.steady = err == nil && after.Count() == before.Count()
	return err
}

func (h *existing) count(ctx context.Context, it catalog.Item, dirDestroyed bool, usable func(stripe.ID) (bool, error)) error {
	e := it.Entry
	if e.Progress == nil && it.Dir != catalog.SystemID {
		// The version is noted too, since it tells a directory's own recovery record from a later one.
		if err := errors.Join(h.add(identity(e)), h.add(string(e.Version[:]))); err != nil {
			return err
		}
		if e.Linked {
			if err := h.add(linkedKey(e.Version)); err != nil {
				return err
			}
		}
	}
	if e.Purging && h.merging {
		if err := h.noteDoomed(ctx, tree.Place{Item: it, Path: e.Name}); err != nil {
			return err
		}
	}
	if h.repacked != nil {
		if copied, err := h.repacked.Get(string(e.Version[:])); err != nil {
			return err
		} else if copied != nil {
			usable = h.intact
		}
	}
	sound, err := allUsable(ctx, h.archive.Catalog(), e, usable)
	if sound || dirDestroyed || e.Purging || err != nil {
		return err
	}
	return errors.Join(h.broken.Put(string(e.Version[:]), []byte{1}), h.toMend.Add(slices.Clone(e.Version[:]), tree.Place{Item: it, Path: e.Name}))
}

// doomedKey is the key in existing.has that marks, in a merge, a directory that gc has destroyed or has begun to.
func doomedKey(dir catalog.ID) string { return "doomed" + string(dir[:]) }

func (h *existing) noteDoomed(ctx context.Context, top tree.Place) error {
	note := func(p tree.Place) error {
		if !p.Entry.IsDir() {
			return nil
		}
		return h.add(doomedKey(p.Entry.Dir))
	}
	return errors.Join(note(top), tree.WalkPlaces(ctx, rowsLeft(h.archive.Catalog()), top, note))
}

// allUsable reports whether all of an entry's pieces can be read, and it points only at usable stripes.
func allUsable(ctx context.Context, c *catalog.Catalog, e *catalog.Entry, usable func(stripe.ID) (bool, error)) (bool, error) {
	sound, err := usable(e.Origin)
	for piece, readErr := range c.Pieces(ctx, e, 0) {
		ok := false
		if readErr == nil && err == nil {
			ok, err = usable(piece.Stripe)
		} else if !report.IsDamage(readErr) {
			err = cmp.Or(err, readErr)
		}
		sound = sound && ok
	}
	return sound, err
}

// linkedKey is the key in existing.has that marks a version as hard-linked. Such a file may have lost one of its names.
func linkedKey(v catalog.Version) string { return "linked" + string(v[:]) }

// wantsData reports whether the pieces of a version are to be put together.
func (h *existing) wantsData(v catalog.Version) (bool, error) {
	if h == nil {
		return true, nil
	}
	has, err := h.holds(string(v[:]))
	broken, brokenErr := h.broken.Get(string(v[:]))
	linked, linkedErr := h.holds(linkedKey(v))
	return !has || broken != nil || linked, errors.Join(err, brokenErr, linkedErr)
}
