package get

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"

	"nlda/internal/base/spill"
	"nlda/internal/core/pathname"
	"nlda/internal/core/tree"
	"nlda/internal/host/fold"
	"nlda/internal/host/posix"
)

const (
	// namesInMemory limits the memory that a get uses for the names in all directories on the way to a file.
	namesInMemory        = 2 * spill.Budget
	maxCachedDifferences = 1024
)

// Some file systems treat names that differ only in case, or in Unicode form, as the same name. Given two such names in the
// archive, a get would replace the first file with the second, or merge two directories. So the plan keeps the name that it meets
// first, and the other fails. The walk's order is fixed, so a rerun and each step of a job keep the same name.
//
// Only names with the same fold.Key can collide. The file system is asked only about those, so other gets make no extra calls.

// siblings are the names that have been planned in one local directory.
type siblings struct {
	dir   string
	names *fold.Index
	// ignored records, for each difference that has been tested, whether this directory ignores it.
	ignored map[fold.Difference]bool
}

// siblingStack has the siblings of each directory on the way to the file that is being planned.
type siblingStack struct {
	levels []*siblings
	room   int
}

// of returns the siblings of a local path. The walk is depth first, so any other directory at that depth or below is finished, and
// its names are dropped.
func (stack *siblingStack) of(local string) *siblings {
	dir := pathname.Parent(local)
	depth := strings.Count(local, "/")
	if depth < len(stack.levels) && stack.levels[depth].dir == dir {
		return stack.levels[depth]
	}
	stack.closeFrom(depth)
	for len(stack.levels) <= depth {
		stack.levels = append(stack.levels, &siblings{dir: dir, names: fold.NewIndex(&stack.room)})
	}
	return stack.levels[depth]
}

func (stack *siblingStack) closeFrom(depth int) {
	depth = min(depth, len(stack.levels))
	for _, level := range stack.levels[depth:] {
		level.names.Close()
	}
	stack.levels = stack.levels[:depth]
}

// reserveName reserves the local name of a file or directory. If the name collides, it reports the failure and returns fs.SkipDir.
func (g *getter) reserveName(f tree.Planned) error {
	_, name := pathname.Split(f.Local)
	in := g.siblings.of(f.Local)
	return in.names.Add(name, func(other string) error {
		if err := g.checkApart(in, name, other); err != nil {
			g.tally.Fail(g.root.PathOf(f.Local), err)
			return fs.SkipDir
		}
		return nil
	})
}

// checkApart fails unless the file system tells two names in a directory apart.
func (g *getter) checkApart(in *siblings, name, other string) error {
	switch same, err := g.sameName(in, name, other); {
	case err != nil:
		return fmt.Errorf("it is not recalled, since this file system might take its name for %q: %w", other, err)
	case same:
		return fmt.Errorf("it is not recalled, since this file system takes its name for %q, which is recalled too: "+
			"get it with -T under another name, or to another file system", other)
	}
	return nil
}

func (g *getter) sameName(in *siblings, name, other string) (bool, error) {
	g.planning.Wait()
	if level := g.levels[pathname.Depth("/"+in.dir)]; level.failed || g.DryRun && level.flags&inNewDir != 0 {
		return false, nil // there is no directory to ask
	}
	dir, err := g.root.Cursor.Dir(in.dir)
	if err != nil {
		return false, err
	} else if g.DryRun {
		return oneFile(dir, name, other), nil
	}
	for _, difference := range fold.Differences(name, other) {
		ignored, known := in.ignored[difference]
		if !known {
			ignored, err = g.ignores(dir, difference)
		}
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) {
			// The get cannot write in this directory either, so a test without writing is enough.
			return oneFile(dir, name, other), nil
		} else if err != nil {
			return false, err
		}
		if in.ignored == nil || len(in.ignored) >= maxCachedDifferences {
			in.ignored = map[fold.Difference]bool{}
		}
		in.ignored[difference] = ignored
		if !ignored {
			return false, nil
		}
	}
	return true, nil
}

// ignores reports whether a directory ignores a difference between names. It makes an empty temporary file whose name ends in one
// spelling, and looks it up by the other. Comparing inode numbers would not work, since some of these file systems make up a new
// number for each spelling.
func (g *getter) ignores(dir posix.Dir, d fold.Difference) (bool, error) {
	stem := g.journal.prefix + strings.ToLower(rand.Text()) + tempSuffix + "-"
	file, err := dir.Create(stem+d.A, 0o600)
	if err != nil {
		return false, err
	}
	file.Release()
	_, lookErr := dir.Lstat(stem + d.B)
	if err := dir.Remove(stem + d.A); err != nil || errors.Is(lookErr, fs.ErrNotExist) {
		return false, err
	}
	return lookErr == nil, lookErr
}

// oneFile reports whether two names lead to the same file, and that file has only one link. This is the best test for a collision
// that needs no writing.
func oneFile(dir posix.Dir, name, other string) bool {
	a, errA := dir.Lstat(name)
	b, errB := dir.Lstat(other)
	return errA == nil && errB == nil && a.Inode == b.Inode && (a.Links == 1 || a.Type() == posix.TypeDir)
}
