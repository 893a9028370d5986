package main

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"time"

	"gonum.org/v1/gonum/floats"

	"nlda/internal/base/parallel"
	"nlda/internal/host/config"
	"nlda/internal/sim"
	"nlda/internal/sim/catalogload"
	"nlda/internal/store"
)

// usage is the OSDs' processor time, in seconds: for a second without calls, and for each kind of call. A write's is for one copy.
type usage [kindsOfUsage]float64

const (
	idling = iota
	readOne
	readMany
	readLarge
	writeOne
	writeMany
	writeLarge
	writeTogether
	kindsOfUsage
)

const rowBytes, manyRows, largeRow = 100, 100, 100_000

// measureUsage has some callers make each kind of call. An OSD commits the writes that come together at once, so their cost depends on
// the number of callers, and on how many each sends.
func (p catalogPool) measureUsage(callers int) (u usage) {
	const partitions, copies = 64, 3
	ctx, table := context.Background(), p.open("costs")
	defer table.Close()
	rows := func(count, size int) (all []store.Row) {
		for i := range count {
			all = append(all, store.Row{Key: fmt.Appendf(nil, "%d/%12d", size, i), Value: bytes.Repeat([]byte{1}, size)})
		}
		return all
	}
	write := func(rows []store.Row, together int) func() error {
		return func() error {
			var batches []store.Batch
			for _, partition := range rand.Perm(partitions)[:together] {
				batches = append(batches, store.Batch{Partition: fmt.Sprint(partition), If: []store.Row{{Key: []byte("absent")}}, Set: rows})
			}
			_, err := table.Apply(ctx, batches...)
			return err
		}
	}
	read := func(rows []store.Row) func() error {
		var keys [][]byte
		for _, row := range rows {
			keys = append(keys, row.Key)
		}
		return func() error {
			_, err := table.Get(ctx, fmt.Sprint(rand.IntN(partitions)), keys...)
			return err
		}
	}
	one, many, large := rows(1, rowBytes), rows(manyRows, rowBytes), rows(1, largeRow)
	check(write(slices.Concat(many, large), partitions)())
	defer p.Throttle(osdShare)()
	cost := func(call func() error) float64 {
		began, before, calls := time.Now(), p.ProcessorTime(), atomic.Int64{}
		check(parallel.Try(callers, callers, func(int) (err error) {
			for ; err == nil && time.Since(began) < 1500*time.Millisecond; calls.Add(1) {
				err = call()
			}
			return err
		}))
		return ((p.ProcessorTime() - before).Seconds() - u[idling]*time.Since(began).Seconds()) / float64(calls.Load())
	}
	u[idling] = cost(func() error { time.Sleep(time.Second); return nil }) * float64(callers)
	u[readOne], u[readMany], u[readLarge] = cost(read(one)), cost(read(many)), cost(read(large))
	u[writeOne], u[writeTogether] = cost(write(one, 1))/copies, cost(write(one, partitions))/copies/partitions
	u[writeMany], u[writeLarge] = cost(write(many, 1))/copies, cost(write(large, 1))/copies
	return u
}

// throttledCosts prints the mean of some measurements, and returns what it comes to on a throttled OSD.
func throttledCosts(all []usage, osds int) catalogload.Costs {
	var u usage
	for _, one := range all {
		floats.AddScaled(u[:], 1/float64(len(all)), one[:])
	}
	// The model has one cost for a row and one for a byte, whether they are read or written.
	perByte := (u[writeLarge] - u[writeOne] + u[readLarge] - u[readOne]) / 2 / largeRow
	perRow := (u[writeMany]-u[writeOne]+u[readMany]-u[readOne])/2/manyRows - perByte*rowBytes
	commit := max(0, u[writeOne]-u[writeTogether])
	fmt.Printf("  an OSD's processor time: %.0f µs for a read, %.0f for a write, %.0f for a commit, %.1f for a row, and a second for %.0f MB\n",
		1e6*u[readOne], 1e6*(u[writeOne]-commit), 1e6*commit, 1e6*perRow, 1e-6/perByte)

	share := osdShare - u[idling]/float64(osds)
	slowed := func(seconds float64) sim.Span { return sim.Span(seconds / share * float64(time.Second)) }
	costs := catalogload.DefaultCosts
	costs.ReadTime, costs.WriteTime, costs.CommitTime = slowed(u[readOne]), slowed(u[writeOne]-commit), slowed(commit)
	costs.RowTime, costs.OSDBandwidth = slowed(perRow), config.Size(share/perByte)
	return costs
}
