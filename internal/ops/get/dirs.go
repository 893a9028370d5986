package get

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

// plan makes a directory, or notes a file for later.
func (g *getter) plan(ctx context.Context, f tree.Planned, top bool) error {
	if f.Local == "" && f.Entry.IsDir() {
		if f.Path == "/" { // the archive's root has no attributes of its own
			return nil
		}
		g.tally.Add(report.Summary{Dirs: 1})
		return g.dirs.AddDeepestFirst(f)
	}
	f.Local = cmp.Or(f.Local, g.root.Name)
	if top && g.Parents {
		if err := g.planParents(ctx, f); err != nil {
			return err
		}
	}
	if f.Entry.IsDir() {
		return g.planDir(f, false)
	}
	if err := g.reserveName(f); err != nil {
		return err
	}
	f.Flags = g.dirFlags[strings.Count(f.Local, "/")]
	if g.root.Name != "" {
		f.Flags |= isDest
	}
	return g.files.Add(f)
}

// planParents makes the directories on the way to a source that keeps its whole path.
func (g *getter) planParents(ctx context.Context, f tree.Planned) error {
	for end, c := range []byte(f.Local) {
		if c != '/' || strings.HasPrefix(g.lastDir+"/", f.Local[:end+1]) {
			continue
		}
		parent, err := g.archive.Tree().Resolve(ctx, "/"+f.Local[:end])
		if err == nil {
			err = g.planDir(tree.Planned{Node: parent, Local: f.Local[:end]}, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// planDir makes a directory, or makes sure that the existing one is a real directory and is writable. A directory that is only on
// the way to a source gets the archived attributes only if it is new.
func (g *getter) planDir(f tree.Planned, onTheWay bool) error {
	if err := g.reserveName(f); err != nil {
		return err
	}
	depth := strings.Count(f.Local, "/")
	f.Flags = g.dirFlags[depth]
	flags, err := g.makeDir(f, onTheWay)
	if posix.IsFull(err) {
		return fmt.Errorf("%s: %w", g.root.PathOf(f.Local), err)
	} else if err != nil {
		g.tally.Fail(g.root.PathOf(f.Local), err)
		return fs.SkipDir
	}
	g.dirFlags, g.lastDir = append(g.dirFlags[:depth+1], flags), f.Local
	if onTheWay && !g.steps.madeDir(f.Local, flags&inNewDir != 0) {
		f.Entry = nil // the directory only needs to be synced
	} else {
		g.tally.Add(report.Summary{Dirs: 1})
	}
	return g.dirs.AddDeepestFirst(f)
}

// makeDir makes a directory if it is missing, and returns the flags for the files that will be in it.
func (g *getter) makeDir(f tree.Planned, onTheWay bool) (tree.Flags, error) {
	if g.DryRun && f.Flags&inNewDir != 0 {
		return inNewDir, nil
	}
	parentPath, name := pathname.Split(f.Local)
	parent, err := g.root.Cursor.Dir(parentPath)
	if err != nil {
		return 0, err
	}
	st, err := parent.Lstat(name)
	var flags tree.Flags
	switch {
	case errors.Is(err, fs.ErrNotExist):
		flags = inNewDir
	case err != nil:
		return 0, err
	case st.Type() != posix.TypeDir:
		if err := g.mayReplace(st, fmt.Errorf("%w: it is a %s, not a directory", localfs.ErrDiffers, posix.TypeName(st.Mode))); err != nil {
			return 0, err
		}
		flags = inNewDir
		if !g.DryRun {
			if err := parent.Remove(name); err != nil {
				return 0, err
			}
		}
	case !onTheWay && !g.DryRun:
		makeWritable(parent.Child(name), st)
	}
	if g.DryRun {
		return flags, nil
	}
	if flags&inNewDir != 0 {
		if onTheWay {
			if err := g.intendDir(f.Local); err != nil {
				return 0, err
			}
		}
		// The directory is private until finishDirs gives it its own mode.
		if err := parent.Mkdir(name, 0o700); errors.Is(err, fs.ErrExist) {
			flags = 0
		} else if err != nil {
			return 0, err
		}
	}
	dir, err := g.root.Cursor.Dir(f.Local)
	if err != nil {
		return 0, err
	}
	return g.enter(dir, f.Local, flags)
}

// enter completes the flags for the files in a directory, and removes the temporary files that a killed run left there.
func (g *getter) enter(dir posix.Dir, local string, flags tree.Flags) (tree.Flags, error) {
	st, err := dir.Stat()
	if err != nil {
		return 0, err
	}
	if st.Inode.Device == g.rootStat.Inode.Device {
		flags |= onRootFS
	}
	if dir.PassesOnACL() {
		flags |= underACL
	}
	if flags&inNewDir == 0 {
		g.journal.removeTemporaries(dir, local)
	}
	return flags, nil
}

// makeWritable makes a read-only directory of this user's writable, until finishDirs sets its mode. It ignores an error, since the
// writes in the directory will then fail and be reported.
func makeWritable(n posix.Node, st posix.Stat) {
	if st.Mine() && st.Mode&0o700 != 0o700 {
		_ = n.Chmod(st.Mode&^posix.TypeMask | 0o700)
	}
}

// mayReplace returns nil if a local file that differs from the archived one may be replaced, and otherwise the reason why not.
func (g *getter) mayReplace(st posix.Stat, difference error) error {
	switch {
	case st.Special() || st.Type() == posix.TypeDir:
		return fmt.Errorf("it is a %s, which is never replaced", posix.TypeName(st.Mode))
	case !g.Overwrite:
		return fmt.Errorf("it exists and %w; --overwrite replaces it", difference)
	}
	return nil
}

// finishDirs gives the directories their attributes, and makes the names in them durable. It comes last, because writing in a
// directory changes its mtime, and its mode may forbid writing.
func (g *getter) finishDirs(ctx context.Context) error {
	for f, err := range g.dirs.All() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if err := g.finishDir(f); err != nil {
			g.tally.Fail(g.root.PathOf(f.Local), err)
		}
	}
	sync := g.root.SyncIfAble
	if g.batchSync {
		sync = g.root.SyncFS
	}
	if err := sync(); err != nil {
		return fmt.Errorf("%s: %w", g.root.Path, err)
	}
	return nil
}

func (g *getter) finishDir(f tree.Planned) error {
	dir, err := g.root.Cursor.Dir(f.Local)
	if err != nil {
		return err
	}
	st, err := dir.Stat()
	if err != nil {
		return err
	}
	if f.Entry != nil {
		if err = g.restore(dir.Node(), g.attrs(f), f.Local); errors.Is(err, fs.ErrPermission) && !st.Mine() {
			g.tally.Warn(g.root.PathOf(f.Local), errors.New("the directory is another user's, so it keeps its own attributes"))
			err = nil
		}
	}
	if !g.batchSync || st.Inode.Device != g.rootStat.Inode.Device {
		if syncErr := dir.SyncIfAble(); syncErr != nil {
			return syncErr
		}
	}
	return err
}
