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
	"fmt"
	"io/fs"

	"nlda/cryptex"
	"nlda/internal/base/fault"
	"nlda/internal/base/pace"
	"nlda/internal/catalog"
	"nlda/internal/core/access"
	"nlda/internal/core/report"
	"nlda/internal/host/config"
	"nlda/internal/host/keyfile"
	"nlda/internal/host/posix"
	"nlda/internal/store"
	"nlda/internal/store/dirstore"
	"nlda/internal/store/sqltable"
	"nlda/internal/stripes/metrics"
	"nlda/internal/stripes/revision"
	"nlda/internal/stripes/stripeio"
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
	// ErrOutdated means that the catalog lacks changes that were acknowledged: it is an old copy, or has been replaced by a rebuild.
	ErrOutdated = revision.ErrOutdated
)

// leaseTerm is shorter in tests.
var leaseTerm = catalog.LeaseTerm

// Archive is an open archive. It is safe for concurrent use, also beside other processes.
type Archive struct {
	config  *config.Config
	table   store.Table
	catalog *catalog.Catalog
	stripes *stripeio.IO
	guard   *revision.Guard
	pool    *stripeio.Pool
	metrics *metrics.Recorder // nil, except in a Mover

	// user is who the calls are made for, and agent reaches that one's files.
	user  access.User
	agent *posix.Agent
	// The rest is set only in a Mover's archives.
	pace      *pace.Pacer
	sightings *[]posix.DirIdentity
	step      *step
	attempt   attempt
	fence     func() error
	submitted func()
	release   func() error
}

// Open opens the archive that a config file describes. With an empty path it takes the file named by FTA_CONFIG,
// or else the user's, or else the system's.
func Open(ctx context.Context, configPath string, options ...OpenOption) (*Archive, error) {
	s, err := openStores(ctx, configPath, false)
	if err != nil {
		return nil, report.ExplainStop(ctx, err)
	}
	a, err := s.with(options).open(ctx)
	if err == nil {
		a, err = a.openCodec(s.config.Codec, options)
	}
	return a, report.ExplainStop(ctx, err)
}

// stores is all that an archive is made of, but for the catalog in its table.
type stores struct {
	config *config.Config
	ring   *cryptex.Keyring
	shards store.Shards
	table  store.Table

	metrics *metrics.Recorder
}

// openStores makes an empty table, if there is none, only when told to.
func openStores(ctx context.Context, configPath string, makeTable bool) (s stores, err error) {
	if s.config, err = config.Load(configPath); err != nil {
		return s, err
	}
	cfg := s.config
	if !cfg.HasArchive() {
		return s, fault.Errorf(fault.Invalid, "config %s only names daemons: this must run on a mover, with the archive's own config", cfg.File)
	}
	if s.ring, err = keyfile.Read(ctx, cfg); err != nil {
		return s, err
	}
	s.ring.Follow(func() (*cryptex.Keyring, error) { return keyfile.Read(context.WithoutCancel(ctx), cfg) })
	if cfg.Ceph != nil {
		s.shards, s.table, err = rados.Open(ctx, cfg)
		return s, err
	}
	table, err := sqltable.Open(cfg.Catalog, cfg.Timeout.Duration)
	if errors.Is(err, fs.ErrNotExist) && makeTable {
		table, err = sqltable.Create(cfg.Catalog, cfg.Timeout.Duration)
	} else if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w; if its file system is mounted and it is really lost, `fta admin rebuild-catalog` makes one from the shards", err)
	}
	s.shards, s.table = dirstore.Open(dirstore.OS{}, s.ring.Archive().String(), localDisks(cfg)), table
	return s, err
}

// open takes over the stores, even when it fails.
func (s stores) open(ctx context.Context) (*Archive, error) {
	cat, err := catalog.Open(ctx, s.table, s.ring)
	if err != nil {
		return nil, errors.Join(err, s.close())
	}
	return s.archive(cat), nil
}

func (s stores) close() error { return errors.Join(s.shards.Close(), s.table.Close()) }

func (s stores) archive(cat *catalog.Catalog) *Archive {
	stripes := &stripeio.IO{Shards: s.shards, Catalog: cat, Ring: s.ring, Codec: stripe.CPU()}
	if ceph := s.config.Ceph; ceph != nil {
		stripes.Hedge, stripes.MaxMissing = ceph.HedgeAfter.Duration, new(ceph.MaxMissing(s.config.ParityShards))
	}
	guard := &revision.Guard{Notes: s.shards, Catalog: cat, Hedge: stripes.Hedge, TrashTime: s.config.TrashTime.Duration}
	stripes.MayReplace = guard.CheckRecently
	return &Archive{
		config: s.config, table: s.table, catalog: cat, stripes: stripes, guard: guard,
		pool: stripeio.NewPool(s.config.StripeMemory()), user: access.Unrestricted(access.Self()), metrics: s.metrics,
	}
}

// Close frees the archive's memory and connections. No call may be under way.
func (a *Archive) Close() error {
	if a.release != nil {
		return a.release()
	}
	a.pool.Close()
	return errors.Join(a.closeCodec(), a.stripes.Shards.Close(), a.table.Close())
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
