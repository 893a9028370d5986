package localfs

import (
	"errors"

	"nlda/internal/host/posix"
)

// ErrLoop is the failure of a link that a walk would follow for ever.
var ErrLoop = errors.New("it is a link to a directory that it lies in")

// Lineage is a directory and those above it, up to the top of a walk. Nil is the lineage of what holds the top.
type Lineage struct {
	inode  posix.Inode
	parent *Lineage
}

// Child returns the lineage of a subdirectory.
func (l *Lineage) Child(inode posix.Inode) *Lineage { return &Lineage{inode, l} }

// Has reports whether a directory is in the lineage.
func (l *Lineage) Has(inode posix.Inode) bool {
	for ; l != nil; l = l.parent {
		if l.inode == inode {
			return true
		}
	}
	return false
}

// IsMountPoint reports whether the directory is below the top, and on another file system than its parent.
func (l *Lineage) IsMountPoint() bool {
	return l.parent != nil && l.parent.inode.Device != l.inode.Device
}
