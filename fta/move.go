package fta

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
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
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
func (a *Archive) Move(ctx context.Context, sources []string, dest string, opts MoveOptions) (report.Summary, error) {
	return summarized(ctx, a, false, func() (report.Summary, error) { return a.moveAll(ctx, sources, dest, opts) })
}

func (a *Archive) moveAll(ctx context.Context, sources []string, dest string, opts MoveOptions) (report.Summary, error) {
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
		} else if done, err := a.wasLastMove(ctx, from, to); done || err != nil {
			return report.Summary{Skipped: 1}, err
		}
	}
	how := globbing{never: opts.NoGlob, wary: true, dest: dest, asName: opts.AsName}
	all, err := a.matchSources(ctx, t, sources, selection.Selection{AsName: opts.AsName}, how)
	if err != nil {
		return t.Result(ctx, err)
	}
	defer all.Close()
	for src, err := range all.All() {
		if err == nil && src.Within == "" {
			err = a.move(ctx, t, src.Path, path.Clean(pathname.Join(dest, src.Target)), true, func() (place, error) {
				trail, err := a.trailTo(ctx, src.Path)
				if err != nil {
					return place{}, err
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

// trailTo returns the root and each entry on the way to a clean path. If there is no such path, it goes as far as it can.
func (a *Archive) trailTo(ctx context.Context, clean string) ([]place, error) {
	r := a.resolver()
	_, err := r.resolve(ctx, clean)
	trail := []place{{Item: catalog.Item{Entry: cmp.Or(r.root, catalog.Root())}, path: "/"}}
	for _, e := range r.trail {
		trail = append(trail, trail[len(trail)-1].below(e))
	}
	return trail, err
}

// wasLastMove reports whether the last move was to one path from another, which is gone, or from the trash.
func (a *Archive) wasLastMove(ctx context.Context, from, to string) (bool, error) {
	turn, err := a.catalog.FinishMove(ctx)
	if err != nil {
		return false, err
	}
	source, dest := turn.Last()
	if to, err = pathname.Clean(to); err != nil || source.Entry == nil {
		return false, err
	}
	there, toErr := a.trailTo(ctx, to)
	if last := there[len(there)-1]; toErr != nil || last.Dir != dest.Dir || last.Entry.Name != dest.Entry.Name || !last.Entry.Is(dest.Entry) {
		return false, ctx.Err()
	} else if from == "" {
		return source.Entry.Trashed != 0, nil
	}
	was, fromErr := a.trailTo(ctx, from)
	return errors.Is(fromErr, fs.ErrNotExist) && len(was) == pathname.Depth(from) && was[len(was)-1].Entry.Dir == source.Dir &&
		source.Entry.Name == path.Base(from), ctx.Err()
}

// move moves what find returns, which is known to the user as from. A failure of this move alone goes to the tally.
func (a *Archive) move(ctx context.Context, t *report.Tally, from, to string, replace bool, find func() (place, error)) error {
	const tries = 100
	err := fault.Errorf(fault.Unavailable, "other processes kept changing it, or its destination")
	for range tries {
		moved, tryErr := a.tryMove(ctx, to, replace, find)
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
func (a *Archive) tryMove(ctx context.Context, to string, replace bool, find func() (place, error)) (*catalog.Entry, error) {
	turn, err := a.catalog.FinishMove(ctx) // first, so that what is found next still holds when the move begins
	if err != nil {
		return nil, err
	}
	src, err := find()
	switch {
	case err != nil:
		return nil, err
	case src.path == "/" || to == "/":
		return nil, report.Refuse(errors.New("the root can be neither moved nor replaced"))
	case src.trashed == 0 && src.path == to:
		return src.Entry, nil
	case src.trashed == 0 && strings.HasPrefix(to, src.path+"/"):
		return nil, report.Refuse(errors.New("it cannot be moved into itself"))
	}
	trail, err := a.trailTo(ctx, to)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	switch last := trail[len(trail)-1]; {
	case err == nil && (last.Entry.IsDir() || src.Entry.IsDir()):
		return nil, report.Refuse(fmt.Errorf("%s is a %s, which a %s cannot replace", to, posix.TypeName(last.Entry.Mode), posix.TypeName(src.Entry.Mode)))
	case err == nil && !replace:
		return nil, report.Refuse(fmt.Errorf("%s exists: --overwrite swaps the two, and --as gives this one another name", to))
	case err != nil && !last.Entry.IsDir():
		return nil, report.Refuse(fmt.Errorf("%s is a %s, not a directory", last.path, posix.TypeName(last.Entry.Mode)))
	}
	// Where directories are still to be made, the last that is there stands for them.
	into, displaced := trail[min(len(trail), pathname.Depth(to))-1].Entry, (*catalog.Entry)(nil)
	if err == nil {
		displaced = trail[len(trail)-1].Entry
	}
	if err := cmp.Or(mayMove(a.user, src, into), a.user.MayReplace(into, displaced)); err != nil {
		return nil, err
	}
	if err := a.checkRoom(ctx, src, to, trail); err != nil {
		return nil, err
	}
	if len(trail) < pathname.Depth(to) {
		return nil, a.Mkdir(ctx, path.Dir(to))
	}
	parent, name := trail[pathname.Depth(to)-1].Entry.Dir, path.Base(to)
	if started, err := turn.Move(ctx, src.Item, parent, name, displaced != nil); !started || err != nil {
		return nil, err
	}
	found, err := a.catalog.Lookup(ctx, parent, name)
	if err != nil || found[0].Entry == nil || !found[0].Entry.Is(src.Entry) {
		return nil, err
	}
	// The destination may have been another name of the same file all along.
	if left, err := a.catalog.Lookup(ctx, src.Dir, src.Entry.Name); src.Entry.Trashed == 0 && (err != nil || left[0].Entry != nil && left[0].Entry.Is(src.Entry)) {
		return nil, err
	}
	return found[0].Entry, nil
}

// checkRoom refuses a move that would break the limit of depth, or the terms of a directory that it enters.
func (a *Archive) checkRoom(ctx context.Context, src place, to string, trail []place) error {
	limited := slices.DeleteFunc(slices.Clone(trail), func(p place) bool {
		return p.Entry.Terms == (catalog.Terms{}) || src.trashed == 0 && strings.HasPrefix(src.path, p.path+"/")
	})
	adds := catalog.Totals{Files: 1, Bytes: src.Entry.Size}
	if src.Entry.IsDir() && (len(limited) > 0 || pathname.Depth(to) > pathname.Depth(src.path)) {
		var err error
		if adds, err = a.catalog.Totals(ctx, src.Entry.Dir); err != nil {
			return err
		}
	}
	if pathname.Depth(to)+adds.Depth > catalog.MaxDepth {
		return report.Refuse(pathname.ErrTooDeep)
	}
	if last := trail[len(trail)-1]; last.path == to {
		adds.Files, adds.Bytes = 0, adds.Bytes-last.Entry.Size
	}
	var in *allowance
	for _, p := range limited {
		in = in.within(p.path, p.Entry)
	}
	return in.charge(ctx, a.catalog, adds.Files, adds.Bytes)
}
