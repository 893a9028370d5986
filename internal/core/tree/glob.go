package tree

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/base/spill"
	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// anyDirs is the part of a glob that matches any number of directories, none included. At the end of a glob it is the same as *.
const anyDirs = "**"

// Globbing says when a path that does not exist is tried as a glob. With the zero value it always is.
type Globbing struct {
	// Never takes every path literally.
	Never bool
	// NotIfFormerName takes a path literally if it is in the trash, or if a move seems to have taken it away. Calls that change what
	// they match set it. Without it, removing a file named out[12] for a second time would find that name gone, try it as a glob,
	// and remove out1.
	NotIfFormerName bool
	// Dest is the destination of a move. AsName says that Dest is the source's new path, rather than a directory to move it into.
	Dest   string
	AsName bool
}

// EachMatch calls visit for each entry that the patterns match. A pattern that matches nothing, or that leads through a damaged or
// forbidden directory, is a failure in the tally, and the other patterns are still tried. It warns an owner of each lifetime
// on the way to a match that ends soon.
func (v View) EachMatch(ctx context.Context, t *report.Tally, patterns []string, how Globbing, visit func(Node) error) error {
	r := v.NewResolver()
	for _, pattern := range patterns {
		var stop error
		err := r.match(ctx, t, pattern, how, func(n Node) error {
			stop = visit(n)
			return stop
		})
		if stop == nil && report.IsPathError(err) {
			t.FailSource(pattern, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// match calls visit for the entry at a path or, if there is none, for each that it matches as a glob, in order.
// A name wins over a glob because names can hold any character.
func (r *Resolver) match(ctx context.Context, t *report.Tally, pattern string, how Globbing, visit func(Node) error) error {
	clean, err := pathname.Clean(pattern)
	if err != nil {
		return err
	}
	n, err := r.ResolveSource(ctx, t, clean)
	if err == nil {
		return visit(n)
	}
	if !errors.Is(err, fs.ErrNotExist) || !pathname.IsGlob(clean) || how.Never {
		return err
	}
	start, parts := Node{"/", cmp.Or(r.root, catalog.Root())}, pathname.Names(clean)
	if how.NotIfFormerName {
		if start, parts, err = r.globStart(ctx, parts, how); err != nil {
			return err
		}
	}
	matched := false
	err = r.glob(ctx, t, start, parts, func(n Node) error {
		matched = true
		return visit(n)
	})
	if err == nil && !matched {
		err = fault.Errorf(fs.ErrNotExist, "nothing in the archive matches")
	}
	return err
}

// globStart returns the directory that the literal names at the start of a path lead to, and the parts that remain to be matched.
func (r *Resolver) globStart(ctx context.Context, parts []string, how Globbing) (start Node, rest []string, err error) {
	known, err := r.view.knownNames(ctx, parts)
	if err != nil {
		return start, nil, err
	}
	literal := "/" + strings.Join(parts[:known], "/")
	rest = parts[known:]
	if !slices.ContainsFunc(rest, pathname.IsGlob) {
		return start, nil, fault.Errorf(fs.ErrNotExist,
			"it is not in the archive; and %s is a name there or in the trash, so it is not tried as a glob", literal)
	}
	if start, err = r.Resolve(ctx, literal); err != nil || !pathname.IsGlob(rest[0]) {
		return start, rest, err
	}
	moved, err := r.view.wasMoved(ctx, start.Entry.Dir, rest[0], how)
	if err == nil && moved {
		err = fault.Errorf(fs.ErrNotExist, "it is not in the archive; and %s may be a name that has been moved already, so it is not tried as a glob",
			pathname.Join(literal, rest[0]))
	}
	return start, rest, err
}

// knownNames returns how many of the names at the start of a path exist, either in the tree or in the trash.
func (v View) knownNames(ctx context.Context, parts []string) (int, error) {
	top, err := v.Top(ctx)
	if err != nil {
		return 0, err
	}
	dirs := []*catalog.Entry{top}
	for depth, name := range parts {
		var next []*catalog.Entry
		for _, dir := range dirs {
			if v.user.May(dir, posix.Search) != nil {
				continue
			}
			for e, err := range v.catalog.Named(ctx, dir.Dir, name) {
				switch {
				case err != nil:
					return 0, err
				case depth == len(parts)-1:
					return len(parts), nil
				case e.IsDir() && e.Purging: // it cannot be looked into, but its name is known
					if pathname.IsGlob(name) {
						return len(parts), nil
					}
				case e.IsDir():
					next = append(next, e)
				}
			}
		}
		dirs = next
		if len(dirs) == 0 {
			return depth, nil
		}
	}
	return 0, nil
}

// wasMoved reports whether there is a sign that a name was in a directory until a move took it away. A move leaves nothing
// in the trash, so the signs are the record of the last move, and what this call would have left at its destination.
func (v View) wasMoved(ctx context.Context, dir catalog.ID, name string, how Globbing) (bool, error) {
	if turn, err := v.catalog.FinishMove(ctx); err == nil {
		if from, _ := turn.Last(); from.Entry != nil && from.Dir == dir && from.Entry.Name == name {
			return true, nil
		}
	} else if !report.IsDamage(err) {
		return false, err
	}
	switch {
	case how.Dest == "":
		return false, nil
	case how.AsName:
		_, err := v.Resolve(ctx, how.Dest)
		if report.IsPathError(err) {
			return false, nil
		}
		return err == nil, err
	}
	there := append(pathname.Names(how.Dest), name)
	known, err := v.knownNames(ctx, there)
	return known == len(there), err
}

// globber matches one pattern.
type globber struct {
	view  View
	tally *report.Tally
	visit func(Node) error
	// trail has the entries on the way to the one that is being matched, without the root.
	trail []*catalog.Entry
	// entered has each directory at which a ** has begun to match, together with that **'s place in the pattern. It is nil unless the
	// pattern has several, since only then can two ways lead to one pair. What the second way would find has been found by the first.
	entered *spill.Map
}

// glob calls visit once for each entry below start that the parts match. start is the root, or what r has resolved last.
func (r *Resolver) glob(ctx context.Context, t *report.Tally, start Node, parts []string, visit func(Node) error) error {
	g := &globber{view: r.view, tally: t, visit: visit, trail: slices.Clone(r.trail[:pathname.Depth(start.Path)])}
	if first := slices.Index(parts, anyDirs); first >= 0 && slices.Contains(parts[first+1:], anyDirs) {
		g.entered = spill.NewMap(spill.Budget)
		defer g.entered.Close()
	}
	return g.match(ctx, start, parts)
}

// enter reports whether this is the first time that a directory is matched with so many parts left.
func (g *globber) enter(dir catalog.ID, partsLeft int) (first bool, err error) {
	if g.entered == nil {
		return true, nil
	}
	key := string(dir[:]) + strconv.Itoa(partsLeft)
	if mark, err := g.entered.Get(key); mark != nil || err != nil {
		return false, err
	}
	return true, g.entered.Put(key, []byte{1})
}

func (g *globber) match(ctx context.Context, at Node, parts []string) error {
	if len(parts) == 0 {
		g.view.warnOwner(g.tally, g.trail)
		return g.visit(at)
	}
	part, rest := parts[0], parts[1:]
	// As in the shell, a directory that the user may not search or read has no matches.
	if !at.Entry.IsDir() || g.view.user.May(at.Entry, posix.Search) != nil || pathname.IsGlob(part) && g.view.user.May(at.Entry, posix.Read) != nil {
		return nil
	}
	if !pathname.IsGlob(part) {
		found, err := g.view.catalog.Lookup(ctx, at.Entry.Dir, part)
		if err != nil || found[0].Entry == nil {
			return err
		}
		return g.descend(ctx, at, found[0].Entry, rest)
	}
	if part == anyDirs && len(rest) > 0 {
		if first, err := g.enter(at.Entry.Dir, len(parts)); !first || err != nil {
			return err
		}
		if err := g.match(ctx, at, rest); err != nil {
			return err
		}
		rest = parts
	}
	for e, err := range sortedEntries(ctx, g.view.catalog, at.Entry.Dir) {
		if err != nil {
			return err
		}
		if pathname.MatchName(part, e.Name) || e.Name == part {
			if err := g.descend(ctx, at, e, rest); err != nil {
				return err
			}
		}
	}
	return nil
}

// descend matches the remaining parts at an entry of a directory.
func (g *globber) descend(ctx context.Context, dir Node, e *catalog.Entry, parts []string) error {
	g.trail = append(g.trail[:pathname.Depth(dir.Path)], e)
	return g.match(ctx, Node{pathname.Join(dir.Path, e.Name), e}, parts)
}
