package edit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/pathname"
	"nlda/internal/core/quota"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
	"nlda/internal/ops/put"
)

// MoveOptions changes where Move puts its sources.
type MoveOptions struct {
	report.Watch
	// AsName makes dest the one source's new path, rather than the directory that it goes into.
	AsName bool
	// NoGlob takes each source for a name, even if there is none such.
	NoGlob bool
}

// Move moves files and directories into the directory dest, which it makes if need be. It copies no data. A file that is
// in the way goes to the trash; a directory is never replaced.
func Move(ctx context.Context, a Archive, sources []string, dest string, opts MoveOptions) (report.Summary, error) {
	return changing(ctx, a, false, func() (report.Summary, error) { return moveAll(ctx, a, sources, dest, opts) })
}

func moveAll(ctx context.Context, a Archive, sources []string, dest string, opts MoveOptions) (report.Summary, error) {
	dest, err := pathname.Clean(dest)
	if err != nil {
		return report.Summary{}, err
	}
	t := report.NewTally(opts.Watch)
	if len(sources) == 1 { // the same command, after a crash that the opening of the archive has made good
		from, err := pathname.Clean(sources[0])
		to := pathname.Join(dest, path.Base(from))
		if opts.AsName {
			to = dest
		}
		if err != nil {
			return report.Summary{}, err
		} else if done, err := wasLastMove(ctx, a, from, to); done || err != nil {
			return report.Summary{Skipped: 1}, err
		}
	}
	how := tree.Globbing{Never: opts.NoGlob, NotIfFormerName: true, Dest: dest, AsName: opts.AsName}
	all, err := a.Tree().MatchSources(ctx, t, sources, selection.Selection{AsName: opts.AsName}, how)
	if err != nil {
		return t.Result(ctx, err)
	}
	defer all.Close()
	for src, err := range all.All() {
		if err == nil && src.Within == "" {
			err = moveOne(ctx, a, t, src.Path, path.Clean(pathname.Join(dest, src.Target)), true, func() (tree.Place, error) {
				trail, err := a.Tree().Trail(ctx, src.Path)
				if err != nil {
					return tree.Place{}, err
				}
				return trail[len(trail)-1], nil
			})
		}
		if err != nil {
			return t.Result(ctx, err)
		}
	}
	return t.Result(ctx, nil)
}

// wasLastMove reports whether the last move was to one path from another, which is gone, or from the trash.
func wasLastMove(ctx context.Context, a Archive, from, to string) (bool, error) {
	turn, err := a.Catalog().FinishMove(ctx)
	if err != nil {
		return false, err
	}
	source, dest := turn.Last()
	if to, err = pathname.Clean(to); err != nil || source.Entry == nil {
		return false, err
	}
	there, toErr := a.Tree().Trail(ctx, to)
	if last := there[len(there)-1]; toErr != nil || last.Dir != dest.Dir || last.Entry.Name != dest.Entry.Name || !last.Entry.Is(dest.Entry) {
		return false, ctx.Err()
	} else if from == "" {
		return source.Entry.Trashed != 0, nil
	}
	was, fromErr := a.Tree().Trail(ctx, from)
	return errors.Is(fromErr, fs.ErrNotExist) && len(was) == pathname.Depth(from) && was[len(was)-1].Entry.Dir == source.Dir &&
		source.Entry.Name == path.Base(from), ctx.Err()
}

// moveOne moves what find returns, which is known to the user as from. A failure of this move alone goes to the tally.
func moveOne(ctx context.Context, a Archive, t *report.Tally, from, to string, replace bool, find func() (tree.Place, error)) error {
	const tries = 100
	err := fault.Errorf(fault.Unavailable, "other processes kept changing it, or its destination")
	for range tries {
		moved, tryErr := tryMove(ctx, a, to, replace, find)
		if moved != nil {
			t.Done(to, moved)
			return nil
		} else if tryErr != nil {
			err = tryErr
			break
		}
	}
	if report.IsRefusal(err) || report.IsPathError(err) {
		t.FailSource(from, err)
		return nil
	}
	return fmt.Errorf("%s: %w", from, err)
}

// tryMove returns neither an entry nor an error if something has changed under it.
func tryMove(ctx context.Context, a Archive, to string, replace bool, find func() (tree.Place, error)) (*catalog.Entry, error) {
	turn, err := a.Catalog().FinishMove(ctx) // first, so that what is found next still holds when the move begins
	if err != nil {
		return nil, err
	}
	src, err := find()
	switch {
	case err != nil:
		return nil, err
	case src.Path == "/" || to == "/":
		return nil, report.Refuse(errors.New("the root can be neither moved nor replaced"))
	case src.TrashedAt == 0 && src.Path == to:
		return src.Entry, nil
	case src.TrashedAt == 0 && strings.HasPrefix(to, src.Path+"/"):
		return nil, report.Refuse(errors.New("it cannot be moved into itself"))
	}
	trail, err := a.Tree().Trail(ctx, to)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	switch last := trail[len(trail)-1]; {
	case err == nil && (last.Entry.IsDir() || src.Entry.IsDir()):
		return nil, report.Refuse(fmt.Errorf("%s is a %s, which a %s cannot replace", to, posix.TypeName(last.Entry.Mode), posix.TypeName(src.Entry.Mode)))
	case err == nil && !replace:
		return nil, report.Refuse(fmt.Errorf("%s exists: --overwrite swaps the two, and --as gives this one another name", to))
	case err != nil && !last.Entry.IsDir():
		return nil, report.Refuse(fmt.Errorf("%s is a %s, not a directory", last.Path, posix.TypeName(last.Entry.Mode)))
	}
	// Where directories are still to be made, the last that is there stands for them.
	into, displaced := trail[min(len(trail), pathname.Depth(to))-1].Entry, (*catalog.Entry)(nil)
	if err == nil {
		displaced = trail[len(trail)-1].Entry
	}
	if err := cmp.Or(mayMove(a.User(), src, into), a.User().MayReplace(into, displaced)); err != nil {
		return nil, err
	}
	if err := checkRoom(ctx, a, src, to, trail); err != nil {
		return nil, err
	}
	if len(trail) < pathname.Depth(to) {
		return nil, put.Mkdir(ctx, a, path.Dir(to))
	}
	parent, name := trail[pathname.Depth(to)-1].Entry.Dir, path.Base(to)
	if started, err := turn.Move(ctx, src.Item, parent, name, displaced != nil); !started || err != nil {
		return nil, err
	}
	found, err := a.Catalog().Lookup(ctx, parent, name)
	if err != nil || found[0].Entry == nil || !found[0].Entry.Is(src.Entry) {
		return nil, err
	}
	// The destination may have been another name of the same file all along.
	if left, err := a.Catalog().Lookup(ctx, src.Dir, src.Entry.Name); src.Entry.Trashed == 0 && (err != nil || left[0].Entry != nil && left[0].Entry.Is(src.Entry)) {
		return nil, err
	}
	return found[0].Entry, nil
}

// checkRoom refuses a move that would break the limit of depth, or the terms of a directory that it enters.
func checkRoom(ctx context.Context, a Archive, src tree.Place, to string, trail []tree.Place) error {
	limited := slices.DeleteFunc(slices.Clone(trail), func(p tree.Place) bool {
		return p.Entry.Terms == (catalog.Terms{}) || src.TrashedAt == 0 && strings.HasPrefix(src.Path, p.Path+"/")
	})
	adds := catalog.Totals{Files: 1, Bytes: src.Entry.Size}
	if src.Entry.IsDir() && (len(limited) > 0 || pathname.Depth(to) > pathname.Depth(src.Path)) {
		var err error
		if adds, err = a.Catalog().Totals(ctx, src.Entry.Dir); err != nil {
			return err
		}
	}
	if pathname.Depth(to)+adds.Depth > catalog.MaxDepth {
		return report.Refuse(pathname.ErrTooDeep)
	}
	if last := trail[len(trail)-1]; last.Path == to {
		adds.Files, adds.Bytes = 0, adds.Bytes-last.Entry.Size
	}
	var in *quota.Allowance
	for _, p := range limited {
		in = in.Within(p.Path, p.Entry)
	}
	return in.Charge(ctx, a.Catalog(), adds.Files, adds.Bytes)
}

// mayMove says whether the user may take something from where it is, in the tree or the trash, to a directory.
func mayMove(u access.User, p tree.Place, to *catalog.Entry) error {
	if p.Entry.IsDir() && p.Dir != to.Dir && !u.Owns(p.Entry) && u.May(p.Entry, posix.Write) != nil {
		return report.ErrForbidden
	} else if p.TrashedAt != 0 && (u.Owns(p.Entry) || u.Owns(p.Parent)) {
		return nil
	}
	return u.MayReplace(p.Parent, p.Entry)
}
