package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// node is an entry at its path.
type node struct {
	path  string
	entry *catalog.Entry
}

// resolver finds entries by path. It remembers the directories on the way to the last one.
type resolver struct {
	*Archive
	root  *catalog.Entry
	trail []*catalog.Entry
}

func (a *Archive) resolver() *resolver { return &resolver{Archive: a} }

// resolve returns the entry at a clean path.
func (r *resolver) resolve(ctx context.Context, clean string) (node, error) {
	if r.root == nil && (!r.user.IsUnrestricted() || clean == "/") { // or else its attributes do not matter
		root, err := r.top(ctx)
		if err != nil {
			return node{}, err
		}
		r.root = root
	}
	at := cmp.Or(r.root, catalog.Root())
	for depth, name := range pathname.Names(clean) {
		if !at.IsDir() {
			return node{}, fault.Errorf(fs.ErrNotExist, "%s is %w", at.Name, syscall.ENOTDIR)
		} else if err := r.user.May(at, posix.Search); err != nil {
			return node{}, err
		}
		if depth >= len(r.trail) || r.trail[depth].Name != name {
			found, err := r.catalog.Lookup(ctx, at.Dir, name)
			if err != nil {
				return node{}, err
			}
			if found[0].Entry == nil {
				return node{}, fmt.Errorf("%w in the archive", syscall.ENOENT)
			}
			r.trail = append(r.trail[:depth], found[0].Entry)
		}
		at = r.trail[depth]
	}
	return node{clean, at}, nil
}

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

// walker visits a tree of the archive, parents first.
type walker struct {
	*Archive
	tally  *report.Tally
	sorted bool
	// visit returns fs.SkipDir to stay out of a directory. Any other error ends the walk.
	visit func(node) error
}

func (w walker) walk(ctx context.Context, at node) error {
	if err := w.visit(at); err != nil || !at.entry.IsDir() {
		if errors.Is(err, fs.SkipDir) {
			return nil
		}
		return err
	}
	if w.keepOut(w.tally, at.path, at.entry) {
		return nil
	}
	entries := w.catalog.Entries(ctx, at.entry.Dir)
	if w.sorted {
		entries = sortedEntries(ctx, w.catalog, at.entry.Dir)
	}
	for e, err := range entries {
		if errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) { // damage to one directory must not keep the rest from being recalled
			w.tally.Fail(at.path, err)
			continue
		}
		if err == nil {
			err = w.walk(ctx, node{pathname.Join(at.path, e.Name), e})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
