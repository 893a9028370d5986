package fta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/host/posix"
)

// plan makes a directory, or notes a file for later.
func (g *getter) plan(ctx context.Context, f planned, top bool) error {
	if f.local == "" && f.entry.IsDir() {
		if f.path == "/" { // which has no attributes of its own
			return nil
		}
		g.tally.Add(report.Summary{Dirs: 1})
		return g.dirs.addDeepestFirst(f)
	}
	f.local = cmp.Or(f.local, g.root.name)
	if top && g.Parents {
		if err := g.planParents(ctx, f); err != nil {
			return err
		}
	}
	if f.entry.IsDir() {
		return g.planDir(f, false)
	}
	if err := g.reserveName(f); err != nil {
		return err
	}
	if f.flags = g.dirFlags[strings.Count(f.local, "/")]; g.root.name != "" {
		f.flags |= isDest
	}
	return g.files.add(f)
}

// planParents makes the directories on the way to a source that keeps its whole path.
func (g *getter) planParents(ctx context.Context, f planned) error {
	for end, c := range []byte(f.local) {
		if c != '/' || strings.HasPrefix(g.lastDir+"/", f.local[:end+1]) {
			continue
		}
		parent, err := g.resolver().resolve(ctx, "/"+f.local[:end])
		if err == nil {
			err = g.planDir(planned{node: parent, local: f.local[:end]}, true)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// planDir makes a directory, or makes sure that the one there is real and writable. If it is only on the way to
// others, it takes the archived attributes only if it is new.
func (g *getter) planDir(f planned, onTheWay bool) error {
	if err := g.reserveName(f); err != nil {
		return err
	}
	depth := strings.Count(f.local, "/")
	f.flags = g.dirFlags[depth]
	flags, err := g.makeDir(f, onTheWay)
	if posix.IsFull(err) {
		return fmt.Errorf("%s: %w", g.root.pathOf(f.local), err)
	} else if err != nil {
		g.tally.Fail(g.root.pathOf(f.local), err)
		return fs.SkipDir
	}
	g.dirFlags, g.lastDir = append(g.dirFlags[:depth+1], flags), f.local
	if onTheWay && !g.gang.madeDir(f.local, flags&inNewDir != 0) {
		f.entry = nil // it is only to be synced
	} else {
		g.tally.Add(report.Summary{Dirs: 1})
	}
	return g.dirs.addDeepestFirst(f)
}

// makeDir returns the flags for what will be in the directory.
func (g *getter) makeDir(f planned, onTheWay bool) (planFlags, error) {
	if g.DryRun && f.flags&inNewDir != 0 {
		return inNewDir, nil
	}
	parentPath, name := pathname.Split(f.local)
	parent, err := g.root.cursor.Dir(parentPath)
	if err != nil {
		return 0, err
	}
	st, err := parent.Lstat(name)
	var flags planFlags
	switch {
	case errors.Is(err, fs.ErrNotExist):
		flags = inNewDir
	case err != nil:
		return 0, err
	case st.Type() != posix.TypeDir:
		if err := g.mayReplace(st, fmt.Errorf("%w: it is a %s, not a directory", errDiffers, posix.TypeName(st.Mode))); err != nil {
			return 0, err
		}
		if flags = inNewDir; !g.DryRun {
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
			if err := g.intendDir(f.local); err != nil {
				return 0, err
			}
		}
		// Private until it has its own mode.
		if err := parent.Mkdir(name, 0o700); errors.Is(err, fs.ErrExist) {
			flags = 0
		} else if err != nil {
			return 0, err
		}
	}
	dir, err := g.root.cursor.Dir(f.local)
	if err != nil {
		return 0, err
	}
	return g.enter(dir, f.local, flags)
}

// enter completes the flags for what will be in a directory, and clears away what a killed run left there.
func (g *getter) enter(dir posix.Dir, local string, flags planFlags) (planFlags, error) {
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
		g.journal.sweep(dir, local)
	}
	return flags, nil
}

// makeWritable opens up a read-only directory of this user's until finishDirs. If that fails, so will the writes.
func makeWritable(n posix.Node, st posix.Stat) {
	if st.Mine() && st.Mode&0o700 != 0o700 {
		_ = n.Chmod(st.Mode&^posix.TypeMask | 0o700)
	}
}

// mayReplace says why a local file that differs as given must stay, if so.
func (g *getter) mayReplace(st posix.Stat, difference error) error {
	switch {
	case st.Special() || st.Type() == posix.TypeDir:
		return fmt.Errorf("it is a %s, which is never replaced", posix.TypeName(st.Mode))
	case !g.Overwrite:
		return fmt.Errorf("it exists and %w; --overwrite replaces it", difference)
	}
	return nil
}

// finishDirs gives the directories their attributes, which writing in them would have undone or could have been
// refused by, and makes the names in them durable.
func (g *getter) finishDirs(ctx context.Context) error {
	for f, err := range g.dirs.all() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if err := g.finishDir(f); err != nil {
			g.tally.Fail(g.root.pathOf(f.local), err)
		}
	}
	sync := g.root.SyncIfAble
	if g.batchSync {
		sync = g.root.SyncFS
	}
	if err := sync(); err != nil {
		return fmt.Errorf("%s: %w", g.root.path, err)
	}
	return nil
}

func (g *getter) finishDir(f planned) error {
	dir, err := g.root.cursor.Dir(f.local)
	if err != nil {
		return err
	}
	st, err := dir.Stat()
	if err != nil {
		return err
	}
	if f.entry != nil {
		if err = g.restore(dir.Node(), g.attrs(f), f.local); errors.Is(err, fs.ErrPermission) && !st.Mine() {
			g.tally.Warn(g.root.pathOf(f.local), errors.New("the directory is another user's, so it keeps its own attributes"))
			err = nil
		}
	}
	if !g.batchSync || st.Inode.Device != g.rootStat.Inode.Device {
		err = cmp.Or(dir.SyncIfAble(), err)
	}
	return err
}
