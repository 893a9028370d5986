package selection

import (
	"fmt"
	"io/fs"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
)

// Choice says what a call does with a file.
type Choice uint8

// The choices. A directory that is OnTheWay is entered, but counts as chosen only if something in it is.
const (
	LeftOut Choice = iota
	OnTheWay
	Chosen
)

// Chooser applies a selection's Exclude, Include and NoRecursion. It is safe for concurrent use.
type Chooser struct {
	exclude, include patterns
	noRecursion      bool
}

// NewChooser parses a selection's globs.
func NewChooser(sel Selection) (c Chooser, err error) {
	c.noRecursion = sel.NoRecursion
	if c.exclude, err = parsePatterns(sel.Exclude, "exclude"); err == nil {
		c.include, err = parsePatterns(sel.Include, "include")
	}
	return c, err
}

// Recurses reports whether what is in a source can be chosen.
func (c Chooser) Recurses() bool { return !c.noRecursion }

// ChoosesAll reports whether nothing is ever left out.
func (c Chooser) ChoosesAll() bool { return len(c.exclude)+len(c.include) == 0 && !c.noRecursion }

// Choose decides on a file whose directory is not left out. source is the source that the file is in, as the caller wrote it. below is
// the file's path below the source, which is empty for the source itself.
func (c Chooser) Choose(source, below string, isDir bool) Choice {
	return c.ChooseCopy(source, "", below, isDir)
}

// ChooseCopy is Choose for a source that is a copy of the archive path top, unless that is empty. A pattern then also matches if it
// spells all of top.
func (c Chooser) ChooseCopy(source, top, below string, isDir bool) Choice {
	matches := func(x patterns, below string, isDir bool) bool {
		return x.match(source, below, isDir) || top != "" && x.matchByPath(top, below, isDir)
	}
	switch {
	case c.noRecursion && below != "" || matches(c.exclude, below, isDir):
		return LeftOut
	case len(c.include) == 0 || (below != "" || !isDir) && matches(c.include, below, isDir):
		return Chosen
	}
	for dir := pathname.Parent(below); dir != ""; dir = pathname.Parent(dir) {
		if matches(c.include, dir, true) {
			return Chosen
		}
	}
	if isDir {
		return OnTheWay
	}
	return LeftOut
}

// Flags names the flags whose globs may leave a file out.
func (c Chooser) Flags() string {
	var flags []string
	if len(c.include) > 0 {
		flags = append(flags, "--include")
	}
	if len(c.exclude) > 0 {
		flags = append(flags, "--exclude")
	}
	if len(flags) == 0 {
		return "the choice of files"
	}
	return strings.Join(flags, " with ")
}

// Filter follows one walk of the sources, and remembers whether the globs have left anything to work on.
type Filter struct {
	Chooser
	leftOut, keptAny, keptFile bool
}

// Note notes a choice that Choose has made, and returns it.
func (s *Filter) Note(choice Choice, source, below string, isDir bool) Choice {
	if choice != Chosen {
		s.leftOut = true
		return choice
	}
	// A source with no name of its own, such as ".", stands for what is in it.
	s.keptAny, s.keptFile = s.keptAny || below != "" || pathname.OwnName(source) != "", s.keptFile || !isDir
	return choice
}

// CheckAnythingKept is called after the walk. It returns fs.ErrNotExist if the globs have left out everything, so that a call
// which did nothing does not count as a success. It warns if they have left only directories.
func (s *Filter) CheckAnythingKept(t *report.Tally) error {
	if s.leftOut && !s.keptAny {
		return fault.Errorf(fs.ErrNotExist, "nothing was done, since %s leaves out all of the sources", s.Flags())
	} else if s.leftOut && !s.keptFile {
		t.Warn("", fmt.Errorf("%s leaves out every file, and only directories remain", s.Flags()))
	}
	return nil
}
