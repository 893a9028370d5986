package rebuild

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// enterStrays finds places for the strays. A stray is an item that the catalog lacks, although no damaged row was where the shards
// have the item, so it must have been moved since. It goes where a damaged row had its name, if that is unambiguous. Otherwise it
// goes back to its old place, or to lost+found.
func (n *nameWriter) enterStrays(ctx context.Context) error {
	h := n.existing
	if !h.holdsOffGC { // no name has been lost, and what seems astray is what a gc is destroying
		return nil
	}
	anyLost := h.moveLost || slices.ContainsFunc(h.damaged, func(r damagedRow) bool { return !r.filled && r.IsEntry() })
	// candidates counts, for each damaged row, the strays that have its name.
	candidates := make([]int, len(h.damaged))
	fits := func(e *catalog.Entry) (rows []int) {
		// A file whose put may never have committed it is not given a name on a guess.
		if unfinished, err := h.unfinished.Get(string(e.Origin[:])); unfinished != nil || err != nil {
			return nil
		}
		for i, r := range h.damaged {
			if held, _ := n.archive.Catalog().WasEntryNamed(r.Row, e.Name); held && !r.filled {
				rows = append(rows, i)
			}
		}
		return rows
	}
	for p, err := range eachOnce(h.strays) {
		if err != nil {
			return err
		}
		for _, i := range fits(p.Entry) {
			candidates[i]++
		}
	}
	lostFound := &lostAndFound{nameWriter: n}
	for p, err := range eachOnce(h.strays) {
		whole := false
		if err == nil {
			whole, err = n.attach(ctx, p.Entry)
		}
		if err != nil {
			return err
		}
		rows := fits(p.Entry)
		if len(rows) > 0 && !slices.ContainsFunc(rows, func(i int) bool { return candidates[i] > 1 || h.damaged[i].dir != h.damaged[rows[0]].dir }) {
			p.Dir = h.damaged[rows[0]].dir
			h.fillDamagedRows(p.Item)
			err = n.enter(ctx, p.Item)
		} else if whole {
			// An incomplete stray is left out, since nothing shows that the catalog should have it.
			h.nameless++
			err = lostFound.put(ctx, p.Item)
		}
		if err != nil {
			return err
		}
	}
	if err := n.flush(ctx); err != nil || !anyLost {
		return err
	}
	return lostFound.putUncommitted(ctx)
}

// putUncommitted enters the files that seem not to have been committed. One of them may have been after all, and then renamed to a
// name that is lost. That name still counts as lost, since nothing shows this.
func (s *lostAndFound) putUncommitted(ctx context.Context) error {
	for p, err := range eachOnce(s.existing.uncommitted) {
		whole := false
		if err == nil {
			whole, err = s.attach(ctx, p.Entry)
		}
		if err == nil && whole {
			err = s.put(ctx, p.Item)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// reportLostNames reports the damaged entries in the tree for which no item was found. Each item that was entered without its
// latest name may explain one of them, which is then only a warning. The rest are failures.
func (n *nameWriter) reportLostNames(ctx context.Context) error {
	h := n.existing
	for _, r := range h.damaged {
		if r.filled || !r.IsEntry() {
			continue
		}
		in, err := h.pathOf(r.dir)
		// An earlier mend, which was stopped, may have filled the row's place.
		refilled, findErr := n.archive.Catalog().HasEntryAgain(ctx, r.Row)
		settled, settledErr := n.archive.Catalog().WasSettled(ctx, r.Row)
		if err = errors.Join(err, findErr, settledErr); err != nil {
			return err
		} else if refilled || settled || in == "" {
			continue
		}
		h.nameless--
		if h.nameless < 0 {
			n.tally.Fail(in, fault.Errorf(fault.Lost, "a name in this directory is lost, and the shards do not have it: "+
				"it may have been a hard link that was renamed"))
		} else {
			n.tally.Warn(in, errors.New("a name in this directory is lost: see where the files that were found have been put"))
		}
	}
	return nil
}

// eachOnce yields each item once, even if it has several recovery records.
func eachOnce(items *tree.Places) iter.Seq2[tree.Place, error] {
	return func(yield func(tree.Place, error) bool) {
		last := ""
		for p, err := range items.All() {
			if err == nil && identity(p.Entry) == last {
				continue
			} else if err == nil {
				last = identity(p.Entry)
			}
			if !yield(p, err) {
				return
			}
		}
	}
}

// lostAndFound is a directory in the root that only the user who runs the mend can enter. It is made when it is first needed.
type lostAndFound struct {
	*nameWriter
	dir   *catalog.Entry
	count int
}

// put enters an item in its old place, if that is in the tree and free, and otherwise in lost+found. A warning gives the path.
func (s *lostAndFound) put(ctx context.Context, it catalog.Item) error {
	e := it.Entry
	in, err := s.existing.pathOf(it.Dir)
	free := err == nil && in != "" && e.Trashed == 0
	if free {
		var found []catalog.Found
		found, err = s.archive.Catalog().Lookup(ctx, it.Dir, e.Name)
		free = err == nil && found[0].Entry == nil
	}
	if err == nil && !free && s.dir == nil {
		s.dir = s.archive.User().NewEntry(catalog.Root(), "lost+found."+s.id.String(), posix.TypeDir|0o700)
		s.dir.Dir, s.dir.Origin = catalog.NewID(), e.Origin
		err = s.enter(ctx, catalog.Item{Dir: catalog.RootID, Entry: s.dir})
	}
	if err != nil {
		return err
	}
	if !free {
		s.count++
		name := fmt.Sprint(s.count, ".", e.Name)
		in, it = "/"+s.dir.Name, catalog.Item{Dir: s.dir.Dir, Entry: e.Renamed(name[:min(len(name), catalog.MaxName)])}
	}
	s.tally.Warn(pathname.Join(in, it.Entry.Name), errors.New("its latest name is lost, so it is put here"))
	if err := s.enter(ctx, it); err != nil {
		return err
	}
	return s.flush(ctx) // so that the next item finds this place taken
}
