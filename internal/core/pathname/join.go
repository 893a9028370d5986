package pathname

import (
	"path"
	"path/filepath"
	"strings"
)

// Join joins two parts of a path, either of which may be empty, and changes nothing in them.
func Join(dir, name string) string {
	if dir == "" || name == "" || strings.HasSuffix(dir, "/") {
		return dir + name
	}
	return dir + "/" + name
}

// Split is the reverse of Join for a relative path.
func Split(p string) (dir, name string) {
	dir, name = path.Split(p)
	return strings.TrimSuffix(dir, "/"), name
}

// Parent returns the directory of a relative path, which is empty at the top.
func Parent(local string) string {
	parent, _ := Split(local)
	return parent
}

// SplitLocal returns the directory of a local path and its name there. It does not clean the path, since .. after a symbolic link
// leads to the parent of the link's target. A path that ends in . or .. is its own directory, with the name ".".
func SplitLocal(p string) (dir, name string) {
	dir, name = filepath.Split(strings.TrimRight(p, "/"))
	if name == "" || name == "." || name == ".." {
		return p, "."
	}
	return dir, name
}

// OwnName returns the last name in a source's path. It returns "" for /, and for a path that ends in "." or "..".
func OwnName(source string) string {
	if _, name := SplitLocal(source); name != "." {
		return name
	}
	return ""
}
