package model

import (
	"fmt"
	"path"
	"slices"
	"strings"
)

// The model has a fixed, small set of paths, so that calls often meet. Each top directory has the files and the subdirectories, and
// each subdirectory has the files.
var (
	Tops    = []string{"/a", "/b", PrivateTop}
	Subdirs = []string{"d", "e"}
	Names   = []string{"x", "y", "z"}

	allPaths, numberOf = filesBelowRoot()
)

// PrivateTop is the top directory that only PrivateUser may enter. The others are open to all.
const (
	PrivateTop  = "/p"
	PrivateUser = 1
)

// Admin is the user who may read everything.
const Admin = 0

func filesBelowRoot() (all []string, numbers map[string]int) {
	numbers = map[string]int{}
	for _, top := range Tops {
		for _, dir := range append([]string{""}, Subdirs...) {
			for _, name := range Names {
				p := path.Join(top, dir, name)
				all, numbers[p] = append(all, p), len(numbers)
			}
		}
	}
	return all, numbers
}

// IsFile reports whether a path is one that a file can have.
func IsFile(p string) bool {
	_, is := numberOf[p]
	return is
}

// Within reports whether a path is top, or lies below it.
func Within(p, top string) bool {
	rest, ok := strings.CutPrefix(p, top)
	return ok && (rest == "" || rest[0] == '/' || top == "/")
}

// FilesAt returns the paths that files can have at or below a path.
func FilesAt(top string) []string {
	return slices.DeleteFunc(slices.Clone(allPaths), func(p string) bool { return !Within(p, top) })
}

// moved returns the path that p has after from, which is p or lies above it, has been moved to to.
func moved(p, from, to string) string { return to + p[len(from):] }

// File names the contents of a file. No two puts store the same one, unless the second repeats the first.
type File int

// Holding is what a path holds.
type Holding struct {
	File File
	// Private says that only the file's owner may read it.
	Private bool
}

var (
	// Nothing is held by a path that does not exist.
	Nothing = Holding{File: -1}
	// anything stands for Nothing and for every file that has not been destroyed.
	anything = Holding{File: -2}
)

func (h Holding) String() string {
	switch {
	case h == Nothing:
		return "nothing"
	case h == anything:
		return "anything"
	case h.Private:
		return fmt.Sprint("private file ", h.File)
	}
	return fmt.Sprint("file ", h.File)
}

// holdings is a set.
type holdings []Holding

func (s holdings) allows(h Holding) bool {
	return slices.Contains(s, h) || slices.Contains(s, anything)
}

// files returns the set without Nothing.
func (s holdings) files() holdings {
	return slices.DeleteFunc(slices.Clone(s), func(h Holding) bool { return h == Nothing })
}

// spot is a path in the tree, or in the trash. A spot in the trash holds all that had its path, so it can hold several files at once.
// It is a number, since a run looks up millions of them.
type spot int

func spotOf(p string, trashed bool) spot {
	if trashed {
		return inTrash(p)
	}
	return inTree(p)
}

func inTree(p string) spot {
	n, is := numberOf[p]
	if !is {
		panic("no file can have the path " + p)
	}
	return spot(2 * n)
}

func inTrash(p string) spot { return inTree(p) + 1 }

func (at spot) path() string  { return allPaths[at/2] }
func (at spot) trashed() bool { return at%2 == 1 }

// bySpot has a set for each spot.
type bySpot []holdings

func newBySpot() bySpot { return make(bySpot, 2*len(allPaths)) }

// add adds to a spot's set, and reports whether that has grown.
func (b bySpot) add(at spot, more ...Holding) (grew bool) {
	for _, h := range more {
		if !slices.Contains(b[at], h) {
			b[at], grew = append(b[at], h), true
		}
	}
	return grew
}
