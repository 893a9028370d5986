package pathname

import (
	"path"
	"strings"
)

// IsGlob reports whether a name or a path has a character that is special in a glob.
func IsGlob(s string) bool { return strings.ContainsAny(s, `*?[\`) }

// MatchName reports whether a name matches a glob. As in the shell, a malformed glob matches nothing.
func MatchName(glob, name string) bool {
	ok, _ := path.Match(strings.ReplaceAll(glob, "[!", "[^"), name)
	return ok
}
