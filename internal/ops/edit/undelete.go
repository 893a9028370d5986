package edit

import (
	"cmp"
	"context"
	"io/fs"
	"path"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
)

// UndeleteOptions changes what Archive.Undelete brings back, and where.
type UndeleteOptions struct {
	report.Watch
	// ID is a Trashed.ID, and chooses among several entries that had one path. Without it, the one that was removed last comes back.
	ID string
	// As, if set, is the path to bring the source back to, in place of its old one. There must be only one source.
	As string
	// Overwrite lets a file take the place of one that is there now, which goes to the trash.
	Overwrite bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
	NoGlob bool
}

// Undelete brings files and directories back from the trash, and makes the directories above them if need be.
func Undelete(ctx context.Context, a Archive, sources []string, opts UndeleteOptions) (report.Summary, error) {
	return changing(ctx, a, false, func() (report.Summary, error) { return undeleteAll(ctx, a, sources, opts) })
}

func undeleteAll(ctx context.Context, a Archive, sources []string, opts UndeleteOptions) (report.Summary, error) {
	t := report.NewTally(opts.Watch)
	how := tree.Globbing{Never: opts.NoGlob, NotIfFormerName: true}
	if opts.As != "" {
		how.Dest, how.AsName = path.Clean("/"+opts.As), true
	}
	return t.Result(ctx, a.Tree().EachHistory(ctx, t, sources, how, func(source string, places []tree.Place) error {
		pick := func(places []tree.Place) []tree.Place {
			places = slices.DeleteFunc(places, func(p tree.Place) bool { return p.TrashedAt == 0 || opts.ID != "" && p.ID() != opts.ID })
			return slices.CompactFunc(places, func(x, y tree.Place) bool { return x.Path == y.Path })
		}
		places = pick(places)
		if len(places) == 0 {
			if done, err := wasLastMove(ctx, a, "", cmp.Or(opts.As, source)); done && opts.ID == "" || err != nil {
				t.Add(report.Summary{Skipped: 1})
				return err
			}
			t.FailSource(source, fault.Errorf(fs.ErrNotExist, "it is not in the trash: `fta ls --trash` shows what is"))
		} else if opts.As != "" && len(places)*len(sources) > 1 {
			return fault.Errorf(fault.Invalid, "only one file or directory can come back under another name")
		}
		for _, p := range places {
			to, err := pathname.Clean(cmp.Or(opts.As, p.Path))
			if err == nil {
				err = moveOne(ctx, a, t, p.Path, to, opts.Overwrite, func() (tree.Place, error) {
					now, err := a.Tree().History(ctx, p.Path, false)
					if i := slices.IndexFunc(now, func(q tree.Place) bool { return q.TrashedAt != 0 && q.ID() == p.ID() }); i >= 0 {
						return now[i], nil
					}
					return p, cmp.Or(err, fault.Errorf(fs.ErrNotExist, "it has left the trash meanwhile"))
				})
			}
			if err != nil {
				return err
			}
		}
		return nil
	}))
}
