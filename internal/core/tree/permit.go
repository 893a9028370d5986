package tree

import (
	"context"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
)

// MayEmpty says whether the user could remove all that is below a directory, name by name.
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

// FailIfUnlistable reports whether the user may not list a directory, and tells the tally if so.
func (v View) FailIfUnlistable(t *report.Tally, path string, dir *catalog.Entry) bool {
	err := v.user.May(dir, access.ToList)
	if err != nil {
		t.Fail(path, err)
	}
	return err != nil
}

// Top returns the root directory. Damage to its attributes stops only those whom they bind.
func (v View) Top(ctx context.Context) (*catalog.Entry, error) {
	e, err := v.catalog.Top(ctx)
	if v.user.IsUnrestricted() && report.IsDamage(err) {
		err = nil
	}
	return e, err
}

// WithoutLimits returns the view without its user's permissions, for look-ups that the user has been found to be allowed.
func (v View) WithoutLimits() View { return View{v.catalog, v.user.WithoutLimits()} }

// AsAdmin is WithoutLimits if the user is an admin, who looks after the quotas and sizes of directories that only their owners can list.
func (v View) AsAdmin() View {
	if v.user.IsAdmin() {
		return v.WithoutLimits()
	}
	return v
}

// MayList reports whether the user may list a directory.
func (v View) MayList(dir *catalog.Entry) bool { return v.user.May(dir, access.ToList) == nil }
