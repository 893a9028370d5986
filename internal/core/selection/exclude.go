package selection

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/core/report"
)

// Excluder is a parsed Selection.Exclude.
type Excluder []exclusion

type exclusion struct {
	glob               string
	anchored, dirsOnly bool
}

func newExcluder(globs []string) (Excluder, error) {
	var x Excluder
	for _, glob := range globs {
		// Braces are not special, as in the shell's own matching and in rsync's.
		trimmed := strings.NewReplacer(`\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`).Replace(strings.Trim(glob, "/"))
		trimmed, dotted := strings.CutPrefix(trimmed, "./")
		if trimmed == "" || !doublestar.ValidatePattern(trimmed) {
			return nil, fault.Errorf(fault.Invalid, "%q is not a valid pattern to exclude", glob)
		}
		x = append(x, exclusion{trimmed, dotted || strings.HasPrefix(glob, "/"), strings.HasSuffix(glob, "/")})
	}
	return x, nil
}

// Excludes judges a file by the source that it is in, as the caller wrote that, and by its path below the source, which is
// empty for the source itself.
//
// A pattern sees the source's own name and what is below it. It does not see the directories that lead to the source, unless
// it spells them out from the start of the path: otherwise 'scratch/*' would leave out all of /scratch/run.
func (x Excluder) Excludes(source, below string, isDir bool) bool {
	if len(x) == 0 {
		return false
	}
	name := pathname.OwnName(source)
	if name == "" && below == "" {
		return false
	}
	seen, given := pathname.Join(name, below), path.Clean(source)
	return slices.ContainsFunc(x, func(e exclusion) bool {
		switch {
		case e.dirsOnly && !isDir:
			return false
		case e.matchesBelow(given, below):
			return true
		case !e.anchored:
			return doublestar.MatchUnvalidated("**/"+e.glob, seen)
		}
		return e.matchesBelow("", below) || name != "" && e.matchesBelow(path.Dir(given), seen)
	})
}

// ExcludesByPath is Excludes for only those patterns that start with all of an archive path, from the root.
func (x Excluder) ExcludesByPath(top, below string, isDir bool) bool {
	return slices.ContainsFunc(x, func(e exclusion) bool {
		return below != "" && e.anchored && (isDir || !e.dirsOnly) && e.matchesBelow(top, below)
	})
}

// matchesBelow reports whether the pattern spells out a clean path without wildcards, and the rest of it matches below.
func (e exclusion) matchesBelow(clean, below string) bool {
	glob := e.glob
	for name := range strings.SplitSeq(clean, "/") {
		if name == "" || name == "." {
			continue
		}
		var part string
		if part, glob, _ = strings.Cut(glob, "/"); part != name && unescaper.Replace(part) != name {
			return false
		}
	}
	if glob == "" || below == "" {
		return glob == below
	}
	return doublestar.MatchUnvalidated(glob, below)
}

var unescaper = strings.NewReplacer(`\\`, `\`, `\`, "")

// Filter applies the excludes to one walk of the sources, and remembers whether they have left anything to work on.
type Filter struct {
	excludes                   func(source, below string, isDir bool) bool
	leftOut, keptAny, keptFile bool
}

// NewFilter returns a filter that asks excludes about each file.
func NewFilter(excludes func(source, below string, isDir bool) bool) *Filter {
	return &Filter{excludes: excludes}
}

// LeavesOut judges a file as Excluder.Excludes does.
func (s *Filter) LeavesOut(source, below string, isDir bool) bool {
	if s.excludes(source, below, isDir) {
		s.leftOut = true
		return true
	}
	// A source with no name of its own, such as ".", stands for what is in it.
	s.keptAny, s.keptFile = s.keptAny || below != "" || pathname.OwnName(source) != "", s.keptFile || !isDir
	return false
}

// CheckAnythingKept follows the walk, and keeps a call that the excludes have left with nothing to do from passing for a success.
func (s *Filter) CheckAnythingKept(t *report.Tally) error {
	if s.leftOut && !s.keptAny {
		return fault.Errorf(fs.ErrNotExist, "nothing was done, since --exclude leaves out all of the sources")
	} else if s.leftOut && !s.keptFile {
		t.Warn("", errors.New("--exclude leaves out every file, and only directories remain"))
	}
	return nil
}
