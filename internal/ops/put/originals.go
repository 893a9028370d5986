package put

import (
	"path/filepath"
	"slices"

	"nlda/internal/host/posix"
)

// original describes a local directory on the way to a source. With the option Parents, the archive gets a copy of it. Its fields are
// exported for encoding/gob.
type original struct {
	Path string
	// Seen says that Stat and Xattrs have been read.
	Seen   bool
	Stat   posix.Stat
	Xattrs map[string][]byte
}

// originals returns the local directories on the way to a source, if the option Parents is set. The last directories on the way to
// its target are copies of them.
func (o *Options) originals(source string) (all []original) {
	for dir := filepath.Dir(filepath.Clean(source)); o.Parents && dir != "." && dir != "/"; dir = filepath.Dir(dir) {
		all = append(all, original{Path: dir})
	}
	slices.Reverse(all)
	return all
}

// look reads the directory's attributes, unless that has been done. It reports whether they are known.
func (o *original) look(local *posix.Agent) bool {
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

// copyAttrs gives the entry of an implied directory the attributes of its original, if they can be read.
func (it *item) copyAttrs(local *posix.Agent, from original) {
	if !from.look(local) {
		return
	}
	it.stat = from.Stat
	it.describe(it.entry.Name)
	if it.takeXattrs(from.Xattrs, nil) != nil {
		it.entry.Xattrs = nil
	}
}
