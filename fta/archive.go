// Package fta is the mover: it opens an archive, and puts, gets, lists and checks files in it. It owns the pipelines
// between local files and stripes. Formats belong to the packages below it; flags, output and exit codes to the command.
//
// Archive paths are slash-separated bytes, taken from the root whether or not they start with a slash. Symbolic links
// in them are not followed. Where a method takes sources, one that names nothing is tried as a glob.
package fta

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/config"
	"nlda/internal/dirstore"
	"nlda/internal/fault"
	"nlda/internal/sqltable"
	"nlda/internal/store"
	"nlda/internal/stripeio"
	"nlda/internal/textfile"
	"nlda/rados"
	"nlda/stripe"
)

// Kinds of error, for errors.Is. A path that the archive lacks gives fs.ErrNotExist.
var (
	// ErrInvalid means that the request or the config is wrong, and nothing was done.
	ErrInvalid = fault.Invalid
	// ErrPartial means that some files failed, each with an Event, and the rest are done.
	ErrPartial = fault.Partial
	// ErrLost means that stored data is unrecoverable or forged.
	ErrLost = fault.Lost
	// ErrUnavailable means that the call should be repeated: it was cancelled, or too many disks are down.
	ErrUnavailable = fault.Unavailable
	// ErrDenied means that permission was denied for all of the work, or that the key is wrong or missing.
	ErrDenied = fault.Denied
)

// Archive is an open archive. It is safe for concurrent use, also beside other processes.
type Archive struct {
	config  *config.Config
	table   store.Table
	catalog *catalog.Catalog
	stripes *stripeio.IO
	pool    *stripeio.Pool
	// leaseTerm is zero but in tests.
	leaseTerm time.Duration
}

// Open opens the archive that a config file describes. With an empty path it takes the file named by FTA_CONFIG,
// or else the user's, or else the system's.
func Open(ctx context.Context, configPath string) (*Archive, error) {
	cfg, err := config.Load(configPath)
	if err != nil {
		return nil, err
	}
	ring, err := readKeyring(cfg.Keyring)
	if err != nil {
		return nil, err
	}
	if cfg.Ceph != nil {
		shards, table, err := rados.Open(ctx, cfg)
		if err != nil {
			return nil, err
		}
		return open(ctx, cfg, ring, shards, table)
	}
	table, err := sqltable.Open(cfg.Catalog, cfg.Timeout.Duration)
	if err != nil {
		return nil, err
	}
	return open(ctx, cfg, ring, dirstore.Open(dirstore.OS{}, ring.Archive().String(), localDisks(cfg)), table)
}

// open takes over the stores, even when it fails.
func open(ctx context.Context, cfg *config.Config, ring *cryptex.Keyring, shards store.Shards, table store.Table) (*Archive, error) {
	cat, err := catalog.Open(ctx, table, ring)
	if err != nil {
		return nil, errors.Join(err, shards.Close(), table.Close())
	}
	stripes := &stripeio.IO{Shards: shards, Catalog: cat, Ring: ring, Codec: stripe.CPU()}
	if ceph := cfg.Ceph; ceph != nil {
		stripes.Hedge, stripes.MaxMissing = ceph.HedgeAfter.Duration, new(ceph.MaxMissing(cfg.ParityShards))
	}
	return &Archive{config: cfg, table: table, catalog: cat, stripes: stripes, pool: stripeio.NewPool(cfg.StripeMemory())}, nil
}

// Close frees the archive's memory and connections. No call may be under way.
func (a *Archive) Close() error {
	a.pool.Close()
	return errors.Join(a.stripes.Shards.Close(), a.table.Close())
}

func readKeyring(path string) (*cryptex.Keyring, error) {
	text, err := textfile.Read(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Errorf(fault.Denied, "the key is missing: there is no keyring at %s; restore it from your backup", path)
	} else if err != nil {
		return nil, fault.Errorf(fault.Denied, "the key cannot be read: keyring %s: %w", path, err)
	}
	ring, err := cryptex.ParseKeyring(text)
	if err != nil {
		return nil, fault.Errorf(fault.Denied, "wrong key: keyring %s: %w", path, err)
	}
	return ring, nil
}

func localDisks(cfg *config.Config) []dirstore.Disk {
	disks := make([]dirstore.Disk, len(cfg.Disks))
	for i, d := range cfg.Disks {
		disks[i] = dirstore.Disk{ID: store.DiskID(d.ID), Path: d.Path, Host: cmp.Or(d.Host, "localhost"), Weight: 1}
		if d.Weight != nil {
			disks[i].Weight = *d.Weight
		}
	}
	return disks
}
