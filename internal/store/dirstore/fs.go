package dirstore

import (
	"io"
	"os"

	"nlda/internal/host/posix"
)

// FS has the calls by which a Store changes its disks. Tests replace it to fail a step, or to drop what was not synced.
type FS interface {
	Mkdir(path string) error
	Create(path string) (File, error) // it must not exist
	SyncDir(path string) error
	Remove(path string) error
}

// File is a shard being written.
type File interface {
	io.WriteCloser
	Sync() error
	// SyncCoversPath reports whether Sync also makes the file's name durable, and those of the directories above it.
	SyncCoversPath() bool
}

// OS is the real FS. Whatever the umask, it lets only the owner and the group write.
type OS struct{}

// Mkdir implements FS.
func (OS) Mkdir(path string) error { return os.Mkdir(path, 0o775) }

// Create implements FS.
func (OS) Create(path string) (File, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o664)
	return osFile{f}, err
}

type osFile struct{ *os.File }

func (f osFile) SyncCoversPath() bool { return posix.HasOrderedJournal(f.File) }

// SyncDir implements FS.
func (OS) SyncDir(path string) error { return posix.SyncDir(path) }

// Remove implements FS.
func (OS) Remove(path string) error { return os.Remove(path) }
