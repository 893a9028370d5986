package vfs

import (
	"context"
	"errors"
	"io/fs"
	"maps"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/catalog/encoding"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
	"nlda/internal/ops/list"
)

// Trail describes the archive's root, and then each file on the way to a path. It ends early if a name does not exist, or if a file on
// the way is not a directory.
type Trail []list.Info

// Last returns the last file.
func (t Trail) Last() list.Info { return t[len(t)-1] }

// Reaches reports whether the trail goes all the way to a clean path.
func (t Trail) Reaches(path string) bool { return len(t) > 0 && t.Last().Path == path }

// Opened is an open file, or one page of a directory.
type Opened struct {
	Trail Trail
	// Ticket is set if the trail leads to a regular file.
	Ticket Ticket
	// Entries are in no useful order. Next says where the next page starts, and is empty after the last.
	Entries []list.Info
	Next    []byte
	// Damaged says that entries are missing from this page. An event has said why.
	Damaged bool
}

// placesTo is tree.View.Trail, but a missing name is no error, and the root always has its attributes.
func placesTo(ctx context.Context, a Archive, path string) (places []tree.Place, whole bool, err error) {
	clean, err := pathname.Clean(path)
	if err != nil {
		return nil, false, err
	}
	places, err = a.Tree().Trail(ctx, clean)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, false, err
	}
	whole, err = err == nil, nil
	if a.User().IsUnrestricted() {
		root := &places[0]
		// Only this user may enter a root whose mode is lost. A shared mount would otherwise let in those whom it has shut out.
		if root.Entry, err = a.Catalog().Top(ctx); encoding.IsUnreadable(err) {
			root.Entry.Mode, root.Entry.UID, err = posix.TypeDir|0o700, a.User().Caller().UID, nil
		}
	}
	return places, whole, err
}

// describe gives the extended attributes that the file would have after a get.
func describe(u access.User, n tree.Node) list.Info {
	info := list.InfoFor(u, n)
	info.Xattrs = maps.Clone(info.Xattrs)
	maps.DeleteFunc(info.Xattrs, func(name string, _ []byte) bool { return posix.IsLayout(name) })
	posix.FitACL(info.Xattrs, info.Perm) // a chmod in the archive changes only the mode
	return info
}

func describeAll(u access.User, places []tree.Place) Trail {
	trail := make(Trail, len(places))
	for i, p := range places {
		trail[i] = describe(u, p.Node())
	}
	return trail
}

func trailTo(ctx context.Context, a Archive, path string) (Trail, error) {
	places, _, err := placesTo(ctx, a, path)
	if err != nil {
		return nil, err
	}
	return describeAll(a.User(), places), nil
}

func openPath(ctx context.Context, a Archive, path string, page []byte, watch report.Watch) (o Opened, err error) {
	places, whole, err := placesTo(ctx, a, path)
	if err != nil {
		return Opened{}, err
	}
	o.Trail = describeAll(a.User(), places)
	switch last := places[len(places)-1]; {
	case whole && last.Entry.IsDir():
		err = o.list(ctx, a, last, page, watch)
	case whole && last.Entry.Type() == posix.TypeFile:
		if err = a.User().MayRead(last.Entry); err == nil {
			o.Ticket = issue(a, last.Item)
		}
	}
	if err != nil {
		return Opened{}, err
	}
	return o, nil
}

func (o *Opened) list(ctx context.Context, a Archive, dir tree.Place, from []byte, watch report.Watch) (err error) {
	var page catalog.Page
	if err = a.User().May(dir.Entry, access.ToList); err == nil {
		page, err = a.Catalog().EntryPage(ctx, dir.Entry.Dir, from)
	}
	if err != nil {
		return err
	} else if page.Damage != nil && !errors.Is(page.Damage, fault.Lost) { // nothing is lost if this host only lacks a key
		return page.Damage
	}
	o.Entries, o.Next, o.Damaged = make([]list.Info, len(page.Entries)), page.Next, page.Damage != nil
	for i, e := range page.Entries {
		o.Entries[i] = describe(a.User(), dir.Below(e).Node())
	}
	if o.Damaged {
		report.NewTally(watch).Fail(dir.Path, page.Damage)
	}
	return nil
}
