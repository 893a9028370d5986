package tree

import (
	"bytes"
	"cmp"
	"context"
	"path"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// History returns all that is or was at a path, in the tree and in the trash. The results are sorted by path, and then with the
// latest removal first. With mayGlob, the last name of the path may be a glob.
func (v View) History(ctx context.Context, clean string, mayGlob bool) ([]Place, error) {
	return v.history(ctx, report.NewTally(report.Watch{}), clean, mayGlob)
}

// history is History that warns an owner of each lifetime on the way that ends soon.
func (v View) history(ctx context.Context, t *report.Tally, clean string, mayGlob bool) ([]Place, error) {
	top, err := v.Top(ctx)
	if err != nil {
		return nil, err
	}
	var forbidden error
	var trail []*catalog.Entry // the part of the path that is not in the trash
	places := []Place{{Item: catalog.Item{Entry: top}, Path: "/"}}
	for depth, name := range pathname.Names(clean) {
		var exact, matching []Place
		glob := mayGlob && depth == pathname.Depth(clean)-1 && pathname.IsGlob(name)
		for _, parent := range places {
			if !parent.Entry.IsDir() {
				continue
			}
			if err := v.user.May(parent.Entry, posix.Search); err != nil {
				forbidden = err
				continue
			}
			candidates := v.catalog.Named(ctx, parent.Entry.Dir, name)
			if glob && v.user.May(parent.Entry, posix.Read) == nil {
				candidates = v.catalog.Contents(ctx, parent.Entry.Dir)
			}
			for e, err := range candidates {
				switch {
				case err != nil:
					return nil, err
				case e.Purging || e.Progress != nil || v.Hides(parent.Below(e)):
				case e.Name == name:
					exact = append(exact, parent.Below(e))
				case glob && pathname.MatchName(name, e.Name):
					matching = append(matching, parent.Below(e))
				}
			}
		}
		places = exact
		if len(exact) == 0 {
			places = matching
		}
		if i := slices.IndexFunc(exact, func(p Place) bool { return p.TrashedAt == 0 }); i >= 0 {
			trail = append(trail, exact[i].Entry)
		}
	}
	v.warnOwner(t, trail)
	if len(places) == 0 {
		return nil, forbidden
	}
	slices.SortFunc(places, func(x, y Place) int {
		return cmp.Or(cmp.Compare(x.Path, y.Path), cmp.Compare(y.TrashedAt, x.TrashedAt), bytes.Compare(y.Entry.Version[:], x.Entry.Version[:]))
	})
	return places, nil
}

// EachHistory calls visit with the History of each source, which may be empty. A source that leads through a damaged or forbidden
// directory is a failure in the tally, and the other sources are still tried.
func (v View) EachHistory(ctx context.Context, t *report.Tally, sources []string, how Globbing,
	visit func(source string, places []Place) error) error {
	for _, source := range sources {
		clean, err := pathname.Clean(source)
		if err != nil {
			return err
		}
		places, err := v.history(ctx, t, clean, !how.Never)
		if err == nil && how.NotIfFormerName && len(places) > 0 && places[0].Path != clean {
			places, err = v.unlessNamed(ctx, clean, places, how)
		}
		if report.IsPathError(err) {
			t.Fail(source, err)
			continue
		} else if err == nil {
			err = visit(source, places)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// unlessNamed returns the places that a glob has matched, unless there is a sign that the pattern is a literal name. That is so if
// gc is destroying an entry of that name, or if an earlier undelete has brought one back to another path.
func (v View) unlessNamed(ctx context.Context, clean string, matches []Place, how Globbing) ([]Place, error) {
	known, err := v.knownNames(ctx, pathname.Names(clean))
	if err != nil || known == pathname.Depth(clean) {
		return nil, err
	}
	moved, err := v.wasMoved(ctx, matches[0].Dir, path.Base(clean), how)
	if err != nil || moved {
		return nil, err
	}
	return matches, nil
}

// Hides reports whether an entry in the trash is hidden from the user. It is hidden if the user owns neither it nor its directory,
// and could not have removed it. Its directory may have been private at the time of the removal, and opened to others only later.
func (v View) Hides(p Place) bool {
	return p.Entry.Trashed != 0 && !v.user.Owns(p.Entry) && !v.user.Owns(p.Parent) && v.user.MayReplace(p.Parent, p.Entry) != nil
}
