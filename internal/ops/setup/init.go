// Package setup makes a new archive, and adds local disks to one.
package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/sqltable"
	"nlda/stripe"
)

const (
	defaultDisks = 150
	maxDisks     = 10_000
)

// InitOptions describes a new archive. Zero values take the defaults: 150 disks, RS(120,24), and shards of 1 MiB,
// or 4 MiB on Ceph.
type InitOptions struct {
	// Dir gets the config, the keyring, the catalog and the disks. Without it they go to the user's own folders.
	Dir string
	// Disks is the number of directories to make as disks. DiskPaths instead names them, one for each real disk.
	Disks     int
	DiskPaths []string
	Geometry  stripe.Geometry
	// Ceph, if set, takes the place of the catalog's folder and the disks.
	Ceph *CephOptions
	// Format is 1 for an archive that release 1 can use too. The default is the newest, 2.
	Format int
}

// catalogMaker writes an empty catalog to a table.
type catalogMaker func(context.Context, store.Table, *cryptex.Keyring) error

var catalogMakers = map[int]catalogMaker{0: catalog.Create, 1: catalog.CreateFormat1, 2: catalog.Create}

// Created says where a new archive's config and keyring are.
type Created struct{ Config, Keyring string }

// Init makes an empty archive. It refuses folders that hold anything, and after a failure takes back what it made.
func Init(ctx context.Context, opts InitOptions) (Created, error) {
	dir, cfg, err := opts.plan()
	if err != nil {
		return Created{}, fault.Mark(fault.Invalid, err)
	}
	text := cfg.Text() // with its paths still relative, so that the folder can be moved
	if err := cfg.Resolve(dir); err != nil {
		return Created{}, err
	}
	var folders []string
	create := createOnCeph
	if cfg.Ceph == nil {
		folders, create = []string{cfg.Catalog}, createLocal
	}
	for _, d := range cfg.Disks {
		folders = append(folders, d.Path)
	}
	created := Created{Config: filepath.Join(dir, config.FileName), Keyring: cfg.Keyring}
	if err = checkVacant(append([]string{dir}, folders...)); err == nil {
		err = create(ctx, cfg, created.Config, text, catalogMakers[opts.Format])
	}
	if errors.Is(err, fs.ErrPermission) {
		err = fault.Mark(fault.Denied, err)
	}
	if err != nil {
		return Created{}, err
	}
	return created, nil
}

// plan returns the folder of the config file, and what will be in that file.
func (o InitOptions) plan() (dir string, cfg *config.Config, err error) {
	if catalogMakers[o.Format] == nil {
		return "", nil, fmt.Errorf("format %d: it must be 1 or 2", o.Format)
	}
	data := ""
	if o.Dir != "" {
		dir, err = filepath.Abs(o.Dir)
	} else if dir, err = config.UserDir(); err == nil {
		data, err = userDataDir()
	}
	if err != nil {
		return "", nil, err
	}
	cfg = config.Default()
	if o.Ceph != nil {
		cfg = config.DefaultOnCeph()
	}
	cfg.Keyring = "keyring"
	cfg.DataShards = cmp.Or(o.Geometry.DataShards, cfg.DataShards)
	cfg.ParityShards = cmp.Or(o.Geometry.ParityShards, cfg.ParityShards)
	cfg.ShardSize = cmp.Or(config.Size(o.Geometry.ShardSize), cfg.ShardSize)
	if o.Ceph != nil {
		if o.Disks != 0 || len(o.DiskPaths) > 0 {
			return "", nil, errors.New("on Ceph the disks are the shard pool's OSDs, so none can be given")
		}
		if err := o.Ceph.fill(cfg.Ceph); err != nil {
			return "", nil, err
		}
		return dir, cfg, cfg.Validate()
	}

	cfg.Catalog = filepath.Join(data, "catalog")
	n := cmp.Or(len(o.DiskPaths), o.Disks, defaultDisks)
	switch {
	case o.Disks != 0 && len(o.DiskPaths) > 0:
		return "", nil, errors.New("give the number of disks or their paths, not both")
	case n < 1 || n > maxDisks:
		return "", nil, fmt.Errorf("%d disks is outside the limits of 1 to %d", n, maxDisks)
	}
	for i := range n {
		id := fmt.Sprintf("%03d", i)
		path := filepath.Join(data, "disks", id)
		if len(o.DiskPaths) > 0 {
			if path, err = filepath.Abs(o.DiskPaths[i]); err != nil || o.DiskPaths[i] == "" {
				return "", nil, cmp.Or(err, errors.New("the path of a disk is empty"))
			}
		}
		if !utf8.ValidString(path + data) {
			return "", nil, fmt.Errorf("%q cannot go in a config file, which is UTF-8", path)
		}
		cfg.Disks = append(cfg.Disks, config.Disk{ID: id, Path: path})
	}
	return dir, cfg, cfg.Validate()
}

func userDataDir() (string, error) {
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, "fta"), nil
	}
	home, err := os.UserHomeDir()
	return filepath.Join(home, ".local", "share", "fta"), err
}

// checkVacant makes sure that the folders are all different, and hold nothing but each other.
func checkVacant(all []string) error {
	seen := map[string]string{}
	for _, folder := range all {
		resolved, err := filepath.EvalSymlinks(folder)
		if err != nil {
			resolved = folder
		}
		if first, twice := seen[resolved]; twice {
			return fault.Errorf(fault.Invalid, "%s and %s are the same folder: each disk needs its own", first, folder)
		}
		seen[resolved] = folder

		entries, err := os.ReadDir(folder)
		if errors.Is(err, fs.ErrPermission) {
			return err
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return fault.Mark(fault.Invalid, err)
		}
		for _, entry := range entries {
			path := filepath.Join(folder, entry.Name())
			leadsTo := func(other string) bool { return strings.HasPrefix(other+"/", path+"/") }
			if entry.Name() != "lost+found" && !slices.ContainsFunc(all, leadsTo) {
				return fault.Errorf(fault.Invalid, "%s is not empty (%s exists): existing data is never written over", folder, path)
			}
		}
	}
	return nil
}

// newKeyring makes a keyring and writes it to a file that must not exist. An init does this before it writes anything else, so that
// a second init in the same place fails.
func newKeyring(path string) (*cryptex.Keyring, error) {
	ring := cryptex.NewKeyring()
	if err := posix.Self.MkdirAllSync(filepath.Dir(path)); err != nil {
		return nil, err
	}
	return ring, posix.WriteNewFile(path, ring.Marshal(), 0o600)
}

// createLocal makes an archive on local disks. It writes the config last, since the folder counts as an archive once that exists.
func createLocal(ctx context.Context, cfg *config.Config, configPath string, text []byte, makeCatalog catalogMaker) (err error) {
	ring, err := newKeyring(cfg.Keyring)
	if err != nil {
		return err
	}
	disks, archive := handle.LocalDisks(cfg), ring.Archive().String()
	madeTable := false
	defer func() {
		if err == nil {
			return
		}
		for _, d := range disks {
			dirstore.Unformat(archive, d)
		}
		if madeTable {
			sqltable.Remove(cfg.Catalog)
		}
		_ = os.Remove(cfg.Keyring) // if it stays, the next init names it
	}()

	if err := parallel.Try(len(disks), 16, func(i int) error { return dirstore.Format(archive, disks[i]) }); err != nil {
		return err
	}
	table, err := sqltable.Create(cfg.Catalog, cfg.Timeout.Duration)
	if err != nil {
		return err
	}
	madeTable = true
	if err := errors.Join(makeCatalog(ctx, table, ring), table.Close()); err != nil {
		return err
	}
	return posix.WriteNewFile(configPath, text, 0o666)
}
