package scan

import (
	"cmp"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"

	"nlda/internal/core/pathname"
	"nlda/internal/core/selection"
	"nlda/internal/host/posix"
)

// Place is where a local directory lies.
type Place struct {
	Path string
	// Named is set for the directory that holds a source. For any other directory, Source is the source that it lies in, and Below
	// is its path within that source.
	Named         bool
	Source, Below string
}

// Within returns the source that a name in the directory belongs to, and the name's path within that source.
func (d Place) Within(name string) (source, below string) {
	if d.Named {
		return d.PathOf(name), ""
	}
	return d.Source, pathname.Join(d.Below, name)
}

// PathOf returns the path by which the user knows a name in the directory.
func (d Place) PathOf(name string) string {
	if name == "." {
		return d.Path
	}
	return pathname.Join(d.Path, name)
}

// Down returns the place of a subdirectory.
func (d Place) Down(name string) Place {
	source, below := d.Within(name)
	return Place{Path: d.PathOf(name), Source: source, Below: below}
}

// Dir is an open local directory, which several goroutines may share.
type Dir struct {
	posix.Dir
	Place
	holders atomic.Int32
}

// Open opens the directory at a place, by its path.
func Open(local *posix.Agent, at Place, followLinks bool) (*Dir, error) {
	opened, err := local.OpenDir(dirOrDot(at.Path))
	return &Dir{Dir: opened.FollowingLinks(followLinks), Place: at}, err
}

// Enter reaches a subdirectory.
func (d *Dir) Enter(name string) (*Dir, error) {
	reached, err := d.Reach(name)
	return &Dir{Dir: reached, Place: d.Down(name)}, err
}

// Hold keeps the directory open until one more call of Release.
func (d *Dir) Hold() { d.holders.Add(1) }

// Release closes the directory, unless it is held.
func (d *Dir) Release() {
	if d.holders.Add(-1) < 0 {
		d.Dir.Release()
	}
}

// dirOrDot returns the path by which to open a directory that pathname.SplitLocal returned.
func dirOrDot(dir string) string { return cmp.Or(dir, ".") }

// covered reports whether the put of s.Within, the source that s seems to lie in, will really reach s, with no symbolic link
// between and, for oneFileSystem, no mount point.
func covered(local *posix.Agent, s selection.Source, oneFileSystem bool) bool {
	if s.Within == "" {
		return false
	}
	below, err := filepath.Rel(s.Within, s.Path)
	if err != nil || !filepath.IsLocal(below) {
		return false
	}
	dir, name := locate(local, s.Within)
	parent, err := Open(local, Place{Path: dir}, false)
	if err != nil {
		return false
	}
	defer parent.Release()
	cursor := posix.NewCursor(parent.Dir)
	defer cursor.Close()
	top := name
	dir, name = pathname.Split(pathname.Join(name, below))
	holder, err := cursor.Dir(dir)
	if err != nil {
		return false
	}
	st, err := holder.Lstat(name)
	if oneFileSystem {
		if topStat, err := parent.Lstat(top); err != nil || topStat.Inode.Device != st.Inode.Device {
			return false
		}
	}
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
