package rados

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"nlda/internal/base/fault"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/rados/internal/librados"
)

// Check returns an error that says what makes the pools of a config unfit for a new archive, and how to fix it. It changes
// nothing.
//
// Deprecated: It depends on internal types. Use fta.Init, which makes this check first, or fta.Archive.Probe for the pools of an
// existing archive.
func Check(ctx context.Context, cfg *config.Config) error {
	c, err := connect(ctx, cfg)
	if err != nil {
		return err
	}
	defer c.conn.Close()
	problems, err := c.Problems(ctx)
	if err != nil {
		return err
	}
	if len(problems) > 0 {
		return fault.Errorf(fault.Invalid, "%s", strings.Join(problems, "; also, "))
	}
	if err := c.checkEmpty(ctx, c.catalogPool, c.CatalogPool); err != nil {
		return err
	}
	return c.checkEmpty(ctx, c.shardPool, c.ShardPool)
}

// Problems says which settings of the pools are unfit for an archive, and how to fix each.
func (c *client) Problems(ctx context.Context) ([]string, error) {
	var now topology
	if err := newTracker(c).fetchMaps(ctx, &now); err != nil {
		return nil, err
	}
	catalogPool, err := now.osdMap.pool(c.CatalogPool)
	if err != nil {
		return nil, err
	}
	problems := poolProblems(now.pool, catalogPool)
	if balanced, err := c.balancerMayMove(ctx, now.pool); err != nil {
		return nil, err
	} else if balanced {
		problems = append(problems, fmt.Sprintf("the balancer would move placement groups of %s, and bring a stripe's shards together: "+
			"run `ceph balancer off`, or keep it to other pools with `ceph balancer pool add`", c.ShardPool))
	}
	return problems, nil
}

// Cautions returns the settings under which Ceph would by itself move the shard pool's groups, or fail to heal the catalog pool.
func (c *client) Cautions(ctx context.Context) (cautions []store.Caution, err error) {
	var now topology
	if err := newTracker(c).fetchMaps(ctx, &now); err != nil {
		return nil, err
	}
	crush, err := ask[crushMap](ctx, c, command{Prefix: "osd crush dump"})
	if err != nil {
		return nil, err
	}
	options, err := ask[[]option](ctx, c, command{Prefix: "config dump"})
	if err != nil {
		return nil, err
	}
	const setNoOut = "run `ceph osd set-group noout hdd`, with the device class or the CRUSH bucket of the shard pool's OSDs"
	keptIn := crush.keptIn(now.osdMap)
	exposed := slices.DeleteFunc(slices.Clone(now.osdMap.OSDs), func(o osdInfo) bool { return keptIn[o.ID] || !now.positions[o.ID].inRule })
	if slices.Contains(*options, option{"mon_osd_down_out_interval", "0"}) {
		cautions = append(cautions, store.Caution{
			Problem: "mon_osd_down_out_interval is 0, so the catalog pool does not heal when one of its OSDs dies",
			Fix:     setNoOut + ", and then remove that setting",
		})
	} else if len(exposed) > 0 {
		cautions = append(cautions, store.Caution{
			Problem: fmt.Sprintf("noout is missing from %d of the shard pool's OSDs, such as %s, so a long reboot would move their placement groups",
				len(exposed), diskID(exposed[0].ID)),
			Fix: setNoOut,
		})
	}
	if pool := now.pool; pool.PlacedTarget != pool.Placed {
		cautions = append(cautions, store.Caution{
			Problem: fmt.Sprintf("Ceph is taking pgp_num of %s from %d to %d, which brings a stripe's shards together", c.ShardPool, pool.Placed, pool.PlacedTarget),
			Fix:     fmt.Sprintf("run `ceph osd pool set %s pgp_num %d`, and `fta admin repair`", c.ShardPool, pool.Placed),
		})
	}
	return cautions, nil
}

// option is an element of the reply to `config dump`.
type option struct{ Name, Value string }

func poolProblems(shards, catalog poolInfo) (problems []string) {
	switch {
	case shards.Type != replicatedPool:
		problems = append(problems, fmt.Sprintf("the shard pool %s is erasure-coded, but shards are coded already: "+
			"make a replicated pool of size 1", shards.Name))
	case shards.Size != 1:
		problems = append(problems, fmt.Sprintf("the shard pool %s is replicated, so each shard would be stored %d times: "+
			"run `ceph osd pool set %[1]s size 1 --yes-i-really-mean-it`", shards.Name, shards.Size))
	}
	if shards.Autoscale == "on" {
		problems = append(problems, fmt.Sprintf("the autoscaler would split and move placement groups of %s, and bring a stripe's shards together: "+
			"run `ceph osd pool set %[1]s pg_autoscale_mode off`", shards.Name))
	}
	switch {
	case catalog.Type != replicatedPool:
		problems = append(problems, fmt.Sprintf("the catalog pool %s is erasure-coded, and so cannot hold object maps: "+
			"make a replicated pool of size 3", catalog.Name))
	case catalog.Size < 2:
		problems = append(problems, fmt.Sprintf("the catalog pool %s is not replicated, so one dead disk would lose names: "+
			"run `ceph osd pool set %[1]s size 3`", catalog.Name))
	}
	return problems
}

// balancerMayMove reports whether the balancer may move a pool's groups. The balancer is on by default wherever a manager runs.
func (c *client) balancerMayMove(ctx context.Context, pool poolInfo) (bool, error) {
	managers, err := ask[struct {
		Available bool `json:"available"`
	}](ctx, c, command{Prefix: "mgr stat"})
	if err != nil {
		return false, err
	}
	options, err := ask[[]option](ctx, c, command{Prefix: "config dump"})
	if err != nil {
		return false, err
	}
	active, spared := managers.Available, false
	for _, o := range *options {
		switch o.Name {
		case "mgr/balancer/active":
			active = !slices.Contains([]string{"false", "0", "no", "off"}, strings.ToLower(o.Value))
		case "mgr/balancer/mode":
			spared = spared || o.Value == "none"
		case "mgr/balancer/pool_ids":
			spared = spared || o.Value != "" && !slices.Contains(strings.Split(o.Value, ","), strconv.Itoa(pool.ID))
		}
	}
	return active && !spared, nil
}

func (c *client) checkEmpty(ctx context.Context, pool *librados.Pool, name string) error {
	limited := func(ctx context.Context, call func(context.Context) error) error {
		return c.within(ctx, c.ShardTimeout.Duration, "the Ceph pool "+name, call)
	}
	err := pages(ctx, pool, 0, 1, limited, func(page []librados.Object) error {
		if len(page) == 0 {
			return nil
		}
		return fault.Errorf(fault.Invalid, "the pool %s is not empty (it has %s), and init never writes over existing data: "+
			"to use that archive, copy its config and keyring to this host; to make another beside it, give a namespace", name, page[0].Name)
	})
	if errors.Is(err, errNoAnswer) {
		return fmt.Errorf("%w: are all of its placement groups active?", err)
	}
	return err
}
