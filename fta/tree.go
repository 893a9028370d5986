package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"strings"
	"syscall"

	"nlda/internal/catalog"
	"nlda/internal/fault"
	"nlda/internal/posix"
	"nlda/internal/spill"
)

// cleanPath returns the one spelling of an archive path, and checks it against the limits.
func cleanPath(p string) (string, error) {
	if p == "" {
		return "", fault.Errorf(fault.Invalid, "an archive path is empty: the root is /")
	}
	clean := path.Clean("/" + p)
	if depth := depthOf(clean); depth > catalog.MaxDepth {
		return "", fault.Errorf(fault.Invalid, "%.60s...: %w", clean, errTooDeep)
	}
	for _, name := range names(clean) {
		if err := catalog.CheckName(name); err != nil {
			return "", fault.Errorf(fault.Invalid, "%s: %w", clean, err)
		}
	}
	return clean, nil
}

var errTooDeep = fmt.Errorf("the path is past the limit of %d levels", catalog.MaxDepth)

func names(clean string) []string {
	if clean == "/" {
		return nil
	}
	return strings.Split(clean[1:], "/")
}

func depthOf(clean string) int { return strings.Count(strings.TrimSuffix(clean, "/"), "/") }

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
	if r.root == nil && (r.user != nil || clean == "/") { // or else its attributes do not matter
		root, err := r.top(ctx)
		if err != nil {
			return node{}, err
		}
		r.root = root
	}
	at := cmp.Or(r.root, catalog.Root())
	for depth, name := range names(clean) {
		if !at.IsDir() {
			return node{}, fault.Errorf(fs.ErrNotExist, "%s is %w", at.Name, syscall.ENOTDIR)
		} else if err := r.user.may(at, posix.Search); err != nil {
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

// match calls visit for the entry at a path or, if there is none, for each that it matches as a glob, in order.
// A name wins over a glob because names can hold any character.
func (r *resolver) match(ctx context.Context, pattern string, visit func(node) error) error {
	clean, err := cleanPath(pattern)
	if err != nil {
		return err
	}
	n, err := r.resolve(ctx, clean)
	if err == nil {
		return visit(n)
	}
	if !errors.Is(err, fs.ErrNotExist) || !isGlob(clean) {
		return err
	}
	matched := false
	err = r.glob(ctx, node{"/", cmp.Or(r.root, catalog.Root())}, names(clean), func(n node) error {
		matched = true
		return visit(n)
	})
	if err == nil && !matched {
		err = fault.Errorf(fs.ErrNotExist, "nothing in the archive matches")
	}
	return err
}

func isGlob(s string) bool { return strings.ContainsAny(s, `*?[\`) }

// matchName takes a malformed glob to match nothing, as the shell does.
func matchName(glob, name string) bool {
	ok, _ := path.Match(strings.ReplaceAll(glob, "[!", "[^"), name)
	return ok
}

func (r *resolver) glob(ctx context.Context, at node, parts []string, visit func(node) error) error {
	if len(parts) == 0 {
		return visit(at)
	}
	part, rest := parts[0], parts[1:]
	// As in the shell, what cannot be looked into has no matches.
	if !at.entry.IsDir() || r.user.may(at.entry, posix.Search) != nil || isGlob(part) && r.user.may(at.entry, posix.Read) != nil {
		return nil
	}
	if !isGlob(part) {
		found, err := r.catalog.Lookup(ctx, at.entry.Dir, part)
		if err != nil || found[0].Entry == nil {
			return err
		}
		return r.glob(ctx, node{join(at.path, part), found[0].Entry}, rest, visit)
	}
	if part == "**" && len(rest) > 0 { // any number of directories, none included
		if err := r.glob(ctx, at, rest, visit); err != nil {
			return err
		}
		rest = parts
	}
	for e, err := range sortedEntries(ctx, r.catalog, at.entry.Dir) {
		if err != nil {
			return err
		}
		if matchName(part, e.Name) || e.Name == part {
			if err := r.glob(ctx, node{join(at.path, e.Name), e}, rest, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

// sortedEntries yields a directory's entries in byte order of their names, after any errors from reading it.
func sortedEntries(ctx context.Context, c *catalog.Catalog, dir catalog.ID) iter.Seq2[*catalog.Entry, error] {
	return func(yield func(*catalog.Entry, error) bool) {
		sorter := spill.NewSorter(spillAt)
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
	tally  *tally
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
	if w.user.keepOut(w.tally, at.path, at.entry) {
		return nil
	}
	entries := w.catalog.Entries(ctx, at.entry.Dir)
	if w.sorted {
		entries = sortedEntries(ctx, w.catalog, at.entry.Dir)
	}
	for e, err := range entries {
		if errors.Is(err, fault.Lost) || errors.Is(err, fault.Denied) { // damage to one directory must not keep the rest from being recalled
			w.tally.fail(at.path, err)
			continue
		}
		if err == nil {
			err = w.walk(ctx, node{join(at.path, e.Name), e})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// each calls visit for all that the patterns match. One that matches nothing, or leads through damage, is a failure
// of its own.
func (a *Archive) each(ctx context.Context, t *tally, patterns []string, visit func(node) error) error {
	r := a.resolver()
	for _, pattern := range patterns {
		var stop error
		err := r.match(ctx, pattern, func(n node) error {
			stop = visit(n)
			return stop
		})
		if stop == nil && isPathError(err) {
			t.failSource(pattern, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
