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
	// namesInMemory is how much a get keeps in memory of the names in all directories on the way to a file.
	namesInMemory = 2 * spill.Budget
	maxVerdicts   = 1024
)

// Some file systems take names that differ only in case, or in Unicode form, for one. Of two such names in the archive, a get
// would replace the first file with the second, or merge two directories. So the plan keeps the name that it meets first, and
// the other fails. The walk's order is fixed, so a rerun and each step of a job keep the same one.
//
// Only names with the same fold.Key can collide. The file system is asked about those alone, so other gets make no more calls.

// siblings are the names that have been planned in one local directory.
type siblings struct {
	dir   string
	names *fold.Index
	// ignored says, of each difference that was asked about, whether this directory ignores it.
	ignored map[fold.Difference]bool
}

// siblingStack has the siblings of each directory on the way to the file that is being planned.
type siblingStack struct {
	levels []*siblings
	room   int
}

// of returns the siblings of a local path. The walk is depth first, so it is done with any other directory at that depth or below.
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

// reserveName takes a name for a file or a directory. If the name cannot be had, it reports the failure and returns fs.SkipDir.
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
	if g.DryRun && g.dirFlags[pathname.Depth("/"+in.dir)]&inNewDir != 0 {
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
		if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS) { // then nothing can be written there either
			return oneFile(dir, name, other), nil
		} else if err != nil {
			return false, err
		}
		if in.ignored == nil || len(in.ignored) >= maxVerdicts {
			in.ignored = map[fold.Difference]bool{}
		}
		if in.ignored[difference] = ignored; !ignored {
			return false, nil
		}
	}
	return true, nil
}

// ignores makes an empty temporary file whose name ends one way, and looks for it by the name that ends the other way. Inode
// numbers could not tell: some of these file systems make up a new one for each spelling.
func (g *getter) ignores(dir posix.Dir, d fold.Difference) (bool, error) {
	stem := g.journal.prefix + strings.ToLower(rand.Text()) + tempSuffix + "-"
	file, err := dir.Create(stem + d.A)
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

// oneFile reports whether two names lead to a file that has only one. That is all that can be learnt without writing.
func oneFile(dir posix.Dir, name, other string) bool {
	a, errA := dir.Lstat(name)
	b, errB := dir.Lstat(other)
	return errA == nil && errB == nil && a.Inode == b.Inode && (a.Links == 1 || a.Type() == posix.TypeDir)
}
