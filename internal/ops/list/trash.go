package list

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// Trashed describes a file or a directory in the trash.
type Trashed struct {
	Info
	// ID distinguishes it from others in the trash that had the same path. UndeleteOptions.ID takes it.
	ID string
	// Removed is when it, or the directory that it is in, was removed or replaced. From Expires on, Archive.Collect destroys it.
	Removed, Expires time.Time
}

// Trash calls visit for all that is in the trash at or below the sources. It goes into a directory that is itself in the
// trash only if opts.Recursive is set.
func Trash(ctx context.Context, a Archive, sources []string, opts Options, visit func(Trashed) error) error {
	t := report.NewTally(opts.Watch)
	found := tree.NewPlaces()
	defer found.Close()
	subdirs, err := a.Catalog().SubdirsWith(ctx, func(t catalog.Totals) bool { return t.Leftovers > 0 })
	if err != nil {
		return report.ExplainStop(ctx, err)
	}
	var walk func(p tree.Place) error
	walk = func(p tree.Place) error {
		if p.TrashedAt != 0 {
			if err := found.Add(fmt.Appendf(nil, "%s\x00%016x", p.Path, p.TrashedAt), p); err != nil || !opts.Recursive {
				return err
			}
		}
		if !p.Entry.IsDir() || a.User().May(p.Entry, access.ToList) != nil {
			return nil // the trash shows what the user can reach
		}
		entries := subdirs
		if p.TrashedAt != 0 {
			entries = a.Catalog().Entries
		}
		for _, rows := range []tree.RowSource{a.Catalog().Trash, entries} {
			for e, err := range rows(ctx, p.Entry.Dir) {
				if errors.Is(err, fault.Lost) {
					t.Fail(p.Path, err)
					continue
				} else if err == nil && !e.Purging && !a.Tree().Hides(p.Below(e)) {
					err = walk(p.Below(e))
				}
				if err != nil {
					return err
				}
			}
		}
		return nil
	}
	err = a.Tree().EachHistory(ctx, t, sources, tree.Globbing{Never: opts.NoGlob}, func(source string, places []tree.Place) error {
		if len(places) == 0 {
			t.FailSource(source, fault.Errorf(fs.ErrNotExist, "it is neither in the archive nor in the trash"))
		}
		for _, p := range places {
			t.NoteSuccess()
			if err := walk(p); err != nil {
				return err
			}
		}
		return nil
	})
	for p, readErr := range found.All() {
		if err = cmp.Or(err, readErr); err != nil {
			break
		}
		removed := time.Unix(0, p.TrashedAt)
		err = visit(Trashed{InfoFor(a.User(), p.Node()), p.ID(), removed, removed.Add(a.Config().TrashTime.Duration)})
	}
	_, err = t.Result(ctx, err)
	return err
}
