package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strconv"
	"unicode/utf8"

	"nlda/internal/base/fault"
	"nlda/internal/base/textfile"
	"nlda/internal/core/handle"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/ops/health"
	"nlda/internal/store/dirstore"
	"nlda/internal/stripes/revision"
)

// Archive is what AddDisks needs of an open archive. handle.Handle describes its methods.
type Archive interface {
	health.Archive // to learn which ids are taken
}

// AddOptions describes new local disks.
type AddOptions struct {
	// Paths are empty directories, one for each real disk. Without them, Count directories are made where Init puts its default
	// disks.
	Paths []string
	Count int
	// Host and Weight are as in the config. A zero Weight is the default.
	Host   string
	Weight float64
}

// AddDisks labels new local disks, adds them to the config file, and returns their ids. They are used once the archive is opened
// again.
func AddDisks(ctx context.Context, a Archive, opts AddOptions) (ids []string, err error) {
	n := cmp.Or(len(opts.Paths), opts.Count, 1)
	switch {
	case a.Config().Ceph != nil:
		return nil, fault.Errorf(fault.Invalid,
			"on Ceph, add the OSD to the cluster, under the shard pool's CRUSH rule: movers find it by themselves")
	case opts.Count != 0 && len(opts.Paths) > 0:
		return nil, fault.Errorf(fault.Invalid, "give the number of disks or their paths, not both")
	case n < 1 || n > maxDisks:
		return nil, fault.Errorf(fault.Invalid, "%d disks is outside the limits of 1 to %d", n, maxDisks)
	}
	// An id is never used again, even if its disk has been taken out of the config.
	known, err := health.KnownDisks(ctx, a)
	if err != nil {
		return nil, err
	}
	if err := a.CheckCurrent(ctx, revision.Few); err != nil {
		return nil, err
	}
	marks, _, err := a.Catalog().DiskMarks(ctx)
	if err != nil {
		return nil, err
	}
	next := 0
	skip := func(id string) {
		if number, err := strconv.Atoi(id); err == nil {
			next = max(next, number+1)
		}
	}
	for _, d := range known {
		skip(d.ID)
	}
	for id := range marks {
		skip(string(id))
	}

	var formatted []dirstore.Disk
	archive, written := a.ArchiveID(), false
	err = posix.Rewrite(a.Config().File, func() ([]byte, error) {
		now, err := config.Load(a.Config().File)
		if err != nil {
			return nil, err
		}
		for _, d := range now.Disks {
			skip(d.ID)
		}
		added, err := opts.plan(now, next, n)
		if err != nil {
			return nil, fault.Mark(fault.Invalid, err)
		}
		text, err := textfile.Read(now.File)
		if err != nil {
			return nil, err
		}
		if text, err = config.WithDisks(text, added); err != nil {
			return nil, fault.Errorf(fault.Invalid, "config %s: %w", now.File, err)
		}
		fresh := &config.Config{Disks: added}
		if err := fresh.Resolve(filepath.Dir(now.File)); err != nil {
			return nil, err
		}
		var folders []string
		for _, d := range fresh.Disks {
			folders, ids = append(folders, d.Path), append(ids, d.ID)
		}
		if err := checkVacant(folders); err != nil {
			return nil, err
		}
		for _, d := range handle.LocalDisks(fresh) {
			if err := dirstore.Format(archive, d); err != nil {
				return nil, err
			}
			formatted = append(formatted, d)
		}
		written = true
		return text, nil
	})
	if err == nil {
		return ids, nil
	}
	if now, loadErr := config.Load(a.Config().File); !written || loadErr == nil && now.Disks[len(now.Disks)-1].ID != ids[n-1] {
		for _, d := range formatted {
			dirstore.Unformat(archive, d)
		}
	}
	if errors.Is(err, fs.ErrPermission) {
		err = fault.Mark(fault.Denied, err)
	}
	return nil, err
}

func (o AddOptions) plan(cfg *config.Config, first, n int) (disks []config.Disk, err error) {
	for i := range n {
		d := config.Disk{ID: fmt.Sprintf("%03d", first+i), Host: o.Host}
		if o.Weight != 0 {
			d.Weight = &o.Weight
		}
		switch {
		case len(o.Paths) > 0:
			if d.Path, err = filepath.Abs(o.Paths[i]); err != nil || o.Paths[i] == "" {
				return nil, cmp.Or(err, errors.New("the path of a disk is empty"))
			}
			// A disk that is merely not mounted looks like an empty directory.
			for _, old := range cfg.Disks {
				if filepath.Clean(old.Path) == d.Path {
					return nil, fmt.Errorf("%s is the path of disk %s: if that one is lost, take it out of %s first", d.Path, old.ID, cfg.File)
				}
			}
		case filepath.Dir(cfg.Catalog) == filepath.Dir(cfg.File):
			d.Path = filepath.Join("disks", d.ID) // so that the folder can still be moved
		default:
			d.Path = filepath.Join(filepath.Dir(cfg.Catalog), "disks", d.ID)
		}
		if !utf8.ValidString(d.Path + d.Host) {
			return nil, fmt.Errorf("%q cannot go in a config file, which is UTF-8", d.Path)
		}
		disks = append(disks, d)
	}
	return disks, nil
}
