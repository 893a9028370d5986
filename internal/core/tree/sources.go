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
		n, err := r.ResolveSource(ctx, t, clean)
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

// WalkSources visits the sources and all below them that is chosen, each with its path below the destination.
func (v View) WalkSources(ctx context.Context, t *report.Tally, all *selection.Sources, visit func(f Planned, top bool) error) error {
	return v.WalkChosen(ctx, t, all, all.Chooser().Choose, visit)
}

// WalkChosen is WalkSources with the caller's own function in place of Chooser.Choose.
func (v View) WalkChosen(ctx context.Context, t *report.Tally, all *selection.Sources, choose func(source, below string, isDir bool) selection.Choice,
	visit func(f Planned, top bool) error) error {
	r, filter := v.NewResolver(), selection.Filter{Chooser: all.Chooser()}
	for src, err := range all.All() {
		if err != nil {
			return err
		}
		if src.Within != "" && filter.Recurses() {
			continue
		}
		top, err := r.Resolve(ctx, src.Path)
		if report.IsPathError(err) {
			t.FailSource(src.Path, err)
			continue
		} else if err != nil {
			return err
		}
		way := heldDirs{visit: func(f Planned) error { return visit(f, f.Path == top.Path) }}
		err = v.Walk(ctx, t, top, func(n Node) (err error) {
			below := strings.TrimPrefix(n.Path[len(top.Path):], "/")
			f := Planned{Node: n, Local: pathname.Join(src.Target, below)}
			switch filter.Note(choose(top.Path, below, n.Entry.IsDir()), top.Path, below, n.Entry.IsDir()) {
			case selection.LeftOut:
				return fs.SkipDir
			case selection.OnTheWay:
				err = way.hold(f)
			case selection.Chosen:
				if err := v.user.MayRead(n.Entry); err != nil {
					t.Fail(n.Path, err)
					return nil
				}
				err = way.choose(f)
			}
			if err == nil && !filter.Recurses() {
				return fs.SkipDir
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return filter.CheckAnythingKept(t)
}

// heldDirs holds back the directories that a walk is in, until something in them is chosen.
type heldDirs struct {
	visit func(Planned) error
	dirs  []Planned
	// skipped is the last of them that its visit has said to stay out of.
	skipped string
}

func isBelow(path, dir string) bool { return dir == "/" || strings.HasPrefix(path, dir+"/") }

// reach drops the directories that the walk has left.
func (h *heldDirs) reach(f Planned) error {
	for len(h.dirs) > 0 && !isBelow(f.Path, h.dirs[len(h.dirs)-1].Path) {
		h.dirs = h.dirs[:len(h.dirs)-1]
	}
	if h.skipped != "" && isBelow(f.Path, h.skipped) {
		return fs.SkipDir
	}
	return nil
}

func (h *heldDirs) hold(dir Planned) error {
	err := h.reach(dir)
	if err == nil {
		h.dirs = append(h.dirs, dir)
	}
	return err
}

func (h *heldDirs) choose(f Planned) error {
	if err := h.reach(f); err != nil {
		return err
	}
	held := h.dirs
	h.dirs = nil
	for _, dir := range held {
		if err := h.visit(dir); err != nil {
			h.skipped = dir.Path
			return err
		}
	}
	return h.visit(f)
}
