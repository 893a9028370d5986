package dirstore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync/atomic"

	"nlda/internal/host/posix"
	"nlda/internal/store"
)

const labelFile = "label"

// Disk says where one disk is mounted.
type Disk struct {
	ID     store.DiskID
	Path   string
	Host   string
	Weight float64
}

type disk struct {
	Disk
	label     string
	semaphore func() semaphore
	// synced says which subdirectories this process knows to be durable. A subdirectory that exists may not be, because the
	// process that made it may not have synced it yet.
	synced [256]atomic.Bool
}

func label(archive string, id store.DiskID) string {
	return fmt.Sprintf("nlda-disk 1\narchive %s\ndisk %s\n", archive, id)
}

// Format makes a directory into a disk of an archive.
func Format(archive string, d Disk) error {
	if err := posix.Self.MkdirAllSync(d.Path); err != nil {
		return err
	}
	return posix.WriteNewFile(filepath.Join(d.Path, labelFile), []byte(label(archive, d.ID)), 0o666)
}

// Unformat undoes Format, as far as it can. It leaves another archive's disk alone.
func Unformat(archive string, d Disk) {
	if ours := (&disk{Disk: d, label: label(archive, d.ID)}); ours.check() == nil {
		_ = os.Remove(filepath.Join(d.Path, labelFile))
	}
}

// check reads the disk's label, and returns store.ErrDiskDown if the mount point is empty or has another disk mounted on
// it.
func (d *disk) check() error {
	text, err := os.ReadFile(filepath.Join(d.Path, labelFile))
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%w: %s has no label: is it mounted?", store.ErrDiskDown, d.Path)
	case err != nil:
		return fmt.Errorf("%w: %w", store.ErrDiskDown, err)
	case string(text) != d.label:
		return fmt.Errorf("%w: %s has the label of another disk", store.ErrDiskDown, d.Path)
	}
	return nil
}

func (d *disk) path(name store.ShardName) string {
	file := name.String()
	return filepath.Join(d.Path, file[:2], file)
}
