package usercmd

import (
	"context"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"nlda/internal/cli/app"
	"nlda/internal/cli/display"
	"nlda/internal/cli/exit"
)

// Other archivers take no DEST, so their users write `fta put *`. The last file then becomes the name of a directory and is not
// stored, while the command exits 0. These checks refuse a DEST that looks like one more source. They belong to the command,
// since only a shell's glob or a person leaves a word out.

// checkPutDest refuses a DEST that is a local file, or a local directory beside a source.
func checkPutDest(sources []string, dest string) error {
	isDest := func(source string) bool { return path.Clean(source) == path.Clean(dest) }
	if _, err := os.Lstat(dest); err != nil || isExplicitDir(dest) || slices.ContainsFunc(sources, isDest) {
		return nil //nolint:nilerr // a path that does not exist cannot be a source
	}
	what := "a local file"
	if st, err := os.Stat(dest); err == nil && st.IsDir() {
		what = "a local directory beside the sources"
		if !isBeside(sources, dest) {
			return nil
		}
	}
	return forgottenDest(dest, what, "stored", "a directory of the archive")
}

// checkGetDest refuses a DEST that is no local directory, but is in the archive beside a source.
func checkGetDest(ctx context.Context, archive app.Archive, sources []string, dest string) error {
	if st, err := os.Stat(dest); err == nil && st.IsDir() || isExplicitDir(dest) || !isBeside(sources, dest) {
		return nil
	}
	info, err := archive.Stat(ctx, dest)
	isDest := func(source string) bool { return path.Clean("/"+source) == info.Path }
	if err != nil || slices.ContainsFunc(sources, isDest) {
		return nil //nolint:nilerr // if the archive has a fault, the get itself reports it
	}
	return forgottenDest(dest, fmt.Sprintf("a %s in the archive beside the sources", info.Type), "recalled", "a local directory")
}

func forgottenDest(dest, what, done, wanted string) error {
	return exit.UsageError(fmt.Sprintf("DEST seems to be missing: the last word, %s, is %s, and would not be %s. Nothing was done. "+
		"Add %s as the last word; or if this one is meant as DEST, write %s", display.Quote(dest), what, done, wanted, display.Quote(strings.TrimRight(dest, "/")+"/.")))
}

// isExplicitDir reports whether a path is the root or ends in . or .., which no shell's glob ends with.
func isExplicitDir(p string) bool {
	last := path.Base(p)
	return last == "/" || last == "." || last == ".."
}

// isBeside reports whether one glob could have given both dest and one of the sources, as * or */out would. It goes by how they are
// written, so a relative source is never beside an absolute DEST.
func isBeside(sources []string, dest string) bool {
	dest = path.Clean(dest)
	return slices.ContainsFunc(sources, func(source string) bool {
		source = path.Clean(source)
		dir, destDir := path.Dir(source), path.Dir(dest)
		cousins := path.Base(source) == path.Base(dest) && path.Dir(dir) == path.Dir(destDir) && !isExplicitDir(dir) && !isExplicitDir(destDir)
		return !isExplicitDir(source) && (dir == destDir || cousins)
	})
}
