package selection

import (
	"path"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
)

// patterns is a parsed Selection.Exclude or Selection.Include.
type patterns []pattern

type pattern struct {
	glob               string
	anchored, dirsOnly bool
}

// parsePatterns parses some globs. verb says what they are for.
func parsePatterns(globs []string, verb string) (patterns, error) {
	var x patterns
	for _, glob := range globs {
		// Braces are not special, as in the shell's own matching and in rsync's.
		trimmed := strings.NewReplacer(`\{`, `\{`, `\}`, `\}`, "{", `\{`, "}", `\}`).Replace(strings.Trim(glob, "/"))
		trimmed, dotted := strings.CutPrefix(trimmed, "./")
		if trimmed == "" || !doublestar.ValidatePattern(trimmed) {
			return nil, fault.Errorf(fault.Invalid, "%q is not a valid pattern to %s", glob, verb)
		}
		x = append(x, pattern{trimmed, dotted || strings.HasPrefix(glob, "/"), strings.HasSuffix(glob, "/")})
	}
	return x, nil
}

// match reports whether a pattern matches a file. source is the source that the file is in, as the caller wrote it. below is the
// file's path below the source, which is empty for the source itself.
//
// A pattern is matched against the source's own name and what is below it. It is not matched against the directories that lead to
// the source, unless it spells them out from the start of the path: otherwise 'scratch/*' would leave out all of /scratch/run.
func (x patterns) match(source, below string, isDir bool) bool {
	if len(x) == 0 {
		return false
	}
	name := pathname.OwnName(source)
	if name == "" && below == "" {
		return false
	}
	seen, given := pathname.Join(name, below), path.Clean(source)
	return slices.ContainsFunc(x, func(e pattern) bool {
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

// matchByPath is like match, but uses only the anchored patterns that begin with the whole archive path top.
func (x patterns) matchByPath(top, below string, isDir bool) bool {
	return slices.ContainsFunc(x, func(e pattern) bool {
		return below != "" && e.anchored && (isDir || !e.dirsOnly) && e.matchesBelow(top, below)
	})
}

// matchesBelow reports whether the pattern begins with the path clean, written without wildcards, and the rest of the pattern
// matches the path below.
func (e pattern) matchesBelow(clean, below string) bool {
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
