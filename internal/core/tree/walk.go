package tree

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
)

// sortedEntries yields a directory's entries in byte order of their names, after any errors from reading it.
func sortedEntries(ctx context.Context, c *catalog.Catalog, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
	return func(yield func(*catalog.Entry, error) bool) {
		sorter := spill.NewSorter(spill.Budget)
		defer sorter.Close()
		for e, err := range c.Entries(ctx, dir) {
			if err == nil {
				err = sorter.Add([]byte(e.Name), e.Marshal())
			}
			if err != nil && !yield(nil, err) {
				return
			}
		}
		for value, err := range sorter.Values() {
			var e *catalog.Entry
			if err == nil {
				e, _, err = catalog.UnmarshalEntry(value)
			}
			if !yield(e, cmp.Or(err, ctx.Err())) {
				return
			}
		}
	}
}

// Walk visits a node and all below it, parents first. A directory that the user may not list, or that is damaged, is a failure in
// the tally, and the walk goes on. visit returns fs.SkipDir to stay out of a directory. Any other error ends the walk. It warns the
// owner of each directory that it enters, if its lifetime ends soon.
//
// Once the walk has entered a second directory, it reads many at once, before it visits them.
func (v View) Walk(ctx context.Context, t *report.Tally, top Node, visit func(Node) error) error {
	return (&walker{view: v, tally: t, visit: visit}).run(ctx, top)
}

// WalkSorted is Walk in byte order of the names.
func (v View) WalkSorted(ctx context.Context, t *report.Tally, top Node, visit func(Node) error) error {
	return (&walker{view: v, tally: t, sorted: true, visit: visit}).run(ctx, top)
}

const (
	// pageSize is the most entries of one directory that a walk holds. A larger directory is not read ahead.
	pageSize = 2048
	// readers is how many directories are read at once, and entriesAhead how many entries may wait for their visits.
	readers, entriesAhead = 32, 4 * pageSize
)

type walker struct {
	view   View
	tally  *report.Tally
	sorted bool
	visit  func(Node) error
	ahead  *parallel.Ahead
}

// row is an entry of a directory, or an error from reading it.
type row struct {
	entry *catalog.Entry
	err   error
	below *listing // nil unless the entry is a directory that is being read ahead
}

// listing is a directory that is read ahead. whole says that rows has all of it.
type listing struct {
	step  *parallel.Step
	rows  []row
	whole bool
}

func (w *walker) run(ctx context.Context, top Node) error {
	ctx, cancel := context.WithCancel(ctx)
	w.ahead = parallel.NewAhead(readers, entriesAhead)
	defer w.ahead.Close()
	defer cancel()
	if enter, err := w.visitNode(top); !enter {
		return err
	}
	return w.walkDir(ctx, top, nil)
}

// visitNode visits a node, and reports whether to enter it.
func (w *walker) visitNode(at Node) (enter bool, err error) {
	if err := w.visit(at); errors.Is(err, fs.SkipDir) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	if w.view.isOwn(at.Entry) {
		WarnIfEnding(w.tally, at.Path, at.Entry)
	}
	return at.Entry.IsDir() && !w.view.FailIfUnlistable(w.tally, at.Path, at.Entry), nil
}

func (w *walker) walkDir(ctx context.Context, at Node, early *listing) error {
	if early != nil {
		if early.step.Wait(); early.whole {
			return w.walkRows(ctx, at, early.rows, true)
		}
	}
	entries := w.view.catalog.Entries(ctx, at.Entry.Dir)
	if w.sorted {
		entries = sortedEntries(ctx, w.view.catalog, at.Entry.Dir)
	}
	var page []row
	for e, err := range entries {
		if page = append(page, row{entry: e, err: err}); len(page) < pageSize && err == nil {
			continue
		}
		if err := w.walkRows(ctx, at, page, false); err != nil {
			return err
		}
		page = nil
	}
	return w.walkRows(ctx, at, page, false)
}

// walkRows visits some rows of a directory. Unless their directories are already being read ahead, that begins when the first is
// entered, so that a walk of one directory reads no other.
func (w *walker) walkRows(ctx context.Context, at Node, rows []row, begun bool) error {
	for i := range rows {
		r := &rows[i]
		if isFailure(r.err) {
			w.tally.Fail(at.Path, r.err)
			continue
		} else if err := cmp.Or(r.err, ctx.Err()); err != nil {
			return err
		}
		child := Node{pathname.Join(at.Path, r.entry.Name), r.entry}
		enter, err := w.visitNode(child)
		if enter && !begun {
			w.readAhead(ctx, w.ahead.Next, rows[i:])
			begun = true
		}
		if enter {
			err = w.walkDir(ctx, child, r.below)
		}
		if *r = (row{}); err != nil {
			return err
		}
	}
	return nil
}

// isFailure reports whether an error concerns only one directory, whose damage must not keep the rest from being recalled.
func isFailure(err error) bool { return errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) }

// readAhead has the directories among some rows read in the background.
func (w *walker) readAhead(ctx context.Context, add func(...parallel.Work) []*parallel.Step, rows []row) {
	var works []parallel.Work
	var listings []*listing
	for i, r := range rows {
		if r.err == nil && r.entry.IsDir() && w.view.user.May(r.entry, access.ToList) == nil {
			l, dir := new(listing), r.entry.Dir
			rows[i].below, listings = l, append(listings, l)
			works = append(works, func(s *parallel.Step) int { return w.read(ctx, s, dir, l) })
		}
	}
	for i, step := range add(works...) {
		listings[i].step = step
	}
}

// read reads a small directory. It leaves any other to the walk itself, and so one that gives an error.
func (w *walker) read(ctx context.Context, step *parallel.Step, dir catalog.ID, l *listing) (weight int) {
	var rows []row
	for e, err := range w.view.catalog.Entries(ctx, dir) {
		if err != nil || weight >= pageSize {
			return 1
		}
		rows, weight = append(rows, row{entry: e}), weight+1+e.XattrSize()>>10
	}
	if w.sorted {
		slices.SortFunc(rows, func(a, b row) int { return strings.Compare(a.entry.Name, b.entry.Name) })
	}
	l.rows, l.whole = rows, true
	w.readAhead(ctx, step.Then, rows)
	return 1 + weight
}
