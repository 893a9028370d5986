package posix

import (
	"errors"
	"slices"
	"strings"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// lacksOpenat2 is set on a kernel before 5.6, and under a container's filter.
var lacksOpenat2 atomic.Bool

// Reach returns the directory at a slash-separated path below this one, through real directories only. It does not open the
// directory, which spares a network file system a call. So the result serves to reach the names in it, and for Stat, but not to list,
// sync or change the directory itself. The caller releases it.
func (d Dir) Reach(path string) (Dir, error) { return d.below(path, unix.O_PATH) }

// OpenBelow is like Reach, but opens the directory as Sub does.
func (d Dir) OpenBelow(path string) (Dir, error) {
	dir, err := d.below(path, unix.O_RDONLY|unix.O_NOATIME)
	if errors.Is(err, unix.EACCES) {
		return d.Reach(path)
	}
	return dir, err
}

func (d Dir) below(path string, flags int) (Dir, error) {
	if d.as != nil {
		_, fd, err := d.as.ask(agentRequest{Op: opBelow, Name: path, Number: int64(flags), Follow: d.follows}, d.fd)
		return Dir{File{fd, d.as}, d.follows}, err
	}
	names := strings.Split(path, "/")
	if slices.Contains(names, "..") || strings.HasPrefix(path, "/") {
		return Dir{}, errors.New("the path leads outside its root")
	} else if path == "" {
		names[0] = "."
	}
	at := d
	for len(names) > 0 {
		next, n, err := at.descend(names, flags)
		if at != d {
			at.Release()
		}
		if err != nil {
			return Dir{}, err
		}
		at, names = next, names[n:]
	}
	return at, nil
}

// descend goes down by as many of some names as one call can take, and returns how many. It uses flags only for the last name of all.
func (d Dir) descend(names []string, flags int) (to Dir, n int, err error) {
	flagsFor := func(n int) int {
		if n < len(names) {
			return unix.O_PATH | unix.O_DIRECTORY | unix.O_NOFOLLOW
		}
		return flags | unix.O_DIRECTORY | unix.O_NOFOLLOW
	}
	for length := 0; n < len(names) && length+len(names[n]) < unix.PathMax && !lacksOpenat2.Load(); n++ {
		length += len(names[n]) + 1
	}
	if to.follows = d.follows; n > 1 { // a link on the way makes this fail
		to.fd, err = openSparingATime(flagsFor(n), func(flags int) (int, error) {
			return unix.Openat2(d.fd, strings.Join(names[:n], "/"), &unix.OpenHow{Flags: uint64(flags | unix.O_CLOEXEC), Resolve: unix.RESOLVE_NO_SYMLINKS})
		})
		if err == nil {
			return to, n, nil
		}
		// Any other failure is met again name by name, where its error names the true cause.
		lacksOpenat2.Store(errors.Is(err, unix.ENOSYS))
	}
	to.File, err = d.open(names[0], flagsFor(1), 0)
	return to, 1, err
}

// Cursor reaches directories below a root, and keeps the most recent one. It is not safe for concurrent use.
type Cursor struct {
	root Dir
	path string // the path of dir below the root; empty while dir is the root
	dir  Dir
}

// NewCursor returns a cursor at root. The cursor never closes root.
func NewCursor(root Dir) *Cursor { return &Cursor{root: root, dir: root} }

// Dir is Reach from the root. The result is valid until the next call.
func (c *Cursor) Dir(path string) (Dir, error) {
	if path == c.path {
		return c.dir, nil
	}
	rest, below := strings.CutPrefix(path, c.path+"/")
	if !below {
		c.Close()
		rest = path
	}
	if path == "" {
		return c.root, nil
	}
	next, err := c.dir.Reach(rest)
	c.Close()
	if err == nil {
		c.dir, c.path = next, path
	}
	return next, err
}

// Close returns the cursor to its root.
func (c *Cursor) Close() {
	if c.path != "" {
		c.dir.Release()
	}
	c.dir, c.path = c.root, ""
}
