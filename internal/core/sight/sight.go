// Package sight chooses the local directories that a command uses, and identifies them, so that a daemon can check that it sees the
// same ones.
package sight

import (
	"path"
	"slices"
	"strings"

	"nlda/internal/core/selection"
	"nlda/internal/host/mounts"
	"nlda/internal/host/posix"
)

// Survey identifies the directories of one command: those that it names, and the mount points further down that it will meet.
type Survey struct {
	sel        selection.Selection
	exclude    selection.Excluder
	points     mounts.Points
	identifier posix.Identifier
	found      []posix.DirIdentity
}

// New begins the survey of a command. It does not read sel.List.
func New(sel selection.Selection) *Survey {
	exclude, _ := selection.NewExcluder(sel.Exclude) // the command itself reports a bad glob
	return &Survey{sel: sel, exclude: exclude, points: mounts.ReadPoints()}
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
	s.addMountsBelow(local, s.points.Below(local))
}

// Tree adds a path that is compared with the archive.
func (s *Survey) Tree(local string) {
	s.keep(s.identifier.Dest(local))
	s.addMountsBelow(local, s.points.Below(local+"/"))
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
	var target []string
	switch source = path.Clean("/" + source); {
	case s.sel.AsName || source == "/":
	case s.sel.Parents:
		target = strings.Split(source[1:], "/")
	default:
		target = []string{path.Base(source)}
	}
	names := strings.Split(below, "/")
	n := min(len(names), len(target))
	return slices.EqualFunc(target[:n], names[:n], func(glob, name string) bool {
		matches, _ := path.Match(glob, name) // a bad glob can still be a name
		return matches || glob == name
	}) && !s.Excludes(source, path.Join(names[n:]...))
}

func (s *Survey) addMountsBelow(source string, points []string) {
	for _, below := range points {
		if !s.Excludes(source, below) {
			s.addMount(source, below)
		}
	}
}

func (s *Survey) addMount(dir, below string) {
	s.keep(s.identifier.Source(strings.TrimRight(dir, "/") + "/" + below))
}

// Excludes reports whether a directory below a source is left out, by itself or with one above it.
func (s *Survey) Excludes(source, below string) bool {
	for ; below != "" && below != "."; below = path.Dir(below) {
		if s.exclude.Excludes(source, below, true) {
			return true
		}
	}
	return s.exclude.Excludes(source, "", true)
}
