package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"nlda/internal/base/parallel"
	"nlda/internal/dev/cephtest"
	"nlda/internal/dev/workload"
	"nlda/internal/host/config"
	"nlda/internal/sim"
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
		model := catalogload.Site{
			Movers: movers, OSDs: osds, Copies: 3, Commands: []string{catalogload.Put, catalogload.Get, catalogload.List}, GC: true,
			Costs: p.measureCosts(),
		}
		fmt.Printf("%s:\n", name)
		for _, tree := range workload.Trees {
			model.Tree = tree.Name
			measured, simulated := p.filesASecond(w, tree, movers), meanOverSeeds(model)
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

// measureCosts measures the OSDs' processor time for some kinds of call, and returns the costs for a throttled OSD.
func (p catalogPool) measureCosts() catalogload.Costs {
	const partitions, callers, manyRows, manyBytes = 64, 8, 100, 100_000
	ctx, table := context.Background(), p.open("costs")
	defer table.Close()
	rows := func(count, size int) (all []store.Row) {
		for i := range count {
			all = append(all, store.Row{Key: fmt.Appendf(nil, "%d/%12d", size, i), Value: bytes.Repeat([]byte{1}, size)})
		}
		return all
	}
	write := func(rows []store.Row) func(string) error {
		return func(partition string) error {
			_, err := table.Apply(ctx, store.Batch{Partition: partition, If: []store.Row{{Key: []byte("absent")}}, Set: rows})
			return err
		}
	}
	read := func(rows []store.Row) func(string) error {
		var keys [][]byte
		for _, row := range rows {
			keys = append(keys, row.Key)
		}
		return func(partition string) error {
			_, err := table.Get(ctx, partition, keys...)
			return err
		}
	}
	check(parallel.Try(partitions, callers, func(i int) error { return write(rows(1, 100))(fmt.Sprint(i)) }))
	defer p.Throttle(osdShare)()
	// use returns the cores that the OSDs use, and the calls in a second, while some callers make one kind of call.
	use := func(call func(string) error) (cores, rate float64) {
		began, used, calls := time.Now(), p.ProcessorTime(), atomic.Int64{}
		check(parallel.Try(callers, callers, func(int) (err error) {
			for ; err == nil && time.Since(began) < 4*time.Second; calls.Add(1) {
				err = call(fmt.Sprint(rand.IntN(partitions)))
			}
			return err
		}))
		seconds := time.Since(began).Seconds()
		return (p.ProcessorTime() - used).Seconds() / seconds, float64(calls.Load()) / seconds
	}
	idle, _ := use(func(string) error { time.Sleep(time.Second); return nil })
	cost := func(call func(string) error) float64 {
		cores, rate := use(call)
		return (cores - idle) / rate
	}
	one, many, large := rows(1, 100), rows(manyRows, 100), rows(1, manyBytes)
	write1, writeMany, writeLarge := cost(write(one))/3, cost(write(many))/3, cost(write(large))/3
	read1, readMany, readLarge := cost(read(one)), cost(read(many)), cost(read(large))
	// The model has one cost for a row and one for a byte, whether they are read or written.
	perByte := (writeLarge - write1 + readLarge - read1) / 2 / manyBytes
	perRow := (writeMany-write1+readMany-read1)/2/manyRows - perByte*float64(len(one[0].Value))
	fmt.Printf("an OSD's processor time: %.0f µs for a read, %.0f for a write, %.1f for a row, and a second for %.0f MB\n", 1e6*read1, 1e6*write1, 1e6*perRow, 1e-6/perByte)
	fmt.Println("DEBUG", idle, write1, writeMany, writeLarge, read1, readMany, readLarge)

	share := osdShare - idle/float64(p.OSDs)
	slowed := func(seconds float64) sim.Span { return sim.Span(seconds / share * float64(time.Second)) }
	costs := catalogload.DefaultCosts
	costs.ReadTime, costs.WriteTime, costs.RowTime, costs.OSDBandwidth = slowed(read1), slowed(write1), slowed(perRow), config.Size(share/perByte)
	return costs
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
	used := p.ProcessorTime()
	counting.Wait()
	fmt.Println("DEBUG", time.Since(began), (p.ProcessorTime()-used).Seconds()/time.Since(began).Seconds()/osdShare/float64(p.OSDs), rates)
	stop()
	all.Wait()
	check(errors.Join(errs...))
	for _, rate := range rates {
		files += rate
	}
	return files
}
