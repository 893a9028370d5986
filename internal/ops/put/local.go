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

// localDir is an open local directory, and its place in a source.
type localDir struct {
	posix.Dir
	path string
	// named is set for the directory that holds a source. For any other directory, source is the source that it lies in, and below
	// is its path within that source.
	named         bool
	source, below string
	// listed is the part of the directory's listing that the walk is working on.
	listed posix.Listing
}

// placeOf returns the source that a name in the directory belongs to, and the name's path within that source.
func (d *localDir) placeOf(name string) (source, below string) {
	if d.named {
		return d.pathOf(name), ""
	}
	return d.source, pathname.Join(d.below, name)
}

func (d *localDir) pathOf(name string) string {
	if name == "." {
		return d.path
	}
	return pathname.Join(d.path, name)
}

func (d *localDir) sub(name string) (*localDir, error) {
	dir, err := d.Sub(name)
	source, below := d.placeOf(name)
	return &localDir{Dir: dir, path: d.pathOf(name), source: source, below: below}, err
}

// openParent opens a directory that pathname.SplitLocal returned.
func openParent(local *posix.Agent, dir string) (*localDir, error) {
	opened, err := local.OpenDir(cmp.Or(dir, "."))
	return &localDir{Dir: opened, path: dir, named: true}, err
}

// openParentAfresh is like openParent, for a directory whose files are to be stored. It bypasses this host's cache of names, which
// could lead to a directory that another host has since replaced.
func openParentAfresh(local *posix.Agent, dir string) (*localDir, error) {
	opened, err := local.OpenDirAfresh(cmp.Or(dir, "."))
	return &localDir{Dir: opened, path: dir, named: true}, err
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
