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

// NewExcluder parses the globs of Selection.Exclude.
func NewExcluder(globs []string) (Excluder, error) {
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

// Excludes reports whether a pattern excludes a file. source is the source that the file is in, as the caller wrote it. below is the
// file's path below the source, which is empty for the source itself.
//
// A pattern is matched against the source's own name and what is below it. It is not matched against the directories that lead to
// the source, unless it spells them out from the start of the path: otherwise 'scratch/*' would leave out all of /scratch/run.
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

// ExcludesByPath is like Excludes, but uses only the anchored patterns that begin with the whole archive path top.
func (x Excluder) ExcludesByPath(top, below string, isDir bool) bool {
	return slices.ContainsFunc(x, func(e exclusion) bool {
		return below != "" && e.anchored && (isDir || !e.dirsOnly) && e.matchesBelow(top, below)
	})
}

// matchesBelow reports whether the pattern begins with the path clean, written without wildcards, and the rest of the pattern
// matches the path below.
func (e exclusion) matchesBelow(clean, below string) bool {
	glob := e.glob
	for name := range strings.SplitSeq(clean, "/") {
		if name == "" || name == "." {
			continue
		}
		var part string
		part, glob, _ = strings.Cut(glob, "/")
		if part != name && unescaper.Replace(part) != name {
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

// LeavesOut reports whether a file is excluded. Its arguments are those of Excluder.Excludes.
func (s *Filter) LeavesOut(source, below string, isDir bool) bool {
	if s.excludes(source, below, isDir) {
		s.leftOut = true
		return true
	}
	// A source with no name of its own, such as ".", stands for what is in it.
	s.keptAny, s.keptFile = s.keptAny || below != "" || pathname.OwnName(source) != "", s.keptFile || !isDir
	return false
}

// CheckAnythingKept is called after the walk. It returns fs.ErrNotExist if the excludes have left out everything, so that a call
// which did nothing does not count as a success. It warns if they have left only directories.
func (s *Filter) CheckAnythingKept(t *report.Tally) error {
	if s.leftOut && !s.keptAny {
		return fault.Errorf(fs.ErrNotExist, "nothing was done, since --exclude leaves out all of the sources")
	} else if s.leftOut && !s.keptFile {
		t.Warn("", errors.New("--exclude leaves out every file, and only directories remain"))
	}
	return nil
}
