package scan

import (
	"errors"

	"nlda/internal/host/config"
	"nlda/internal/host/posix"
)

var errOwn = errors.New("it is part of the archive itself, and is not stored")

// ownFiles is the archive's own files and directories. Storing one might never end, and removing one would destroy the archive.
type ownFiles struct {
	inodes  map[posix.Inode]bool
	devices map[uint64]bool
}

func findOwnFiles(cfg *config.Config) ownFiles {
	own, paths := ownFiles{map[posix.Inode]bool{}, map[uint64]bool{}}, []string{cfg.Catalog, cfg.Keyring, cfg.File}
	for _, d := range cfg.Disks {
		paths = append(paths, d.Path)
	}
	if cfg.Ceph != nil {
		paths = append(paths, cfg.Ceph.Conf, cfg.Ceph.Keyring)
	}
	for _, path := range paths {
		if st, err := posix.StatPath(path); err == nil && path != "" {
			own.inodes[st.Inode], own.devices[st.Inode.Device] = true, true
		}
	}
	return own
}

// liesInOwn reports whether a directory is one of the archive's own, or below one.
func (s *Scanner) liesInOwn(dir posix.Dir) bool {
	own, last := s.own(), posix.Inode{}
	for up := "."; ; up += "/.." {
		st, err := dir.Lstat(up)
		if err != nil || st.Inode == last || !own.devices[st.Inode.Device] {
			return false
		} else if own.inodes[st.Inode] {
			return true
		}
		last = st.Inode
	}
}
