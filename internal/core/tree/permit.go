package tree

import (
	"context"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
)

// MayEmpty returns an error unless the user could remove all that is below a directory, name by name.
func (v View) MayEmpty(ctx context.Context, top Node) error {
	if v.user.IsUnrestricted() || !top.Entry.IsDir() {
		return nil
	}
	check := func(p Place) error {
		dir := p.Entry
		mayAll := v.user.May(dir, access.ToList|access.ToChange) == nil
		if v.user.Owns(dir) || mayAll && dir.Mode&access.Sticky == 0 { // an owner could change the mode
			return nil
		}
		for e, err := range v.catalog.Entries(ctx, dir.Dir) {
			if err != nil {
				return err
			} else if !mayAll || !v.user.Owns(e) {
				return fmt.Errorf("%s cannot be emptied: %w", p.Path, report.ErrForbidden)
			}
		}
		return nil
	}
	start := Place{Item: catalog.Item{Entry: top.Entry}, Path: top.Path}
	if err := check(start); err != nil {
		return err
	}
	return WalkPlaces(ctx, v.catalog.Subdirs, start, check)
}

// FailIfUnlistable reports whether the user may not list a directory. If so, it also records that as a failure in the tally.
func (v View) FailIfUnlistable(t *report.Tally, path string, dir *catalog.Entry) bool {
	err := v.user.May(dir, access.ToList)
	if err != nil {
		t.Fail(path, err)
	}
	return err != nil
}

// Top returns the root directory's entry. If the root's attributes are damaged, that is an error only for a restricted user, whose
// permissions depend on them.
func (v View) Top(ctx context.Context) (*catalog.Entry, error) {
	e, err := v.catalog.Top(ctx)
	if v.user.IsUnrestricted() && report.IsDamage(err) {
		err = nil
	}
	return e, err
}

// WithoutLimits returns a view that checks no permissions. It is for look-ups that come after the user's permission has been
// checked.
func (v View) WithoutLimits() View { return View{v.catalog, v.user.WithoutLimits()} }

// AsAdmin returns WithoutLimits for an admin, and the same view for anyone else. An admin looks after the quotas and sizes of
// directories that only their owners can list.
func (v View) AsAdmin() View {
	if v.user.IsAdmin() {
		return v.WithoutLimits()
	}
	return v
}

// MayList reports whether the user may list a directory.
func (v View) MayList(dir *catalog.Entry) bool { return v.user.May(dir, access.ToList) == nil }
