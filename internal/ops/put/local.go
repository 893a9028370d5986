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
	// named is set for the directory that holds a source; any other has the source that it is in, and its path below that.
	named         bool
	source, below string
	// listed is the part of its listing that the walk is in.
	listed posix.Listing
}

// placeOf returns the source that a name in the directory is or is in, and its path below that.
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

// openParent opens the directory that splitLocal returned.
func openParent(local *posix.Agent, dir string) (*localDir, error) {
	opened, err := local.OpenDir(cmp.Or(dir, "."))
	return &localDir{Dir: opened, path: dir, named: true}, err
}

// openParentAfresh is openParent for a directory whose files are to be stored. A path that this host has cached could lead to
// one that another has since replaced.
func openParentAfresh(local *posix.Agent, dir string) (*localDir, error) {
	opened, err := local.OpenDirAfresh(cmp.Or(dir, "."))
	return &localDir{Dir: opened, path: dir, named: true}, err
}

// covered reports whether putting the source that s seems to be within will really reach it, with no link between.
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
	// The other source stores a link as a link, but this one may ask for what is behind it.
	return err == nil && (st.Type() != posix.TypeSymlink || !strings.HasSuffix(s.Path, "/") && pathname.OwnName(s.Path) != "")
}

// locate is splitLocal for the source of a put. A slash after a symbolic link makes it stand for the directory that it leads to.
func locate(local *posix.Agent, source string) (dir, name string) {
	if dir, name = pathname.SplitLocal(source); name != "." && strings.HasSuffix(source, "/") {
		if st, err := local.Lstat(dir + name); err == nil && st.Type() == posix.TypeSymlink {
			return source, "."
		}
	}
	return dir, name
}

// LocalName returns the name under which a local path lands in a directory: none for the root.
func LocalName(files *posix.Agent, p string) string {
	if _, name := pathname.SplitLocal(p); name != "." {
		return name
	}
	_, name := path.Split(path.Clean("/" + files.Absolute(p)))
	return name
}
