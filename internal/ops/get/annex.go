package get

import (
	"crypto/rand"
	"strings"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/core/localfs"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// Linux locks a directory for each call that adds or removes a name, so those calls wait for a network file system one after another.
// Making a file and renaming it takes four of them. Where a batch has many new files for one directory, they are therefore made side by
// side in temporary subdirectories, called annexes, and then linked into place, which takes two.
const (
	// filesInPlace is how many of a batch's files are made in their directory itself.
	filesInPlace  = 64
	annexesPerDir = 16
)

// annexes are the annexes of the batch that is being recalled.
type annexes struct {
	worthwhile bool

	mu     sync.Mutex
	crowds map[string]*crowd // by the path of the directory
}

type crowd struct {
	files int
	// paths returns the path of each annex, which it makes the first time. It returns "" if that fails.
	paths [annexesPerDir]func() string
}

// annexFor returns the path of the directory in which to make the temporary files for some tasks of one directory, or "" if that is the
// directory itself.
func (g *getter) annexFor(tasks ...*fileTask) string {
	a, parent := &g.annexes, pathname.Parent(tasks[0].Local)
	for _, t := range tasks {
		if !a.worthwhile || t.there != nil || t.Entry.Pieces > 0 || t.Flags&onRootFS == 0 {
			return ""
		}
	}
	a.mu.Lock()
	if a.crowds == nil {
		a.crowds = map[string]*crowd{}
	}
	c := a.crowds[parent]
	if c == nil {
		c = new(crowd)
		a.crowds[parent] = c
	}
	c.files += len(tasks)
	path := &c.paths[c.files/localfs.RunLength%annexesPerDir]
	if *path == nil && c.files > filesInPlace {
		*path = sync.OnceValue(func() string { return g.makeAnnex(parent) })
	}
	made := *path
	a.mu.Unlock()
	if made == nil {
		return ""
	}
	return made()
}

func (g *getter) makeAnnex(parent string) string {
	dir, err := g.root.Reach(parent)
	if err != nil {
		return ""
	}
	defer dir.Release()
	name := g.journal.prefix + strings.ToLower(rand.Text()) + tempSuffix
	if dir.Mkdir(name, 0o700) != nil {
		return ""
	}
	return pathname.Join(parent, name)
}

// removeAnnexes removes the annexes of a batch whose files have all been moved or discarded.
func (g *getter) removeAnnexes() {
	var paths []string
	for _, c := range g.annexes.crowds {
		for _, path := range c.paths {
			if path != nil && path() != "" {
				paths = append(paths, path())
			}
		}
	}
	g.annexes.crowds = nil
	parallel.For(len(paths), localfs.Workers, func(i int) {
		parent, name := pathname.Split(paths[i])
		dir, err := g.root.Reach(parent)
		if err == nil {
			defer dir.Release()
			err = removeTemporary(dir, name, true)
		}
		if err != nil {
			g.warnOfLeftover(paths[i], err)
		}
	})
}

// removeTemporary removes a temporary file, or an annex with the files in it.
func removeTemporary(dir posix.Dir, name string, isAnnex bool) error {
	if !isAnnex {
		return dir.Remove(name)
	} else if dir.RemoveDir(name) == nil {
		return nil
	}
	annex, err := dir.Sub(name)
	if err != nil {
		return err
	}
	defer annex.Release()
	for names, _ := annex.Names(localfs.NamesAtOnce); len(names) > 0; names, _ = annex.Names(localfs.NamesAtOnce) {
		for _, temp := range names {
			if strings.HasSuffix(temp, tempSuffix) {
				_ = annex.Remove(temp) // if this fails, so does the removal of the annex
			}
		}
	}
	return dir.RemoveDir(name)
}
