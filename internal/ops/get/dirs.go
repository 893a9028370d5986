package get

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"nlda/internal/base/parallel"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
	"nlda/internal/core/tree"
	"nlda/internal/host/posix"
)

const (
	// plannedAhead is how many files may wait for their directories to be made. A directory counts for dirWeight files.
	plannedAhead, dirWeight = 8192, 8
)

// localDir is a directory that the plan has met.
type localDir struct {
	// flags, which are for the files in it, and usable are set when made is closed.
	made   chan struct{}
	flags  tree.Flags
	usable bool
	// failed is set later, on the goroutine that plans.
	failed bool
}

func rootLevel(flags tree.Flags) []*localDir {
	root := &localDir{made: make(chan struct{}), flags: flags, usable: true}
	close(root.made)
	return []*localDir{root}
}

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
	parent := g.levels[strings.Count(f.Local, "/")]
	if parent.failed {
		return fs.SkipDir
	} else if f.Entry.IsDir() {
		return g.planDir(f, false)
	}
	if err := g.reserveName(f); err != nil {
		return err
	}
	g.planning.Add(1, nil, func() {
		if f.Flags = parent.flags; g.root.Name != "" {
			f.Flags |= isDest
		}
		if parent.usable && g.planErr == nil {
			g.planErr = g.files.Add(f)
		}
	})
	return g.planErr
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

// planDir makes a directory in the background, or makes sure that the existing one is a real directory and is writable. A directory
// that is only on the way to a source gets the archived attributes only if it is new.
func (g *getter) planDir(f tree.Planned, onTheWay bool) error {
	if err := g.reserveName(f); err != nil {
		return err
	}
	depth := strings.Count(f.Local, "/")
	parent, dir := g.levels[depth], &localDir{made: make(chan struct{})}
	g.levels, g.lastDir = append(g.levels[:depth+1], dir), f.Local
	var err error
	g.planning.Add(dirWeight, func() {
		defer close(dir.made)
		if <-parent.made; parent.usable {
			f.Flags = parent.flags
			dir.flags, err = g.makeDir(f, onTheWay)
			dir.usable = err == nil
		}
	}, func() {
		dir.failed = !dir.usable
		switch {
		case g.planErr != nil || !parent.usable:
		case posix.IsFull(err):
			g.planErr = fmt.Errorf("%s: %w", g.root.PathOf(f.Local), err)
		case err != nil:
			g.tally.Fail(g.root.PathOf(f.Local), err)
		case onTheWay && !g.steps.madeDir(f.Local, dir.flags&inNewDir != 0):
			f.Entry = nil // the directory only needs to be synced
			g.planErr = g.dirs.AddDeepestFirst(f)
		default:
			g.tally.Add(report.Summary{Dirs: 1})
			g.planErr = g.dirs.AddDeepestFirst(f)
		}
	})
	return g.planErr
}

// makeDir makes a directory if it is missing, and returns the flags for the files that will be in it.
func (g *getter) makeDir(f tree.Planned, onTheWay bool) (tree.Flags, error) {
	if g.DryRun && f.Flags&inNewDir != 0 {
		return inNewDir, nil
	}
	parentPath, name := pathname.Split(f.Local)
	parent, err := g.root.Reach(parentPath)
	if err != nil {
		return 0, err
	}
	defer parent.Release()
	isNew := f.Flags&inNewDir != 0
	if !isNew {
		if isNew, err = g.clearWay(parent, name, onTheWay); err != nil {
			return 0, err
		}
	}
	if g.DryRun && isNew {
		return inNewDir, nil
	} else if g.DryRun {
		return 0, nil
	}
	if isNew && onTheWay {
		if err := g.intendDir(f.Local); err != nil {
			return 0, err
		}
	}
	if isNew {
		// finishDirs gives the directory its own mode. It is on its parent's file system, and has its default ACL.
		if err := parent.Mkdir(name, g.attrs(f).PermAtFirst()); !errors.Is(err, fs.ErrExist) {
			return f.Flags | inNewDir, err
		}
	}
	dir, err := parent.Sub(name)
	if err != nil {
		return 0, err
	}
	defer dir.Release()
	return g.enter(dir, f.Local)
}

// clearWay readies the place of a directory, and reports whether the directory is missing there.
func (g *getter) clearWay(parent posix.Dir, name string, onTheWay bool) (missing bool, err error) {
	st, err := parent.Lstat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return true, nil
	case err != nil:
		return false, err
	case st.Type() != posix.TypeDir && (g.Update || g.IgnoreExisting):
		return false, fmt.Errorf("it is a %s, which is kept, but the archive has a directory there", posix.TypeName(st.Mode))
	case st.Type() != posix.TypeDir:
		err := g.mayReplace(st, fmt.Errorf("%w: it is a %s, not a directory", localfs.ErrDiffers, posix.TypeName(st.Mode)))
		if err == nil && !g.DryRun {
			err = parent.Remove(name)
		}
		return true, err
	case !onTheWay && !g.DryRun:
		makeWritable(parent.Child(name), st)
	}
	return false, nil
}

// enter returns the flags for the files in an existing directory, and removes the temporary files that a killed run left there.
func (g *getter) enter(dir posix.Dir, local string) (flags tree.Flags, err error) {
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
	g.journal.removeTemporaries(dir, local)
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
		return fmt.Errorf("it exists and %w; --overwrite replaces it, and --update does so unless it is newer", difference)
	}
	return nil
}

// finishDirs gives the directories their attributes, and makes the names in them durable. It comes last, because writing in a
// directory changes its mtime, and its mode may forbid writing.
func (g *getter) finishDirs(ctx context.Context) error {
	queue, depth := parallel.NewQueue(localfs.Workers, 2*localfs.Workers), 0
	defer queue.Wait()
	for f, err := range g.dirs.All() {
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if next := pathname.Depth("/" + f.Local); next != depth {
			queue.Wait()
			depth = next
		}
		queue.Add(1, func() { err = g.finishDir(f) }, func() {
			if err != nil {
				g.tally.Fail(g.root.PathOf(f.Local), err)
			}
		})
	}
	queue.Wait()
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
	dir, err := g.root.OpenBelow(f.Local)
	if err != nil {
		return err
	}
	defer dir.Release()
	st, err := dir.Stat()
	if err != nil {
		return err
	}
	if f.Entry != nil {
		attrs := g.attrs(f)
		if err = g.judge(dir.Node().Restore(attrs), attrs, f.Local); errors.Is(err, fs.ErrPermission) && !st.Mine() {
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
