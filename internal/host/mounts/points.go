package mounts

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Points is some of this host's mount points, in order.
type Points []string

// ReadPoints lists the mount points. It makes no call to their file systems.
func ReadPoints() Points { return slices.Sorted(maps.Keys(readTable())) }

// ReadMissing lists the mount points in /etc/fstab that have nothing mounted. With noauto, it includes those that have that option.
func ReadMissing(noauto bool) (missing Points) {
	mounted := readTable()
	for fields := range rows("/etc/fstab", 2) {
		wanted := noauto || len(fields) < 4 || !slices.Contains(strings.Split(fields[3], ","), "noauto")
		if point := filepath.Clean(unescape(fields[1])); wanted && point != "/" && len(mounted) > 0 && mounted[point] == "" {
			missing = append(missing, point)
		}
	}
	slices.Sort(missing)
	return missing
}

// OnTheWayTo returns the first of the mount points that an absolute path leads through, or "".
func (p Points) OnTheWayTo(path string) string {
	if len(p) == 0 {
		return ""
	}
	for at := range resolve(path, os.Readlink) {
		if slices.Contains(p, at) {
			return at
		}
	}
	return ""
}

// Below returns the mount points that lie below a directory, relative to it. It follows a link only if the path ends in a slash, and
// finds nothing below anything but a directory.
func (p Points) Below(dir string) (below []string) {
	if len(p) == 0 {
		return nil
	}
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	defer func() { _ = unix.Close(fd) }() // nothing was written
	top, err := os.Readlink(fmt.Sprint("/proc/self/fd/", fd))
	if err != nil {
		return nil
	}
	top = strings.TrimSuffix(top, "/") + "/"
	first, _ := slices.BinarySearch(p, top)
	for _, point := range p[first:] {
		rest, is := strings.CutPrefix(point, top)
		if !is {
			break
		} else if rest != "" {
			below = append(below, rest)
		}
	}
	return below
}
