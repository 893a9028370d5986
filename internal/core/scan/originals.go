package scan

import (
	"path/filepath"
	"slices"

	"nlda/internal/host/posix"
)

// Original describes a local directory on the way to a source. With the option Parents, the archive gets a copy of it.
type Original struct {
	Path string
	// Seen says that Stat and Xattrs have been read.
	Seen   bool
	Stat   posix.Stat
	Xattrs map[string][]byte
}

// originals returns the local directories on the way to a source, if the option Parents is set. The last directories on the way to
// its target are copies of them.
func (s *Scanner) originals(source string) (all []Original) {
	for dir := filepath.Dir(filepath.Clean(source)); s.Sources.Parents() && dir != "." && dir != "/"; dir = filepath.Dir(dir) {
		all = append(all, Original{Path: dir})
	}
	slices.Reverse(all)
	return all
}

// Look reads the directory's attributes, unless that has been done. It reports whether they are known.
func (o *Original) Look(local *posix.Agent) bool {
	if o.Seen {
		return true
	}
	dir, err := local.OpenDir(o.Path)
	if err != nil {
		return false
	}
	defer dir.Release()
	if o.Stat, err = dir.Stat(); err != nil {
		return false
	}
	if o.Xattrs, err = dir.Child(".").Xattrs(); err != nil {
		o.Xattrs = nil
	}
	o.Seen = true
	return true
}
