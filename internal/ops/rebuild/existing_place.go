package rebuild

import (
	"context"
	"errors"
	"path"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/stripe"
)

// damagedRow is a row of a directory that was set aside. If it has no key, it stands for rows that are missing from the directory.
type damagedRow struct {
	catalog.Row
	dir catalog.ID
	// filled says that an item has been entered in the row's place.
	filled bool
}

// enteredKey is the key in existing.has that marks an entry as entered by this run.
func enteredKey(e *catalog.Entry) string { return "entered" + identity(e) + e.Name }

// parentedKey is the key in existing.has that marks a directory for which this run has made an entry.
func parentedKey(dir catalog.ID) string { return "parented" + string(dir[:]) }

// filledKey is the key in existing.has that marks a directory which had rows before readCatalog began.
func filledKey(dir catalog.ID) string { return "filled" + string(dir[:]) }

// keeps reports whether an entry stays in its place, whatever else is found for its name. In a mend, this is true of every entry
// that the catalog already had. In a merge it is true of none, since a newer catalog may have replaced the entry.
func (h *existing) keeps(old *catalog.Entry) (bool, error) {
	if h == nil || h.merging {
		return false, nil
	}
	entered, err := h.holds(enteredKey(old))
	return !entered, err
}

// noteEntered records that an item has been added to the catalog.
func (h *existing) noteEntered(it catalog.Item) error {
	if h == nil {
		return nil
	} else if !it.Entry.IsDir() {
		h.entered++
	} else if err := h.add(parentedKey(it.Entry.Dir)); err != nil {
		return err
	}
	return h.add(enteredKey(it.Entry))
}

// rowsOf returns the damaged rows that had an item's name in its directory, and whether all of them were in the trash.
func (h *existing) rowsOf(it catalog.Item) (rows []*damagedRow, trashed bool) {
	trashed = true
	for i, r := range h.damaged {
		if r.dir != it.Dir {
			continue
		}
		if held, inTrash := h.archive.Catalog().WasEntryNamed(r.Row, it.Entry.Name); held {
			rows, trashed = append(rows, &h.damaged[i]), trashed && inTrash
		}
	}
	return rows, trashed
}

func (h *existing) anyRowNamed(name string) bool {
	return slices.ContainsFunc(h.damaged, func(r damagedRow) bool {
		held, _ := h.archive.Catalog().WasEntryNamed(r.Row, name)
		return held
	})
}

// fillDamagedRows gives an item the place of the damaged rows that had its name in its directory, and reports whether there are any.
func (h *existing) fillDamagedRows(it catalog.Item) bool {
	rows, trashed := h.rowsOf(it)
	for _, r := range rows {
		r.filled = true
	}
	if len(rows) == 0 {
		return false
	}
	*it.Entry = *it.Entry.Renamed(it.Entry.Name)
	if trashed {
		*it.Entry = *it.Entry.InTrash()
	}
	return true
}

// lostRows reports whether a directory is missing rows whose names are unknown.
func (h *existing) lostRows(dir catalog.ID) bool {
	return slices.ContainsFunc(h.damaged, func(r damagedRow) bool { return r.Key == nil && r.dir == dir })
}

// isNewer reports whether a stripe was written by a catalog that knew more than this one.
func (h *existing) isNewer(id stripe.ID) (bool, error) {
	rank, err := h.order.of(id)
	adopted, adoptedErr := h.adopted.Get(string(id[:]))
	return h.merging && (adopted != nil || h.behind != nil && rank.Compare(*h.behind) > 0), errors.Join(err, adoptedErr)
}

// lacksLink reports whether an item is a missing name of a hard-linked file that the catalog has under another name.
func (h *existing) lacksLink(ctx context.Context, it catalog.Item, newer bool) (bool, error) {
	if rows, _ := h.rowsOf(it); !it.Entry.Linked || !newer && len(rows) == 0 && !h.lostRows(it.Dir) {
		return false, nil
	}
	for there, err := range h.archive.Catalog().Named(ctx, it.Dir, it.Entry.Name) {
		if errors.Is(err, fault.Lost) { // the item's directory has not been entered yet
			break
		} else if err != nil || there.Is(it.Entry) {
			return false, err
		}
	}
	return true, nil
}

// placement says whether and how an item that a rebuild has found is entered.
type placement uint8

const (
	leftOut placement = iota
	// byPath enters the item at its path, as a full rebuild would.
	byPath
	// inPlace enters the item as it is. Its parent directory is known and, if the item is a directory, its rows still exist.
	inPlace
)

var errUnsteady = fault.Errorf(fault.Unavailable, "a directory has to be put back in the tree, but files kept being moved: run this again")

// relink prepares to put back a directory that no entry points at. It reports whether the directory's rows exist, and whether it
// has been destroyed.
func (h *existing) relink(ctx context.Context, id catalog.ID) (made, destroyed bool, err error) {
	made, destroyed, err = h.archive.Catalog().DirState(ctx, id)
	if err == nil && made && !destroyed && !h.steady {
		// readCatalog may have missed an entry that points at the directory, which would then get a second parent.
		err = errUnsteady
	}
	return made, destroyed, err
}

// relinkAt is like relink, for a directory that was at a known place, and notes that the catalog has it. But if a merge finds another
// directory there, this one counts as not made. The two then become one, since the loser of the name would take its files to the trash.
func (h *existing) relinkAt(ctx context.Context, it catalog.Item) (made, destroyed bool, err error) {
	made, destroyed, err = h.relink(ctx, it.Entry.Dir)
	if err != nil || !made || destroyed {
		return made, destroyed, err
	}
	rows, _ := h.rowsOf(it)
	if h.merging && it.Dir != (catalog.ID{}) && it.Entry.Trashed == 0 && len(rows) == 0 && !h.lostRows(it.Dir) {
		if there, err := h.entryAt(ctx, it); err != nil || there != nil && there.IsDir() {
			return false, false, err
		}
	}
	return true, false, h.add(string(it.Entry.Dir[:]))
}

// entryAt returns the entry that has an item's name in the catalog, or nil.
func (h *existing) entryAt(ctx context.Context, it catalog.Item) (*catalog.Entry, error) {
	found, err := h.archive.Catalog().Lookup(ctx, it.Dir, it.Entry.Name)
	if errors.Is(err, fault.Lost) { // the parent has not been entered yet
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return found[0].Entry, nil
}

// decide chooses an item's placement. p.Dir is the directory that the item was in, or zero if that directory is not in the tree.
// newer says that the item was stored by a newer catalog.
func (h *existing) decide(ctx context.Context, p tree.Place, newer bool) (placement, error) {
	e := p.Entry
	has, err := h.holds(identity(e))
	same, sameErr := h.holds(string(e.Version[:]))
	if err := errors.Join(err, sameErr); err != nil {
		return leftOut, err
	}
	made := !e.IsDir()
	switch {
	case e.IsDir() && has && newer && !same: // a newer catalog has changed the directory's attributes
		return byPath, nil
	case e.IsDir() && (has || same):
		return leftOut, nil
	case e.IsDir():
		var destroyed bool
		if made, destroyed, err = h.relinkAt(ctx, p.Item); destroyed || err != nil {
			return leftOut, err
		}
	case has:
		if lacks, err := h.lacksLink(ctx, p.Item, newer); !lacks || err != nil {
			return leftOut, err
		}
	}
	belongs := h.fillDamagedRows(p.Item)
	if !belongs && h.lostRows(p.Dir) {
		belongs = true
		if slices.ContainsFunc(h.damaged, func(r damagedRow) bool { return r.dir == p.Dir && r.OnlyTrash() }) {
			*e = *e.InTrash()
		}
	}
	if made && belongs && e.IsDir() && e.Trashed == 0 {
		// If its name has been used again, one of the two would go to the trash, with files that nobody has removed.
		if there, err := h.entryAt(ctx, p.Item); err != nil {
			return leftOut, err
		} else if there != nil {
			return leftOut, h.strays.Add([]byte(identity(e)), p)
		}
	}
	switch {
	case made && (belongs || h.merging && e.IsDir()):
		return inPlace, nil
	case belongs || h.merging:
		return byPath, nil
	case made:
		return leftOut, h.strays.Add([]byte(identity(e)), p)
	}
	return leftOut, nil
}

// placeItem reports whether an item of a snapshot is to be entered now, and gives it its place.
func (h *existing) placeItem(ctx context.Context, it *catalog.Item) (wanted bool, err error) {
	if h == nil {
		return true, nil
	}
	if alias, err := h.aliases.Get(string(it.Dir[:])); err != nil {
		return false, err
	} else if alias != nil {
		it.Dir = catalog.ID(alias)
	}
	e := it.Entry
	how, err := h.decide(ctx, tree.Place{Item: *it, Path: e.Name}, false)
	has, hasErr := h.holds(identity(e))
	doomed, doomedErr := h.holds(doomedKey(e.Dir))
	if err := errors.Join(err, hasErr, doomedErr); err != nil || has && !doomed || !e.IsDir() {
		return how != leftOut, err
	}
	// A rebuild gives new ids to the directories that no snapshot had, so this catalog may have the directory under another id.
	if there, err := h.entryAt(ctx, *it); err != nil {
		return false, err
	} else if there != nil && there.IsDir() && e.Trashed == 0 {
		return false, h.aliases.Put(string(e.Dir[:]), there.Dir[:])
	}
	if doomed {
		// The other catalog may have stored files in it since, and they need a directory that stays.
		// In the trash, its old tag would make it pass for the doomed one.
		was := e.Dir
		e.Dir, e.Tag = catalog.NewID(), [8]byte{}
		return true, h.aliases.Put(string(was[:]), e.Dir[:])
	}
	return h.merging || how != leftOut, nil
}

// placeRecord chooses the placement of a recovery record's item. If the directory in the item's path exists, it sets p.Dir to it.
func (h *existing) placeRecord(ctx context.Context, p *tree.Place) (placement, error) {
	if h == nil {
		return byPath, nil
	}
	e := p.Entry
	has, err := h.holds(identity(e))
	newer, newerErr := h.isNewer(e.Origin)
	unfinished, unfinishedErr := h.unfinished.Get(string(e.Origin[:]))
	if err := errors.Join(err, newerErr, unfinishedErr); err != nil || has && !e.Linked && !e.IsDir() {
		return leftOut, err
	}
	if in, err := h.archive.Tree().Resolve(ctx, path.Dir(p.Path)); err == nil {
		p.Dir = in.Entry.Dir
	} else if !report.IsPathError(err) {
		return leftOut, err
	}
	// The record's directory may have been moved or removed since, so a damaged row of that name in any directory may have held it.
	if unfinished != nil && !h.anyRowNamed(e.Name) {
		if h.merging || has || e.IsDir() {
			return leftOut, nil
		}
		return leftOut, h.uncommitted.Add([]byte(identity(e)), *p)
	}
	// A put makes a directory's head first, then its entry, and then its contents. So one that was empty may be about to get its name.
	if rows, _ := h.rowsOf(p.Item); unfinished != nil && e.IsDir() && !h.merging && len(rows) == 0 {
		if filled, err := h.holds(filledKey(e.Dir)); !filled || err != nil {
			return leftOut, err
		}
	}
	return h.decide(ctx, *p, newer)
}
