package put

import (
	"cmp"
	"path"
	"path/filepath"
	"strings"

	"nlda/internal/core/pathname"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// place is where a local directory lies.
type place struct {
	path string
	// named is set for the directory that holds a source. For any other directory, source is the source that it lies in, and below
	// is its path within that source.
	named         bool
	source, below string
}

// localDir is an open local directory.
type localDir struct {
	posix.Dir
	place
}

// placeOf returns the source that a name in the directory belongs to, and the name's path within that source.
func (d place) placeOf(name string) (source, below string) {
	if d.named {
		return d.pathOf(name), ""
	}
	return d.source, pathname.Join(d.below, name)
}

func (d place) pathOf(name string) string {
	if name == "." {
		return d.path
	}
	return pathname.Join(d.path, name)
}

func (d place) sub(name string) place {
	source, below := d.placeOf(name)
	return place{path: d.pathOf(name), source: source, below: below}
}

// dirOrDot returns the path by which to open a directory that pathname.SplitLocal returned.
func dirOrDot(dir string) string { return cmp.Or(dir, ".") }

// openParent opens a directory that pathname.SplitLocal returned.
func openParent(local *posix.Agent, dir string) (*localDir, error) {
	opened, err := local.OpenDir(dirOrDot(dir))
	return &localDir{opened, place{path: dir, named: true}}, err
}

// covered reports whether the put of s.Within, the source that s seems to lie in, will really reach s, with no symbolic link
// between.
func covered(local *posix.Agent, s selection.Source) bool {
	if s.Within == "" {
		return false
	}
	below, err := filepath.Rel(s.Within, s.Path)
	if err != nil || !filepath.IsLocal(below) {
		return false
	}
	dir, name := locate(local, s.Within)
	parent, err := openParent(local, dir)
	if err != nil {
		return false
	}
	defer parent.Release()
	cursor := posix.NewCursor(parent.Dir)
	defer cursor.Close()
	dir, name = pathname.Split(pathname.Join(name, below))
	holder, err := cursor.Dir(dir)
	if err != nil {
		return false
	}
	st, err := holder.Lstat(name)
	// The enclosing source stores a link as a link, but s may ask for the directory that the link leads to.
	return err == nil && (st.Type() != posix.TypeSymlink || !strings.HasSuffix(s.Path, "/") && pathname.OwnName(s.Path) != "")
}

// locate is like pathname.SplitLocal, for the source of a put. A symbolic link followed by a slash stands for the directory that it
// leads to.
func locate(local *posix.Agent, source string) (dir, name string) {
	dir, name = pathname.SplitLocal(source)
	if name != "." && strings.HasSuffix(source, "/") {
		if st, err := local.Lstat(dir + name); err == nil && st.Type() == posix.TypeSymlink {
			return source, "."
		}
	}
	return dir, name
}

// LocalName returns the name that a local path gets in the destination directory. It is empty for the root.
func LocalName(files *posix.Agent, p string) string {
	if _, name := pathname.SplitLocal(p); name != "." {
		return name
	}
	_, name := path.Split(path.Clean("/" + files.Absolute(p)))
	return name
}
