package fta

import (
	"cmp"
	"fmt"

	"nlda/internal/catalog"
	"nlda/internal/core/pathname"
	"nlda/internal/host/posix"
)

// localRoot is the local directory that a call works below, and never leaves.
type localRoot struct {
	posix.Dir
	path string
	// name is set if the call is about one file, under this name, rather than about a directory.
	name   string
	cursor *posix.Cursor
}

func (a *Archive) openLocalRoot(path, name string) (*localRoot, error) {
	dir, err := a.agent.OpenDir(cmp.Or(path, "."))
	if err != nil {
		return nil, err
	}
	return &localRoot{dir, path, name, posix.NewCursor(dir)}, nil
}

func (r *localRoot) close() {
	if r != nil {
		r.cursor.Close()
		r.Release()
	}
}

func (r *localRoot) pathOf(local string) string { return pathname.Join(r.path, local) }

// found is a local file that lies where an archived one belongs.
type found struct {
	stat   posix.Stat
	target string
}

func (r *localRoot) find(local string) (f found, err error) {
	parent, name := pathname.Split(local)
	dir, err := r.cursor.Dir(parent)
	if err == nil {
		f.stat, err = dir.Lstat(name)
	}
	if err != nil {
		return f, err
	}
	return foundAt(dir, name, f.stat)
}

// foundAt completes what st says of a file in a directory.
func foundAt(dir posix.Dir, name string, st posix.Stat) (f found, err error) {
	if f.stat = st; st.Type() == posix.TypeSymlink {
		f.target, err = dir.Readlink(name)
	}
	return f, err
}

// differsAt is foundAt and differs.
func differsAt(dir posix.Dir, name string, st posix.Stat, e *catalog.Entry) error {
	f, err := foundAt(dir, name, st)
	if err != nil {
		return err
	}
	return f.differs(e)
}

// differs says how the file differs from e, as far as can be told without reading it.
func (f found) differs(e *catalog.Entry) error {
	switch {
	case f.stat.Type() != e.Type():
		return fmt.Errorf("%w: it is a %s, not a %s", errDiffers, posix.TypeName(f.stat.Mode), posix.TypeName(e.Mode))
	case f.target != e.Target:
		return fmt.Errorf("%w: it points to %s, not to %s", errDiffers, f.target, e.Target)
	case e.Type() == posix.TypeFile && f.stat.Size != e.Size:
		return fmt.Errorf("%w: it has %d bytes, not %d", errDiffers, f.stat.Size, e.Size)
	}
	return nil
}

func errSpecial(st posix.Stat) error {
	return fmt.Errorf("skipped: a %s cannot be archived", posix.TypeName(st.Mode))
}
