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

// MoveOptions changes where Archive.Move puts its sources.
type MoveOptions struct {
	report.Watch
	// AsName makes dest the one source's new path, rather than the directory that it goes into.
	AsName bool
	// NoGlob takes each source literally. Without it, a source that does not exist is tried as a glob.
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
	if len(sources) == 1 { // this may repeat a command that crashed, and whose move has been finished since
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

// wasLastMove reports whether the catalog's most recent move was the one asked for: its entry is now at the path to, and came from
// the path from, which no longer exists. An empty from stands for the trash.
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

// moveOne moves the entry that find returns, and tries again if another process gets in the way. from is the source's name in
// messages. A failure that concerns only this move is recorded in the tally and not returned.
func moveOne(ctx context.Context, a Archive, t *report.Tally, from, to string, replace bool, find func() (tree.Place, error)) error {
	const tries = 100
	err := fault.Errorf(fault.Unavailable, "other processes kept changing it, or its destination")
	for range tries {
		moved, tryErr := tryMove(ctx, a, t, to, replace, find)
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

// tryMove makes one attempt at a move, and returns the moved entry. It returns nil and no error if the caller should try again,
// because another process has changed something or because it has only made the destination's directory.
func tryMove(ctx context.Context, a Archive, t *report.Tally, to string, replace bool, find func() (tree.Place, error)) (*catalog.Entry, error) {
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
		return nil, report.Refuse(fmt.Errorf("%s is a %s, which a %s cannot replace",
			to, posix.TypeName(last.Entry.Mode), posix.TypeName(src.Entry.Mode)))
	case err == nil && !replace:
		return nil, report.Refuse(fmt.Errorf("%s exists: --overwrite swaps the two, and --as gives this one another name", to))
	case err != nil && !last.Entry.IsDir():
		return nil, report.Refuse(fmt.Errorf("%s is a %s, not a directory", last.Path, posix.TypeName(last.Entry.Mode)))
	}
	// If the destination's directory does not exist yet, permission is checked on the deepest directory above it that does.
	into, displaced := trail[min(len(trail), pathname.Depth(to))-1].Entry, (*catalog.Entry)(nil)
	if err == nil {
		displaced = trail[len(trail)-1].Entry
	}
	sourceErr := mayMove(a.User(), src, into)
	destErr := a.User().MayReplace(into, displaced)
	if err := cmp.Or(sourceErr, destErr); err != nil {
		return nil, err
	}
	if err := checkRoom(ctx, a, src, to, trail); err != nil {
		return nil, err
	}
	for _, p := range trail {
		tree.WarnIfEnding(t, p.Path, p.Entry)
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
	// Finding the entry at the destination does not prove that it has moved, since that may have been another name of the same file
	// all along. So check that the source is gone too.
	left, err := a.Catalog().Lookup(ctx, src.Dir, src.Entry.Name)
	if src.Entry.Trashed == 0 && (err != nil || left[0].Entry != nil && left[0].Entry.Is(src.Entry)) {
		return nil, err
	}
	return found[0].Entry, nil
}

// checkRoom refuses a move that would exceed the limit of depth, or the quota or lifetime of a directory that it enters.
func checkRoom(ctx context.Context, a Archive, src tree.Place, to string, trail []tree.Place) error {
	limited := slices.DeleteFunc(slices.Clone(trail), func(p tree.Place) bool {
		return p.Entry.Terms == (catalog.Terms{}) || src.TrashedAt == 0 && strings.HasPrefix(src.Path, p.Path+"/")
	})
	adds := catalog.Totals{Files: 1, Bytes: src.Entry.Size}
	if src.Entry.IsDir() && (len(limited) > 0 || pathname.Depth(to) > pathname.Depth(src.Path)) {
		var err error
		adds, err = a.Catalog().Totals(ctx, src.Entry.Dir)
		if err == nil && pathname.Depth(to)+adds.Depth > catalog.MaxDepth { // the index has only a bound on the depth
			adds, err = a.Catalog().CountTotals(ctx, src.Entry.Dir)
		}
		if err != nil {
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

// mayMove returns an error unless the user may take an entry from its place, in the tree or the trash, to the directory to.
func mayMove(u access.User, p tree.Place, to *catalog.Entry) error {
	if p.Entry.IsDir() && p.Dir != to.Dir && !u.Owns(p.Entry) && u.May(p.Entry, posix.Write) != nil {
		return report.ErrForbidden
	} else if p.TrashedAt != 0 && (u.Owns(p.Entry) || u.Owns(p.Parent)) {
		return nil
	}
	return u.MayReplace(p.Parent, p.Entry)
}
