package setup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"unicode/utf8"

	"nlda/internal/base/fault"
	"nlda/internal/core/report"
	"nlda/internal/host/config"
	"nlda/internal/host/posix"
	"nlda/rados"
)

// CephOptions says where in a Ceph cluster a new archive goes.
type CephOptions struct {
	Conf                   string // the cluster's ceph.conf
	ShardPool, CatalogPool string
	// User is the cephx user, admin by default. Keyring has its key, unless Conf says where that is.
	User, Keyring string
	// Namespace lets several archives share the pools.
	Namespace string
	// FailureDomain is the type of CRUSH bucket over which stripes are spread, host by default.
	FailureDomain string
}

func (o *CephOptions) fill(c *config.Ceph) (err error) {
	c.Conf, c.Keyring, c.ShardPool, c.CatalogPool, c.Namespace = o.Conf, o.Keyring, o.ShardPool, o.CatalogPool, o.Namespace
	c.User, c.FailureDomain = cmp.Or(o.User, c.User), cmp.Or(o.FailureDomain, c.FailureDomain)
	for _, path := range []*string{&c.Conf, &c.Keyring} {
		if *path != "" && err == nil {
			*path, err = filepath.Abs(*path)
		}
	}
	for _, text := range []string{c.Conf, c.Keyring, c.ShardPool, c.CatalogPool, c.Namespace, c.User} {
		if !utf8.ValidString(text) {
			return fmt.Errorf("%q cannot go in a config file, which is UTF-8", text)
		}
	}
	return err
}

// createOnCeph makes the catalog last, since it is the one step that cannot be taken back.
func createOnCeph(ctx context.Context, cfg *config.Config, configPath string, text []byte, makeCatalog catalogMaker) (err error) {
	if err := rados.Check(ctx, cfg); err != nil {
		return err
	}
	ring, err := newKeyring(cfg.Keyring)
	if err != nil {
		return err
	}
	made := []string{cfg.Keyring}
	defer func() {
		for i := 0; err != nil && i < len(made); i++ {
			_ = os.Remove(made[i]) // if it stays, the next init names it
		}
	}()
	if err := posix.WriteNewFile(configPath, text, 0o666); err != nil {
		return err
	}
	made = append(made, configPath)
	shards, table, err := rados.Open(ctx, cfg)
	if err != nil {
		return err
	}
	if err = makeCatalog(ctx, table, ring); errors.Is(err, fault.Unavailable) || report.IsStop(err) {
		err = fmt.Errorf("%w; a part of a catalog may yet appear, so empty the pool %s before trying again", err, cfg.Ceph.CatalogPool)
	}
	return errors.Join(err, shards.Close(), table.Close())
}
