package fta

import (
	"context"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// mayEmpty says whether the user could remove all that is below a directory, name by name.
func (a *Archive) mayEmpty(ctx context.Context, top node) error {
	if a.user.IsUnrestricted() || !top.entry.IsDir() {
		return nil
	}
	check := func(p place) error {
		dir := p.Entry
		mayAll := a.user.May(dir, access.ToList|access.ToChange) == nil
		if a.user.Owns(dir) || mayAll && dir.Mode&access.Sticky == 0 { // an owner could change the mode
			return nil
		}
		for e, err := range a.catalog.Entries(ctx, dir.Dir) {
			if err != nil {
				return err
			} else if !mayAll || !a.user.Owns(e) {
				return fmt.Errorf("%s cannot be emptied: %w", p.path, report.ErrForbidden)
			}
		}
		return nil
	}
	start := place{Item: catalog.Item{Entry: top.entry}, path: top.path}
	if err := check(start); err != nil {
		return err
	}
	return walkPlaces(ctx, a.catalog.Subdirs, start, check)
}

// keepOut reports whether the user may not list a directory, and tells the tally if so.
func (a *Archive) keepOut(t *report.Tally, path string, dir *catalog.Entry) bool {
	err := a.user.May(dir, access.ToList)
	if err != nil {
		t.Fail(path, err)
	}
	return err != nil
}

// top returns the root directory. Damage to its attributes stops only those whom they bind.
func (a *Archive) top(ctx context.Context) (*catalog.Entry, error) {
	e, err := a.catalog.Top(ctx)
	if a.user.IsUnrestricted() && report.IsDamage(err) {
		err = nil
	}
	return e, err
}

// info describes a file as far as the user may know it.
func infoFor(u access.User, n node) Info {
	info := n.info()
	if u.May(n.entry, posix.Read) != nil {
		info.SHA256, info.Xattrs = nil, nil
	}
	return info
}

// unbound returns the archive without its user's limits.
func (a *Archive) unbound() *Archive {
	free := *a
	free.user = a.user.WithoutLimits()
	return &free
}

// asAdmin is unbound for an admin, who looks after the quotas and sizes of directories that only their owners can list.
func (a *Archive) asAdmin() *Archive {
	if a.user.IsAdmin() {
		return a.unbound()
	}
	return a
}

// hidden reports whether something has gone to the trash that the user could not have put there, and does not own. Its
// directory may have been opened to others only since.
func hidden(u access.User, p place) bool {
	return p.Entry.Trashed != 0 && !u.Owns(p.Entry) && !u.Owns(p.in) && u.MayReplace(p.in, p.Entry) != nil
}

// mayMove says whether the user may take something from where it is, in the tree or the trash, to a directory.
func mayMove(u access.User, p place, to *catalog.Entry) error {
	if p.Entry.IsDir() && p.Dir != to.Dir && !u.Owns(p.Entry) && u.May(p.Entry, posix.Write) != nil {
		return report.ErrForbidden
	} else if p.trashed != 0 && (u.Owns(p.Entry) || u.Owns(p.in)) {
		return nil
	}
	return u.MayReplace(p.in, p.Entry)
}
