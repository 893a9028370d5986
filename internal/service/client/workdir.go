package client

import (
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"nlda/fta"
)

// RealWorkDir returns the path of the working directory without links. A shell may have reached it by a link that other hosts lack,
// such as one in a home directory.
func RealWorkDir() (string, error) { return unix.Getwd() }

// linkToWorkDir returns the path by which the shell reached the working directory, if a put would name the source "." after a link
// at its end. A daemon, which is given the real path, would choose another name. Otherwise it returns "".
func linkToWorkDir(t fta.Transfer) string {
	if t.Put == nil || t.Put.AsName || t.Put.Parents {
		return ""
	}
	spelt, speltErr := os.Getwd()
	resolved, resolvedErr := RealWorkDir()
	if speltErr != nil || resolvedErr != nil || path.Base(spelt) == path.Base(resolved) {
		return ""
	}
	return spelt
}

func isWorkDir(source string) bool {
	return source != "" && !strings.Contains(source, "..") && path.Clean(source) == "."
}

// NeedsLinkToWorkDir reports whether a transfer may give other names if it is run from RealWorkDir.
func NeedsLinkToWorkDir(t fta.Transfer) bool {
	return linkToWorkDir(t) != "" && (t.Put.List != nil || slices.ContainsFunc(t.Sources, isWorkDir))
}

// keepNames returns a transfer that gives the same names through a daemon as t does in this process.
func keepNames(t fta.Transfer) fta.Transfer {
	if !NeedsLinkToWorkDir(t) {
		return t
	}
	link, opts := linkToWorkDir(t), *t.Put
	t.Put = &opts
	if len(t.Sources) == 1 && opts.List == nil {
		opts.AsName, t.Dest = true, strings.TrimRight(t.Dest, "/")+"/"+path.Base(link)
		return t
	}
	// One of several sources cannot be given a name, so the daemon has to follow the link too.
	respell := func(source string) string {
		if isWorkDir(source) {
			return link + "/."
		}
		return source
	}
	t.Sources = slices.Clone(t.Sources)
	for i, source := range t.Sources {
		t.Sources[i] = respell(source)
	}
	if list := opts.List; list != nil {
		opts.List = func(yield func(string, error) bool) {
			for source, err := range list {
				if !yield(respell(source), err) {
					return
				}
			}
		}
	}
	return t
}
