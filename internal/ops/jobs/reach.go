package jobs

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"

	"nlda/internal/base/fault"
	"nlda/internal/core/mover"
	"nlda/internal/core/report"
	"nlda/internal/core/sight"
	"nlda/internal/host/mounts"
	"nlda/internal/host/posix"
)

// This file has the checks that a daemon sees the same local files as the host that a request comes from. They fail with
// mover.ErrOutOfReach, unless the failure may be temporary.

// maxRootInode is the highest inode number that a common file system gives to its root: 256 is that of Btrfs.
const maxRootInode = 256

// outOfReach marks an error, unless it is nil or may be temporary.
func outOfReach(err error) error {
	if errors.Is(err, fault.Unavailable) {
		return err
	}
	return fault.Mark(mover.ErrOutOfReach, err)
}

func notSameDir(path string, why error) error {
	return outOfReach(fault.Errorf(fault.Invalid, "%s is not the same directory on the mover %s (%w): use a file system that both hosts have mounted, or a pipe",
		path, mover.HostName(), why))
}

func checkSameDir(files *posix.Agent, dir posix.DirIdentity) error {
	here, err := files.Identify(dir.Path)
	switch {
	case report.IsStoreError(err):
		return outOfReach(err)
	case errors.Is(err, fs.ErrPermission):
		return outOfReach(fault.Errorf(fault.Denied, "%s, on the mover %s: %w", dir.Path, mover.HostName(), err))
	case err != nil:
		return notSameDir(dir.Path, err)
	case here.Private && !dir.Private && (!here.Same(dir) || here.Inode.Number <= maxRootInode):
		// Equal numbers could mean that this host exports the directory. But low ones prove nothing: the root of a shared file
		// system has one, and so can a bare mount point, or the root of a local disk.
		return notSameDir(dir.Path, errors.New("its file system is not mounted there"))
	case !here.Same(dir):
		return notSameDir(dir.Path, errors.New("another directory has that path there"))
	}
	return nil
}

// recheckDirs is for the end of a transfer. If a file system was unmounted just after checkSameDir, the transfer has used the bare
// directory below it. A path that leads nowhere by now has not been used in that way.
func recheckDirs(files *posix.Agent, dirs []posix.DirIdentity) error {
	checked := map[uint64]bool{}
	for _, dir := range dirs {
		if checked[dir.Inode.Device] {
			continue
		}
		err := checkSameDir(files, dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
			return err
		}
		checked[dir.Inode.Device] = err == nil
	}
	return nil
}

// dirs returns the directories as the job's submitter saw them.
func (o *Order) dirs() (dirs []posix.DirIdentity) {
	for _, dir := range o.Sightings {
		dirs = append(dirs, dir.Posix())
	}
	return dirs
}

// localPaths returns the local paths that a job uses. The working directory stands for those in a list.
func (o *Order) localPaths(isGet bool) (paths []string) {
	for _, dir := range o.Sightings {
		paths = append(paths, dir.Path)
	}
	if isGet {
		return append(paths, o.Dest)
	} else if o.Listed {
		paths = append(paths, ".")
	}
	return append(paths, o.Sources...)
}

// checkReach checks that this daemon can work on a job's files.
func (o *Order) checkReach(files *posix.Agent, isGet bool) error {
	if _, err := files.Lstat("/"); err != nil {
		return outOfReach(err)
	}
	for _, dir := range o.dirs() {
		if err := checkSameDir(files, dir); err != nil {
			return err
		}
	}
	if len(o.Sightings) > 0 {
		return nil
	}
	// Slurm's hooks cannot see the files, so this host's own list of what it should have mounted is all that there is to go by.
	missing := mounts.ReadMissing(true)
	for _, path := range o.localPaths(isGet) {
		if point := missing.OnTheWayTo(o.absolute(path)); point != "" {
			return notSameDir(o.absolute(path), fmt.Errorf("%s is not mounted there", point))
		}
	}
	if isGet || o.OneFileSystem || len(missing) == 0 {
		return nil
	}
	expected, survey := mounts.ReadMissing(false), sight.New(selectionOf(o, nil))
	for _, source := range o.Sources {
		for _, below := range expected.Below(o.absolute(source)) {
			if !survey.Excludes(source, below) {
				return notSameDir(o.absolute(source), fmt.Errorf("%s in it is not mounted there", below))
			}
		}
	}
	return nil
}

func (o *Order) absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return o.Dir + "/" + path
}
