// Package sight chooses the local directories that a command uses, and identifies them, so that a daemon can check that it sees the
// same ones.
package sight

import (
	"path"
	"slices"
	"strings"

	"nlda/internal/core/pathname"
	"nlda/internal/core/selection"
	"nlda/internal/host/mounts"
	"nlda/internal/host/posix"
)

// Survey identifies the directories of one command: those that it names, and the mount points further down that it will meet.
type Survey struct {
	sel        selection.Selection
	chooser    selection.Chooser
	points     mounts.Points
	identifier posix.Identifier
	added      map[string]bool
	found      []posix.DirIdentity
}

// New begins the survey of a command. It does not read sel.List.
func New(sel selection.Selection) *Survey {
	chooser, _ := selection.NewChooser(sel) // the command itself reports a bad glob
	return &Survey{sel: sel, chooser: chooser, points: mounts.ReadPoints(), added: map[string]bool{}}
}

// Found returns the identities.
func (s *Survey) Found() []posix.DirIdentity { return s.found }

func (s *Survey) keep(dir posix.DirIdentity, fresh bool) {
	if fresh {
		s.found = append(s.found, dir)
	}
}

// Source adds a source of a put.
func (s *Survey) Source(local string) {
	s.keep(s.identifier.Source(local))
	for _, below := range s.points.Below(local) {
		if !s.Excludes(local, below) {
			s.addMount(local, below)
		}
	}
}

// SourcesOf returns Source or, for a put that keeps to the file system of each source, a function that adds no mount points.
func (s *Survey) SourcesOf(oneFileSystem bool) func(local string) {
	if oneFileSystem {
		return func(local string) { s.keep(s.identifier.Source(local)) }
	}
	return s.Source
}

// Copy adds a local path that is compared with one in the archive.
func (s *Survey) Copy(local, archived string) {
	s.keep(s.identifier.Dest(local))
	for _, below := range s.points.Below(local + "/") {
		leftOut := func(dir string) bool {
			return s.chooser.ChooseCopy(local, path.Clean("/"+archived), dir, true) == selection.LeftOut
		}
		if !atOrAbove(below, leftOut) {
			s.addMount(local, below)
		}
	}
}

// Dest adds the destination of a get. It returns a function that adds the place in it that a source goes to.
func (s *Survey) Dest(local string) (addTarget func(source string)) {
	s.keep(s.identifier.Dest(local))
	points := s.points.Below(local + "/")
	return func(source string) {
		for _, below := range points {
			if s.reaches(source, below) {
				s.addMount(local, below)
			}
		}
	}
}

// reaches reports whether a get of a source, which may be a glob, may write in a directory below its destination.
func (s *Survey) reaches(source, below string) bool {
	parts, names := pathname.Names(path.Clean("/"+source)), strings.Split(below, "/")
	target := parts // the end of parts that is kept in the destination
	if s.sel.AsName {
		target = nil
	} else if !s.sel.Parents {
		target = parts[max(len(parts)-1, 0):]
	}
	n := min(len(names), len(target))
	if !slices.EqualFunc(target[:n], names[:n], func(glob, name string) bool { return glob == name || pathname.MatchName(glob, name) }) {
		return false
	}
	copy(target, names) // the excludes go by what a glob has matched
	return !s.Excludes("/"+path.Join(parts...), path.Join(names[n:]...))
}

// addMount does without the identifier, which leaves out directories of a file system that it has seen.
func (s *Survey) addMount(dir, below string) {
	point := strings.TrimRight(dir, "/") + "/" + below
	if !s.added[point] {
		s.added[point] = true
		identity, err := posix.Self.Identify(point)
		s.keep(identity, err == nil)
	}
}

// Excludes reports whether a directory below a source is left out, by itself or with one above it.
func (s *Survey) Excludes(source, below string) bool {
	return atOrAbove(below, func(dir string) bool { return s.chooser.Choose(source, dir, true) == selection.LeftOut })
}

// atOrAbove reports whether something holds for a relative path, or for a directory on the way to it. The first of those is "".
func atOrAbove(below string, holds func(dir string) bool) bool {
	for ; below != "" && below != "."; below = path.Dir(below) {
		if holds(below) {
			return true
		}
	}
	return holds("")
}
