package cephtest

import (
	"context"
	"errors"

	"nlda/internal/host/config"
	"nlda/internal/store"
)

// Opener is rados.Open. That package's own tests use this one, which therefore cannot import it.
type Opener func(context.Context, *config.Config) (store.Shards, store.Table, error)

// freeSilent does what `fta admin repeer` does, from a namespace of its own. It reports whether any group was silent. A failure counts
// as that too, since the cluster may be in the middle of a change.
func (c *Cluster) freeSilent(ctx context.Context) bool {
	cfg := config.DefaultOnCeph()
	cfg.Ceph.Conf, cfg.Ceph.ShardPool, cfg.Ceph.CatalogPool, cfg.Ceph.Namespace = c.Conf, ShardPool, CatalogPool, "cephtest"
	shards, table, err := c.open(ctx, cfg)
	if err != nil {
		return true
	}
	defer func() { c.check(errors.Join(shards.Close(), table.Close())) }()
	cluster, _ := shards.(store.Cluster)
	admin, err := cluster.Admin(ctx, "", "")
	if err != nil {
		return true
	}
	defer admin.Close()
	err = cluster.CheckGroups(ctx)
	silent, _, repeerErr := admin.Repeer(ctx)
	return len(silent) > 0 || errors.Join(err, repeerErr) != nil
}
