// Package pathname works on the text of paths and globs, for the archive and for local files. It looks nothing up.
package pathname

import (
	"fmt"
	"path"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/catalog"
)

// Clean returns the canonical form of an archive path, and checks its depth and its names against the catalog's limits.
func Clean(p string) (string, error) {
	if p == "" {
		return "", fault.Errorf(fault.Invalid, "an archive path is empty: the root is /")
	}
	clean := path.Clean("/" + p)
	if depth := Depth(clean); depth > catalog.MaxDepth {
		return "", fault.Errorf(fault.Invalid, "%.60s...: %w", clean, ErrTooDeep)
	}
	for _, name := range Names(clean) {
		if err := catalog.CheckName(name); err != nil {
			return "", fault.Errorf(fault.Invalid, "%s: %w", clean, err)
		}
	}
	return clean, nil
}

// ErrTooDeep is the error for a path with more levels than the catalog allows.
var ErrTooDeep = fmt.Errorf("the path is past the limit of %d levels", catalog.MaxDepth)

// Names returns the names on the way from the root to a clean path. The root has none.
func Names(clean string) []string {
	if clean == "/" {
		return nil
	}
	return strings.Split(clean[1:], "/")
}

// Depth returns the number of names in a clean path.
func Depth(clean string) int { return strings.Count(strings.TrimSuffix(clean, "/"), "/") }
