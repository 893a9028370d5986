package localfs

import (
	"context"
	"slices"
	"sync"

	"nlda/internal/base/parallel"
	"nlda/internal/host/posix"
)

// namesAhead is how many names a walk lists before it visits them.
const namesAhead = 4 * NamesAtOnce

// Subdir is a local directory for Walk to enter.
type Subdir struct {
	Path    string // below the root
	Stat    posix.Stat
	Visitor Visitor
	// Shallow opens the directory, but gives its visitor no names.
	Shallow bool
}

// Visitor is told of one directory.
type Visitor interface {
	// Look is called in the background for each part of the directory, in order. It returns the subdirectories to enter, and a
	// function that Walk calls on its own goroutine before it enters them.
	Look(Part) (below []Subdir, visit func() error)
	// Leave is called on Walk's goroutine, after all that is in and below the directory has been visited.
	Leave() error
}

// Part is up to NamesAtOnce names of a directory, in sorted order. Every directory has at least one part.
type Part struct {
	// Dir is open during Look, unless OpenErr is set.
	Dir     posix.Dir
	OpenErr error
	First   bool
	Names   []string
	Stats   []posix.Found
	// Err says why the rest of the directory cannot be listed.
	Err error
}

// StatFunc describes some names of a directory's listing, as Dir.LstatAfresh does.
type StatFunc func(dir posix.Dir, names []string, listed posix.Listing) []posix.Found

// Walk visits some directories below a root, and all below them, depth first. It lists many of them at once, ahead of the visits.
func Walk(ctx context.Context, root posix.Dir, tops []Subdir, stat StatFunc) error {
	if len(tops) == 0 {
		return nil
	}
	w := &walker{root: root, stat: stat, open: map[posix.Dir]bool{}}
	ahead := parallel.NewAhead(Workers, namesAhead)
	err := visitAll(ctx, w.schedule(ahead.Next, firstParts(tops)))
	ahead.Close()
	for dir := range w.open {
		dir.Release()
	}
	return err
}

type walker struct {
	root posix.Dir
	stat StatFunc

	mu   sync.Mutex
	open map[posix.Dir]bool // the directories that are partly listed
}

// pending is a part of a directory that is to be listed. Its step fills in the rest.
type pending struct {
	Subdir
	dir  *posix.Dir // nil for the first part
	step *parallel.Step

	visit func() error
	below []*pending
	next  *pending // the directory's next part
}

func firstParts(dirs []Subdir) []*pending {
	parts := make([]*pending, len(dirs))
	for i, dir := range dirs {
		parts[i] = &pending{Subdir: dir}
	}
	return parts
}

func (w *walker) schedule(add func(...parallel.Work) []*parallel.Step, parts []*pending) []*pending {
	works := make([]parallel.Work, len(parts))
	for i, p := range parts {
		works[i] = func(s *parallel.Step) int { return w.list(s, p) }
	}
	for i, step := range add(works...) {
		parts[i].step = step
	}
	return parts
}

func (w *walker) list(step *parallel.Step, p *pending) (weight int) {
	part := Part{First: p.dir == nil}
	if !part.First {
		part.Dir = *p.dir
	} else if part.Dir, part.OpenErr = w.root.OpenBelow(p.Path); part.OpenErr != nil {
		_, p.visit = p.Visitor.Look(part)
		return 1
	} else {
		p.Stat.Settle()
		part.Dir.DropCache(p.Stat)
	}
	var listed posix.Listing
	if !p.Shallow {
		listed, part.Err = part.Dir.List(NamesAtOnce)
	}
	if part.Err == nil {
		slices.Sort(listed.Names) // which tends to put the files that a glob recalls together in the same stripe
		part.Names, part.Stats = listed.Names, w.stat(part.Dir, listed.Names, listed)
	}
	below, visit := p.Visitor.Look(part)
	p.visit, p.below = visit, firstParts(below)
	later := slices.Clip(p.below)
	if len(part.Names) >= NamesAtOnce {
		p.next = &pending{Subdir: p.Subdir, dir: &part.Dir}
		later = append(later, p.next)
	}
	w.keepOpen(part.Dir, p.next != nil)
	w.schedule(step.Then, later)
	return 1 + len(part.Names)
}

func (w *walker) keepOpen(dir posix.Dir, keep bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if keep {
		w.open[dir] = true
	} else {
		delete(w.open, dir)
		dir.Release()
	}
}

func visitAll(ctx context.Context, dirs []*pending) error {
	for i, p := range dirs {
		visitor := p.Visitor
		for dirs[i] = nil; p != nil; p = p.next {
			if err := ctx.Err(); err != nil {
				return err
			}
			p.step.Wait()
			if err := p.visit(); err != nil {
				return err
			}
			p.visit = nil
			if err := visitAll(ctx, p.below); err != nil {
				return err
			}
		}
		if err := visitor.Leave(); err != nil {
			return err
		}
	}
	return nil
}
