package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"sync"
	"time"

	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/workload"
	"nlda/internal/host/config"
	"nlda/internal/sim/catalogload"
	"nlda/internal/store"
	"nlda/rados"
)

const (
	// osdShare is the part of a core that each OSD gets, so that the OSDs are the limit and do not slow each other.
	osdShare        = 0.125
	catalogSeconds  = 30
	catalogAccuracy = 0.25
)

// catalogPool is a pool of three copies on all of a cluster's shard OSDs.
type catalogPool struct{ *cephtest.Cluster }

func (p catalogPool) open(namespace string) store.Table {
	cfg := config.DefaultOnCeph()
	cfg.Ceph.Conf, cfg.Ceph.ShardPool, cfg.Ceph.CatalogPool, cfg.Ceph.Namespace = p.Conf, cephtest.ShardPool, "measured", namespace
	shards, table, err := rados.Open(context.Background(), cfg)
	check(err)
	check(shards.Close())
	return table
}

// catalogOf compares the files a second of real movers on a real catalog with what `fta sim catalog` gives. The simulator is told only
// what single calls cost on that cluster.
func catalogOf(osds, movers int) func(workspace, string) error {
	return func(w workspace, name string) (err error) {
		defer catch(&err)
		p := catalogPool{cephtest.Start(check, rados.Open, osds, "--bluestore")}
		defer p.Stop()
		p.Ceph("osd pool create measured 128 128 replicated fta-shards --size 3 --autoscale-mode off")
		fmt.Printf("%s:\n", name)
		// The machine's speed drifts, so the costs are measured before and after each run.
		usages, rates := []usage{p.measureUsage(movers)}, []float64{}
		for _, tree := range workload.Trees {
			rates = append(rates, p.filesASecond(w, tree, movers))
			usages = append(usages, p.measureUsage(movers))
		}
		model := catalogload.Site{
			Movers: movers, OSDs: osds, Copies: 3, Commands: []string{catalogload.Put, catalogload.Get, catalogload.List}, GC: true,
			Costs: throttledCosts(usages, osds),
		}
		for i, tree := range workload.Trees {
			model.Tree = tree.Name
			measured, simulated := rates[i], meanOverSeeds(model)
			fmt.Printf("  %-7s measured %6.1f files a second, simulated %6.1f: %.2f times\n", tree.Name, measured, simulated, simulated/measured)
			if math.Abs(simulated/measured-1) > catalogAccuracy {
				err = errors.Join(err, fmt.Errorf("%w: %s, %s: the simulator is off by more than %.0f%%", errMiss, name, tree.Name, 100*catalogAccuracy))
			}
		}
		return err
	}
}

// meanOverSeeds evens out the chance that two busy partitions are on one OSD.
func meanOverSeeds(s catalogload.Site) (mean float64) {
	const seeds = 8
	for s.Seed = range seeds {
		r, err := s.Run(context.Background())
		check(err)
		mean += r.Files / seeds
	}
	return mean
}

// filesASecond runs the workload. Each mover counts whole cycles of its commands, and goes on until all have done that.
func (p catalogPool) filesASecond(w workspace, tree workload.Tree, count int) (files float64) {
	const garbageFiles = 2000
	dir := w.path(tree.Name)
	defer func() { check(os.RemoveAll(dir)) }()
	ctx := context.Background()
	site, err := workload.NewSite(ctx, p.open(tree.Name), tree, dir)
	check(err)
	movers := make([]*workload.Mover, count+1)
	for i := range movers {
		movers[i], err = site.Open(ctx, p.open(tree.Name), fmt.Sprint("user", i))
		check(err)
		defer movers[i].Close()
		check(movers[i].Put(ctx))
	}
	collector, garbage := movers[count], min(max(garbageFiles/tree.Files, 3), 30)
	for range garbage {
		check(collector.Put(ctx))
	}
	check(collector.Collect(ctx))

	defer p.Throttle(osdShare)()
	running, stop := context.WithCancel(ctx)
	var all, counting sync.WaitGroup
	rates, errs, began := make([]float64, count), make([]error, count+1), time.Now()
	untilStopped := func(i int, do func() error) {
		for errs[i] == nil && running.Err() == nil {
			if err := do(); running.Err() == nil {
				errs[i] = err
			}
		}
	}
	all.Go(func() { untilStopped(count, func() error { return collector.RemoveAndCollect(running) }) })
	for i, m := range movers[:count] {
		all.Go(func() { m.Poll(running) })
		counting.Add(1)
		all.Go(func() {
			for cycles := 1; errs[i] == nil && time.Since(began).Seconds() < catalogSeconds; cycles++ {
				errs[i] = m.Cycle(running)
				rates[i] = float64(3*cycles*tree.Files) / time.Since(began).Seconds()
			}
			counting.Done()
			untilStopped(i, func() error { return m.Cycle(running) })
		})
	}
	counting.Wait()
	stop()
	all.Wait()
	check(errors.Join(errs...))
	for _, rate := range rates {
		files += rate
	}
	return files
}
