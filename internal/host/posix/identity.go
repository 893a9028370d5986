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

// DirIdentity is what one host sees at the path of a directory. Another host can use it to tell whether the same path leads
// to the same directory there. For example, every host has a /tmp, but each has its own.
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

// Same reports whether two identities are of the same directory. Hosts that share a file system agree on its inode numbers,
// but not on its device number. A file system that is private on only one of the hosts can still be the same, because that
// host may export it to the other.
func (s DirIdentity) Same(other DirIdentity) bool {
	if s.Private && other.Private {
		return s.Boot == other.Boot && s.Inode == other.Inode
	}
	return s.Inode.Number == other.Inode.Number
}

// Identifier collects the directory identities that are sent with one request, so that the daemon can check the request's
// paths. It gives one for each directory up to a limit, and after that one for each further file system. Its methods return
// false when there is no new identity to send.
type Identifier struct {
	seen    map[Inode]bool
	devices map[uint64]bool
	last    string
}

// Source returns the identity of a source: of the path itself if it is a directory, or else of its parent. A path that does
// not exist here might exist on the other host, so it is treated as in Dest.
func (i *Identifier) Source(path string) (DirIdentity, bool) {
	st, err := Self.Lstat(path) // with a slash at the end this follows a link, as a put does
	if err != nil {
		return i.Dest(path)
	} else if st.Type() != TypeDir {
		path = parentOf(path)
	}
	return i.identify(path)
}

// Dest returns the identity of the deepest directory that exists along a path. The path itself need not exist yet.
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

// parentOf returns a path without its last name. filepath.Dir would also clean link/.. to ., which can be another
// directory.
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
