package archivefs

import (
	"io/fs"
	"time"

	"nlda/internal/core/access"
	"nlda/internal/ops/list"
)

// fileInfo is both an fs.FileInfo and an fs.DirEntry.
type fileInfo struct {
	name string
	info list.Info
}

func (i *fileInfo) Name() string               { return i.name }
func (i *fileInfo) ModTime() time.Time         { return i.info.ModTime }
func (i *fileInfo) IsDir() bool                { return i.info.Type == list.TypeDir }
func (i *fileInfo) Sys() any                   { return i.info }
func (i *fileInfo) Info() (fs.FileInfo, error) { return i, nil }
func (i *fileInfo) String() string             { return fs.FormatFileInfo(i) }

// Size is the length of the target for a link, as in lstat.
func (i *fileInfo) Size() int64 { return i.info.Size + int64(len(i.info.Target)) }

func (i *fileInfo) Type() fs.FileMode {
	switch i.info.Type {
	case list.TypeFile:
		return 0
	case list.TypeDir:
		return fs.ModeDir
	case list.TypeSymlink:
		return fs.ModeSymlink
	case list.TypeFIFO:
		return fs.ModeNamedPipe
	}
	return fs.ModeIrregular // a later release's
}

var specialBits = map[uint32]fs.FileMode{access.SetUID: fs.ModeSetuid, access.SetGID: fs.ModeSetgid, access.Sticky: fs.ModeSticky}

func (i *fileInfo) Mode() fs.FileMode {
	mode := i.Type() | fs.FileMode(i.info.Perm)&fs.ModePerm
	for bit, flag := range specialBits {
		if i.info.Perm&bit != 0 {
			mode |= flag
		}
	}
	return mode
}
