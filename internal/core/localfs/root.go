// Package localfs has what put, get and verify share on the local side: a directory to stay within, and the comparison of a local
// file with an archived one.
package localfs

import (
	"cmp"
	"fmt"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// Root is the local directory that a call works below, and never leaves.
type Root struct {
	posix.Dir
	Path string
	// Name is set if the call concerns only the file of this name in the directory, rather than the whole directory.
	Name string
	// Cursor opens the directories below it, for one goroutine.
	Cursor *posix.Cursor
}

// OpenRoot opens a directory with some user's ids. An empty path is the current directory. The caller closes it.
func OpenRoot(files *posix.Agent, path, name string) (*Root, error) {
	return openRootBy(files.OpenDir, path, name)
}

// OpenRootAfresh is OpenRoot without trusting what this host has cached of the path.
func OpenRootAfresh(files *posix.Agent, path, name string) (*Root, error) {
	return openRootBy(files.OpenDirAfresh, path, name)
}

func openRootBy(open func(string) (posix.Dir, error), path, name string) (*Root, error) {
	dir, err := open(cmp.Or(path, "."))
	if err != nil {
		return nil, err
	}
	return &Root{dir, path, name, posix.NewCursor(dir)}, nil
}

// Close releases the directory. It does nothing to a nil root.
func (r *Root) Close() {
	if r != nil {
		r.Cursor.Close()
		r.Release()
	}
}

// PathOf returns the path by which the user knows something below the root.
func (r *Root) PathOf(local string) string { return pathname.Join(r.Path, local) }

// Found describes the local file at the path that corresponds to an archived file.
type Found struct {
	Stat   posix.Stat
	Err    error
	target string
}

// FindAll describes the files at some paths below the root, which all lie in one directory. Several goroutines may call it.
func (r *Root) FindAll(locals []string) []Found {
	found, names := make([]Found, len(locals)), make([]string, len(locals))
	dir, err := r.Reach(pathname.Parent(locals[0]))
	if err != nil {
		return slices.Repeat([]Found{{Err: err}}, len(locals))
	}
	defer dir.Release()
	for i, local := range locals {
		_, names[i] = pathname.Split(local)
	}
	for i, st := range dir.LstatAll(names) {
		if found[i].Err = st.Err; st.Err == nil {
			found[i] = foundAt(dir, names[i], st.Stat)
		}
	}
	return found
}

// foundAt returns the Found for a file whose stat is known. For a symbolic link it reads the target.
func foundAt(dir posix.Dir, name string, st posix.Stat) (f Found) {
	f.Stat = st
	if st.Type() == posix.TypeSymlink {
		f.target, f.Err = dir.Readlink(name)
	}
	return f
}

// DiffersAt is Found.Differs for a file in a directory, whose stat the caller has.
func DiffersAt(dir posix.Dir, name string, st posix.Stat, e *catalog.Entry) error {
	return foundAt(dir, name, st).Differs(e)
}

// Differs says how the file differs from e, as far as can be told without reading it.
func (f Found) Differs(e *catalog.Entry) error {
	switch {
	case f.Err != nil:
		return f.Err
	case f.Stat.Type() != e.Type():
		return fmt.Errorf("%w: it is a %s, not a %s", ErrDiffers, posix.TypeName(f.Stat.Mode), posix.TypeName(e.Mode))
	case f.target != e.Target:
		return fmt.Errorf("%w: it points to %s, not to %s", ErrDiffers, f.target, e.Target)
	case e.Type() == posix.TypeFile && f.Stat.Size != e.Size:
		return fmt.Errorf("%w: it has %d bytes, not %d", ErrDiffers, f.Stat.Size, e.Size)
	}
	return nil
}

// SpecialFileError returns the warning that a socket or a device cannot be archived.
func SpecialFileError(st posix.Stat) error {
	return fmt.Errorf("skipped: a %s cannot be archived", posix.TypeName(st.Mode))
}
