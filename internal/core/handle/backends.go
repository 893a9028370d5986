package handle

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/catalog"
	"nlda/internal/host/config"
	"nlda/internal/host/keyfile"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/sqltable"
	"nlda/rados"
)

// Backends are the parts of an archive before its catalog is opened. A test can replace them.
type Backends struct {
	Config *config.Config
	Ring   *cryptex.Keyring
	Shards store.Shards
	Table  store.Table
	// LeaseTerm is how long a process may go without renewing its lease before others treat it as dead.
	LeaseTerm time.Duration
	// SmallArchive is the number of stripes up to which a check, a reseal or a rebuild is not worth sharing. Zero means 1,000.
	SmallArchive int
}

// OpenBackends opens what a config file describes. If the catalog's table is missing, it makes an empty one only with makeTable.
func OpenBackends(ctx context.Context, configPath string, makeTable bool) (Backends, error) {
	cfg, err := config.Load(configPath)
	if err != nil {
		return Backends{}, err
	} else if !cfg.HasArchive() {
		return Backends{}, fault.Errorf(fault.Invalid,
			"config %s only names daemons: this must run on a mover, with the archive's own config", cfg.File)
	}
	b := Backends{Config: cfg, LeaseTerm: catalog.LeaseTerm}
	if b.Ring, err = keyfile.Read(ctx, cfg); err != nil {
		return Backends{}, err
	}
	b.Ring.Follow(func() (*cryptex.Keyring, error) { return keyfile.Read(context.WithoutCancel(ctx), cfg) })
	if cfg.Ceph != nil {
		b.Shards, b.Table, err = rados.Open(ctx, cfg)
		return b, err
	}
	table, err := sqltable.Open(cfg.Catalog, cfg.Timeout.Duration)
	if errors.Is(err, fs.ErrNotExist) && makeTable {
		table, err = sqltable.Create(cfg.Catalog, cfg.Timeout.Duration)
	} else if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w; if its file system is mounted and it is really lost, `fta admin rebuild-catalog` makes one from the shards", err)
	}
	b.Shards, b.Table = dirstore.Open(dirstore.OS{}, b.Ring.Archive().String(), LocalDisks(cfg)), table
	return b, err
}

// Close closes the shard store and the table.
func (b Backends) Close() error { return errors.Join(b.Shards.Close(), b.Table.Close()) }

// LocalDisks returns the directories that a config names as disks.
func LocalDisks(cfg *config.Config) []dirstore.Disk {
	disks := make([]dirstore.Disk, len(cfg.Disks))
	for i, d := range cfg.Disks {
		disks[i] = dirstore.Disk{ID: store.DiskID(d.ID), Path: d.Path, Host: cmp.Or(d.Host, "localhost"), Weight: 1}
		if d.Weight != nil {
			disks[i].Weight = *d.Weight
		}
	}
	return disks
}
