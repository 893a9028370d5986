package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/host/config"
	"nlda/internal/host/keyfile"
	"nlda/internal/store"
	"nlda/internal/store/sqltable"
	"nlda/stripe"
)

// losses runs one sequence of disk losses under each policy. Each disk is replaced, and nobody reads.
func (w workspace) losses(name string) error {
	const disks, losses = 200, 40
	fmt.Printf("%s in RS(120,24) on %d disks, of which %d are lost one by one:\n", name, disks, losses)
	for _, policy := range [][]string{{"lazy"}, {"eager", "--all"}} {
		if _, err := w.steps(fta("init", "store", "--shard-size=64K", fmt.Sprint("--disks=", disks)), fta("put", "src", "/")); err != nil {
			return err
		}
		var read, written, repairs int64
		margin := 24
		for _, disk := range rand.New(rand.NewPCG(1, 1)).Perm(disks)[:losses] {
			id := fmt.Sprintf("%03d", disk)
			costs, err := w.steps([]string{"rm", "-r", "store/disks/" + id}, fta("admin", "disk", "lost", id), fta("admin", "disk", "add"),
				fta("status", "--json"), append(fta("admin", "repair", "--json"), policy[1:]...))
			var did struct {
				Margin   int   `json:"margin"`
				Repaired int64 `json:"repaired"`
				Read     int64 `json:"bytes_read"`
				Written  int64 `json:"bytes_written"`
			}
			if err != nil {
				return err
			} else if err := errors.Join(json.Unmarshal(costs[3].output, &did), json.Unmarshal(costs[4].output, &did)); err != nil {
				return err
			}
			read, written, repairs, margin = read+did.Read, written+did.Written, repairs+did.Repaired, min(margin, did.Margin)
		}
		fmt.Printf("  %-5s %4d repairs read %5d MiB and wrote %3d MiB; the smallest margin was %d\n", policy[0], repairs, read>>20, written>>20, margin)
		if _, err := w.steps(fta("get", "--json", "/src", "out"), []string{"diff", "-r", "src", "out/src"}, []string{"rm", "-r", "store", "out"}); err != nil {
			return err
		}
	}
	return nil
}

// idleRepair times a repair that finds nothing due: first over 100,000 stripe records, then over ten times as many. The
// records have no stored shards behind them.
func (w workspace) idleRepair(name string) error {
	if _, err := w.steps(fta("init", "store"), fta("admin", "disk", "lost", "1", "2", "3", "4", "5")); err != nil {
		return err
	}
	fmt.Printf("%s, with 5 of 150 disks lost:\n", name)
	total := 0
	for _, more := range []int{100_000, 900_000} {
		if err := w.addRecords(more); err != nil {
			return err
		}
		c, err := w.step(false, fta("admin", "repair")...)
		if err != nil {
			return err
		}
		total += more
		fmt.Printf("  %7d records: %.1f s, peak %d MiB\n", total, c.seconds, c.peakMiB)
	}
	return nil
}

// bufferedTable collects writes for the caller to apply in bulk, and ignores their conditions.
type bufferedTable struct {
	store.Table
	batches map[string]store.Batch
}

func (p bufferedTable) Apply(_ context.Context, batches ...store.Batch) ([]bool, error) {
	for _, b := range batches {
		p.batches[b.Partition] = store.Batch{Partition: b.Partition, Set: append(p.batches[b.Partition].Set, b.Set...)}
	}
	return slices.Repeat([]bool{true}, len(batches)), nil
}

func (w workspace) addRecords(n int) error {
	ctx := context.Background()
	cfg, err := config.Load(w.path("store"))
	if err != nil {
		return err
	}
	ring, err := keyfile.Read(ctx, cfg)
	if err != nil {
		return err
	}
	table, err := sqltable.Open(cfg.Catalog, cfg.Timeout.Duration)
	if err != nil {
		return err
	}
	defer table.Close()
	pool := bufferedTable{table, map[string]store.Batch{}}
	c, err := catalog.Open(ctx, pool, ring)
	l, rng := cfg.Geometry().Full(), rand.New(rand.NewPCG(2, 2))
	for i := 1; i <= n && err == nil; i++ {
		record := &catalog.Stripe{ID: stripe.NewID(), State: catalog.Live, Key: ring.Current(), DataShards: l.DataShards, BlockSize: l.BlockSize, Rows: l.Rows}
		for _, disk := range rng.Perm(len(cfg.Disks))[:l.Shards()] {
			record.Shards = append(record.Shards, catalog.Shard{Disk: store.DiskID(cfg.Disks[disk].ID)})
		}
		if err = c.SaveStripe(ctx, record); err == nil && i%20_000 == 0 {
			_, err = table.Apply(ctx, slices.Collect(maps.Values(pool.batches))...)
			clear(pool.batches)
		}
	}
	return err
}

func noInput(dir string) error { return os.Mkdir(dir, 0o755) }
