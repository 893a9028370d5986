package cephtest

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"strings"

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

// IsLaggy reports whether an OSD has an operation on a group that waits for the group's read lease.
func (c *Cluster) IsLaggy(osd, group string) bool {
	var inFlight struct {
		Ops []struct {
			Description string
			Data        json.RawMessage `json:"type_data"`
		}
	}
	c.check(json.Unmarshal([]byte(c.Run("ceph", "daemon", osd, "dump_ops_in_flight")), &inFlight))
	for _, op := range inFlight.Ops {
		if strings.Contains(op.Description, " "+group+" ") && bytes.Contains(op.Data, []byte("waiting for readable")) {
			return true
		}
	}
	return false
}
