package tree

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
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
// the tally, and the walk goes on. visit returns fs.SkipDir to stay out of a directory. Any other error ends the walk.
func (v View) Walk(ctx context.Context, t *report.Tally, top Node, visit func(Node) error) error {
	return walker{v, t, false, visit}.walk(ctx, top)
}

// WalkSorted is Walk in byte order of the names.
func (v View) WalkSorted(ctx context.Context, t *report.Tally, top Node, visit func(Node) error) error {
	return walker{v, t, true, visit}.walk(ctx, top)
}

type walker struct {
	view   View
	tally  *report.Tally
	sorted bool
	visit  func(Node) error
}

func (w walker) walk(ctx context.Context, at Node) error {
	if err := w.visit(at); err != nil || !at.Entry.IsDir() {
		if errors.Is(err, fs.SkipDir) {
			return nil
		}
		return err
	}
	if w.view.FailIfUnlistable(w.tally, at.Path, at.Entry) {
		return nil
	}
	entries := w.view.catalog.Entries(ctx, at.Entry.Dir)
	if w.sorted {
		entries = sortedEntries(ctx, w.view.catalog, at.Entry.Dir)
	}
	for e, err := range entries {
		if errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) { // damage to one directory must not keep the rest from being recalled
			w.tally.Fail(at.Path, err)
			continue
		}
		if err == nil {
			err = w.walk(ctx, Node{pathname.Join(at.Path, e.Name), e})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
