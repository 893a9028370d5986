package simulation

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/simulation/plan"
	"nlda/internal/dev/treetest"
	"nlda/internal/host/config"
	"nlda/internal/store"
	"nlda/rados"
)

// runInRealTime runs a plan, which does not replay exactly, so the trace is kept if it fails.
func runInRealTime(t *testing.T, p plan.Plan, hardware Hardware) plan.Result {
	trace, err := os.CreateTemp("", "fta-simulation-*.trace") //nolint:usetesting // it must outlast the test
	treetest.Must(t, err)
	result := Run(p, Options{Dir: treetest.TempDir(t), Hardware: hardware, Trace: trace})
	treetest.Must(t, trace.Close())
	if result.Failure != "" {
		t.Fatalf("%s\nThe trace is in %s, and the plan is:\n%s", result.Failure, trace.Name(), p.Text())
	}
	treetest.Must(t, os.Remove(trace.Name()))
	return result
}

// These runs have real threads, for the race detector.
func TestInRealTime(t *testing.T) {
	for seed := range uint64(3) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			p := plan.Generate(seed, 30, plan.BackUp, plan.LoseCatalog) // a backup is one step only on a steady runtime
			p.Site.Daemons = max(p.Site.Daemons, 2)
			if result := runInRealTime(t, p, nil); result.Counts[string(plan.Put)] == 0 {
				t.Errorf("no put has succeeded: %v", result.Counts)
			}
		})
	}
}

func TestOnCeph(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes a minute")
	}
	const osds = 6
	cluster := cephtest.For(t, rados.Open, osds, "--bluestore") // since an OSD that is killed must keep its data
	p := variedPlan(60)
	p.Site.DataShards, p.Site.ParityShards, p.Site.Disks, p.Site.Hedge = 2, 2, osds, true
	// One OSD is killed and then one frozen, each while the commands before it are still under way.
	p.Steps = slices.Concat(
		p.Steps[:15], []plan.Step{{ID: 1001, Op: plan.DiskDown, N: 1, Overlap: 1}},
		p.Steps[15:30], []plan.Step{{ID: 1002, Op: plan.DiskDown, N: 4, Flag: true, Overlap: 1}},
		p.Steps[30:45], []plan.Step{{ID: 1003, Op: plan.DisksWell, Overlap: 1}},
		p.Steps[45:],
	)
	hardware := &ceph{cluster: cluster, frozen: map[int]bool{}}
	result := runInRealTime(t, p, hardware)
	treetest.Must(t, hardware.close()) // not after a failure, when commands may still be using the connections
	t.Log(result.Counts)
	if result.Counts[string(plan.DiskDown)] != 2 || result.Counts[string(plan.Put)] == 0 {
		t.Errorf("the run has done too little: %v", result.Counts)
	}
}

// variedPlan returns the first plan for real hardware that has jobs, the main commands and the main faults. It leaves the disks alone.
func variedPlan(steps int) plan.Plan {
	without := slices.Concat(NeedMemory, []plan.Op{plan.DiskDown, plan.DisksWell, plan.RotRow, plan.Drain, plan.Return})
	for seed := uint64(0); ; seed++ {
		p := plan.Generate(seed, steps, without...)
		lacks := func(word string) bool { return !bytes.Contains(p.Text(), []byte(`"`+word+`"`)) }
		if !slices.ContainsFunc([]string{"job", "get", "mv", "rm", "gc", "repair", "crash", "freeze", "late"}, lacks) {
			return p
		}
	}
}

// ceph is the Hardware of a real cluster.
type ceph struct {
	cluster *cephtest.Cluster
	frozen  map[int]bool

	// Each host has a connection, which stays open so that a call can land after its process has ended.
	mu          sync.Mutex
	connections map[string]connection
}

type connection struct {
	shards store.Shards
	table  store.Table
}

type openShards struct{ store.Shards }

func (openShards) Close() error { return nil }

type openTable struct{ store.Table }

func (openTable) Close() error { return nil }

func (c *ceph) Config() *config.Config {
	cfg := config.DefaultOnCeph()
	cfg.Ceph.Conf, cfg.Ceph.ShardPool, cfg.Ceph.CatalogPool = c.cluster.Conf, cephtest.ShardPool, cephtest.CatalogPool
	return cfg
}

func (c *ceph) Connect(ctx context.Context, cfg *config.Config) (store.Shards, store.Table, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	host := filepath.Dir(cfg.Keyring)
	if _, open := c.connections[host]; !open {
		shards, table, err := rados.Open(ctx, cfg)
		if err != nil {
			return nil, nil, err
		} else if c.connections == nil {
			c.connections = map[string]connection{}
		}
		c.connections[host] = connection{shards, table}
	}
	return openShards{c.connections[host].shards}, openTable{c.connections[host].table}, nil
}

func (c *ceph) close() (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, conn := range c.connections {
		err = errors.Join(err, conn.shards.Close(), conn.table.Close())
	}
	clear(c.connections)
	return err
}

func (c *ceph) DiskID(disk int) store.DiskID { return store.DiskID(fmt.Sprint("osd.", disk)) }

func (c *ceph) TakeDown(disk int, silently bool) {
	c.frozen[disk] = silently
	if silently {
		c.cluster.TakeDown(syscall.SIGSTOP, disk)
	} else {
		c.cluster.TakeDown(syscall.SIGKILL, disk)
	}
}

func (c *ceph) BringBack(disks ...int) {
	var killed []int
	for _, disk := range disks {
		if c.frozen[disk] {
			c.cluster.Signal(syscall.SIGCONT, disk)
		} else {
			killed = append(killed, disk)
		}
	}
	if len(killed) > 0 {
		c.cluster.Restart(killed...)
	} else {
		c.cluster.Settle()
	}
}

func (c *ceph) EmptyCatalog(bool) error {
	c.cluster.Run("rados", "purge", cephtest.CatalogPool, "--yes-i-really-really-mean-it")
	return c.close()
}
