// Package mounts finds the file systems that a path leads through on this host, and those that are missing or have stopped
// answering.
package mounts

import (
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// mount is a place where a file system is mounted. Bind mounts of one file system have the same device.
type mount struct{ point, device string }

// unescape decodes a path in mountinfo or fstab.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace

// rows yields the fields of each line of a file that has at least n. A file that cannot be read has no rows.
func rows(file string, n int) iter.Seq[[]string] {
	return func(yield func([]string) bool) {
		text, _ := os.ReadFile(file)
		for line := range strings.Lines(string(text)) {
			if fields := strings.Fields(line); len(fields) >= n && fields[0][0] != '#' && !yield(fields) {
				return
			}
		}
	}
}

// readTable returns the device that is mounted at each mount point. It makes no call to those file systems.
func readTable() map[string]string {
	devices := map[string]string{}
	for fields := range rows("/proc/self/mountinfo", 5) {
		devices[unescape(fields[4])] = fields[2] // a later mount covers an earlier one
	}
	return devices
}

// Readlink is os.Readlink, perhaps with other rights.
type Readlink func(path string) (target string, err error)

// resolve follows an absolute path and its links, and yields each real path that it passes, from the root on. It yields a path
// before it makes any call on it, so the caller can stop short of a file system that hangs. A name that cannot be looked at is
// taken not to be a link.
func resolve(path string, readlink Readlink) iter.Seq[string] {
	const maxLinks = 40
	return func(yield func(string) bool) {
		at, rest := "/", path
		for links := 0; yield(at) && rest != ""; {
			var name string
			name, rest, _ = strings.Cut(strings.TrimLeft(rest, "/"), "/")
			next := filepath.Join(at, name)
			if !yield(next) {
				return
			}
			target, err := readlink(next)
			if err != nil || links == maxLinks {
				at = next
				continue
			}
			links, rest = links+1, target+"/"+rest
			if filepath.IsAbs(target) {
				at = "/"
			}
		}
	}
}

// At returns the device and the type of the file system that is mounted on a real path, or empty strings. It makes no call to it.
func At(point string) (device, kind string) {
	for fields := range rows("/proc/self/mountinfo", 5) {
		if dash := slices.Index(fields, "-"); unescape(fields[4]) == point && dash > 4 && dash+1 < len(fields) {
			device, kind = fields[2], fields[dash+1]
		}
	}
	return device, kind
}

// RealPath returns a path without its links. Unlike filepath.EvalSymlinks, it works if the last name is a mount that is dead.
func RealPath(path string) (last string) {
	if !filepath.IsAbs(path) {
		dir, _ := os.Getwd() // without one, the use of the path fails
		path = dir + "/" + path
	}
	for at := range resolve(path, os.Readlink) {
		last = at
	}
	return last
}
