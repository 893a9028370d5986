package browse

import (
	"context"
	"path"

	"nlda/fta"
	"nlda/internal/core/access"
	"nlda/internal/host/posix"
)

// Quota is a directory that has limits.
type Quota struct {
	Path  string
	Terms fta.Terms
	// Used is nil if the user may not list the directory. It is also nil if the directory has only a lifetime, since the archive would
	// have to walk that for a user.
	Used *fta.Usage
}

// Quotas returns, in pages and in order of path, the limits that concern a user: those of the sources and of the directories above
// them, and those of the directories below them that the user owns or may write to.
func (b *Browser) Quotas(ctx context.Context, sources []string, user access.Caller, visit func([]Quota) error) error {
	found := newSorter()
	defer found.close()
	for _, source := range sources {
		if err := b.EachSource(ctx, source, func(top fta.Info) error { return b.findLimits(ctx, top, user, found) }); err != nil {
			return err
		}
	}
	return found.eachPage(ctx, func(page []fta.Info) error {
		var countable []string
		for _, dir := range page {
			if (dir.Terms.Bytes != 0 || dir.Terms.Files != 0) && allows(dir, user, access.ToList) {
				countable = append(countable, dir.Path)
			}
		}
		sizes, err := b.sizes(ctx, countable)
		if err != nil {
			return err
		}
		quotas := make([]Quota, len(page))
		for i, dir := range page {
			quotas[i] = Quota{Path: dir.Path, Terms: dir.Terms}
			if size, counted := sizes[dir.Path]; counted {
				quotas[i].Used = &size
			}
		}
		return visit(quotas)
	})
}

// findLimits adds the directories whose limits concern a user at one source.
func (b *Browser) findLimits(ctx context.Context, top fta.Info, user access.Caller, found *sorter) error {
	addIfLimited := func(dir fta.Info) error {
		if dir.Terms == (fta.Terms{}) {
			return nil
		}
		return found.addByPath(dir)
	}
	var trail []string
	for dir := top.Path; dir != "/"; dir = path.Dir(dir) {
		trail = append(trail, dir)
	}
	if len(trail) > 0 {
		if err := b.list(ctx, trail, fta.ListOptions{Self: true}, addIfLimited); err != nil || top.Type != fta.TypeDir {
			return err
		}
	}
	return b.call(func(w fta.Watch) error {
		return b.archive.ListTerms(ctx, []string{top.Path}, w, func(dir fta.Info) error {
			if dir.UID != user.UID && !allows(dir, user, access.ToChange) {
				return nil
			}
			return found.addByPath(dir)
		})
	})
}

// allows reports whether a directory's owner, mode and ACL give a user some kinds of access. Root has all of them.
func allows(dir fta.Info, user access.Caller, want uint32) bool {
	attrs := posix.Attrs{Mode: dir.Perm, UID: dir.UID, GID: dir.GID, Xattrs: dir.Xattrs}
	return user.UID == 0 || attrs.Allows(posix.User{UID: user.UID, GID: user.GID, Groups: user.Groups}, want)
}
