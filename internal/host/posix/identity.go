package posix

import (
	"cmp"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// DirIdentity is what one host sees at the path of a directory. With it another can tell whether the path means the same there:
// /tmp is on every host, and is a different directory on each.
type DirIdentity struct {
	Path  string
	Boot  string // tells hosts apart
	Inode Inode
	// Private says that the file system is one that only a single host can mount.
	Private bool
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

// Identify looks at the directory that a path leads to.
func (a *Agent) Identify(path string) (DirIdentity, error) {
	dir, err := a.cwd().open(path, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return DirIdentity{}, err
	}
	defer dir.Release()
	st, err := dir.Stat()
	return DirIdentity{path, bootID(), st.Inode, slices.Contains(privateTypes, dir.fsType())}, err
}

// Same reports whether two sightings are of one directory. Hosts agree on the inode numbers of a file system that they
// share, but not on its device number. If it is private on one, that one may be the other's server.
func (s DirIdentity) Same(other DirIdentity) bool {
	if s.Private && other.Private {
		return s.Boot == other.Boot && s.Inode == other.Inode
	}
	return s.Inode.Number == other.Inode.Number
}

// Identifier chooses the sightings that vouch for the paths of one request: one of each directory up to a limit, and then one of
// each further file system.
type Identifier struct {
	seen    map[Inode]bool
	devices map[uint64]bool
	last    string
}

// Source sights a file's directory, or a directory itself. One that is not there could be on the other host.
func (i *Identifier) Source(path string) (DirIdentity, bool) {
	st, err := Self.Lstat(path) // which, with a slash at the end, follows a link as a put does
	if err != nil {
		return i.Dest(path)
	} else if st.Type() != TypeDir {
		path = parentOf(path)
	}
	return i.identify(path)
}

// Dest sights the last directory on the way to a path that need not be there yet.
func (i *Identifier) Dest(path string) (DirIdentity, bool) {
	for {
		if st, err := StatPath(path); err == nil && st.Type() == TypeDir {
			return i.identify(path)
		} else if path == parentOf(path) {
			return DirIdentity{}, false
		}
		path = parentOf(path)
	}
}

// parentOf is not filepath.Dir, which takes link/.. for . and so names another directory.
func parentOf(path string) string {
	if strings.Trim(path, "/") == "" {
		return path
	}
	parent, _ := filepath.Split(strings.TrimRight(path, "/"))
	return cmp.Or(parent, ".")
}

func (i *Identifier) identify(dir string) (DirIdentity, bool) {
	const most = 64
	if dir == i.last {
		return DirIdentity{}, false
	}
	i.last = dir
	if i.seen == nil {
		i.seen, i.devices = map[Inode]bool{}, map[uint64]bool{}
	}
	s, err := Self.Identify(dir)
	if err != nil || i.seen[s.Inode] || len(i.seen) >= most && i.devices[s.Inode.Device] {
		return DirIdentity{}, false
	}
	i.seen[s.Inode], i.devices[s.Inode.Device] = true, true
	return s, true
}
