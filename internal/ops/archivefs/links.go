package archivefs

import (
	"errors"
	"io/fs"
	"path"
	"slices"
	"strings"
	"syscall"

	"nlda/internal/base/fault"
	"nlda/internal/core/pathname"
	"nlda/internal/ops/list"
	"nlda/internal/ops/vfs"
)

const maxLinks = 40

var errOutside = fault.Mark(fs.ErrNotExist, errors.New("a symbolic link leads out of the file system"))

// resolve finds the file at a name, and follows the links on the way. Its last call of look is for that file.
func (f *FS) resolve(name string, followLast bool, look func(path string) (vfs.Trail, error)) (list.Info, error) {
	at, err := f.pathOf(name)
	// rest is what is still to be walked from at. It is not cleaned, since a ".." that follows a link does not undo that.
	var rest []string
	for links := 0; err == nil; {
		var trail vfs.Trail
		if trail, err = look(at); err != nil {
			break
		}
		last, reached := trail.Last(), trail.Reaches(at)
		switch {
		case len(trail) <= pathname.Depth(f.top) || len(trail) == pathname.Depth(f.top)+1 && last.Type != list.TypeDir:
			return list.Info{}, syscall.ENOENT // the top itself is gone
		case last.Type == list.TypeSymlink && (!reached || followLast || len(rest) > 0):
			links++
			if links > maxLinks {
				return list.Info{}, syscall.ELOOP
			} else if path.IsAbs(last.Target) {
				return list.Info{}, errOutside
			}
			at, rest = path.Dir(last.Path), slices.Concat(strings.Split(last.Target, "/"), pathname.Names(at)[len(trail)-1:], rest)
		case !reached || len(rest) > 0 && last.Type != list.TypeDir:
			return list.Info{}, missing(trail)
		case len(rest) == 0:
			return last, nil
		}
		at, rest, err = f.walk(at, rest)
	}
	return list.Info{}, err
}

// walk goes from the directory at along some names, up to the first ".." that needs the way so far to be looked at.
func (f *FS) walk(at string, names []string) (_ string, rest []string, err error) {
	for known := true; len(names) > 0; names = names[1:] {
		switch name := names[0]; {
		case name != ".." && name != "." && name != "":
			at, known = pathname.Join(at, name), false
		case !known:
			return at, names, nil
		case name == ".." && at == f.top:
			return "", nil, errOutside
		case name == "..":
			at = path.Dir(at)
		}
	}
	return at, nil, nil
}
