package tree

import (
	"context"
	"io/fs"
	"strings"

	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
)

// FindSources expands the sources of a call that reads the archive. A source that matches nothing is a failure in the tally. The
// caller closes the result.
func (v View) FindSources(ctx context.Context, t *report.Tally, named []string, sel selection.Selection) (*selection.Sources, error) {
	return v.MatchSources(ctx, t, named, sel, Globbing{})
}

// MatchSources is FindSources with a choice of when the named sources are globs.
func (v View) MatchSources(ctx context.Context, t *report.Tally, named []string, sel selection.Selection, how Globbing) (*selection.Sources, error) {
	all, err := selection.NewSources(sel)
	if err != nil {
		return nil, err
	}
	add := func(n Node) error { return all.Add(n.Path, n.Entry.Name) }
	r := v.NewResolver()
	err = all.AddAll(named, func(p string, literal bool) error {
		if !literal {
			return v.EachMatch(ctx, t, []string{p}, how, add)
		}
		clean, err := pathname.Clean(p)
		if err != nil {
			return err
		}
		n, err := r.Resolve(ctx, clean)
		if report.IsPathError(err) {
			t.FailSource(p, err)
			return nil
		} else if err != nil {
			return err
		}
		return add(n)
	})
	if err == nil {
		err = all.Check()
	}
	if err != nil {
		all.Close()
		return nil, err
	}
	return all, nil
}

// WalkSources visits the sources and all below them that is not excluded, each with its path below the destination.
func (v View) WalkSources(ctx context.Context, t *report.Tally, all *selection.Sources, visit func(f Planned, top bool) error) error {
	return v.WalkFiltered(ctx, t, all, selection.NewFilter(all.Excluder().Excludes), visit)
}

// WalkFiltered is WalkSources with the caller's own filter in place of the sources' excludes.
func (v View) WalkFiltered(ctx context.Context, t *report.Tally, all *selection.Sources, filter *selection.Filter,
	visit func(f Planned, top bool) error) error {
	r := v.NewResolver()
	for src, err := range all.All() {
		if err != nil {
			return err
		}
		if src.Within != "" {
			continue
		}
		top, err := r.Resolve(ctx, src.Path)
		if report.IsPathError(err) {
			t.FailSource(src.Path, err)
			continue
		}
		if err == nil {
			err = v.Walk(ctx, t, top, func(n Node) error {
				below := strings.TrimPrefix(n.Path[len(top.Path):], "/")
				if filter.LeavesOut(top.Path, below, n.Entry.IsDir()) {
					return fs.SkipDir
				}
				if err := v.user.MayRead(n.Entry); err != nil {
					t.Fail(n.Path, err)
					return nil
				}
				return visit(Planned{Node: n, Local: pathname.Join(src.Target, below)}, below == "")
			})
		}
		if err != nil {
			return err
		}
	}
	return filter.CheckAnythingKept(t)
}
