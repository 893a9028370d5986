package main

import (
	"context"
	"fmt"
	"time"

	"nlda/internal/core/handle"
	"nlda/internal/host/config"
	"nlda/internal/ops/get"
	"nlda/internal/ops/put"
	"nlda/internal/ops/setup"
	"nlda/internal/store"
	"nlda/internal/store/memstore"
	"nlda/stripe"
)

const (
	coresBytes = 1000 * 120 * 4000
	// These are the waits at a site: for a hard disk behind an OSD, and for a replicated pool on flash.
	shardWait, tableReadWait, tableWriteWait = 100 * time.Millisecond, 500 * time.Microsecond, 2 * time.Millisecond
)

// manyCores finds what would limit one transfer if the work on its bytes were spread over any number of cores. It moves stripes that have
// all their shards but hardly any bytes, through stores that are in memory but wait as real ones do. What remains is the work and the
// waits for each stripe. The work that could be spread still shares this host's cores, so the figures err on the low side.
func (w workspace) manyCores(name string) (err error) {
	defer catch(&err)
	ctx, geometry := context.Background(), stripe.Geometry{DataShards: 120, ParityShards: 24, ShardSize: stripe.MinShardSize}
	fmt.Printf("%s of 4 KiB shards, with a wait of %v for each shard:\n", name, shardWait)
	for _, memory := range []config.Size{256 << 20, 4 << 30} {
		_, err = setup.Init(ctx, setup.InitOptions{Dir: w.path("store"), Disks: 150, Geometry: geometry})
		check(err)
		b, err := handle.OpenBackends(ctx, w.path("store"), false)
		check(err)
		disks, err := b.Shards.Survey(ctx)
		check(err)
		b.Config.Memory, b.Shards, b.Table = memory, distantShards{memstore.NewDisks().Open(disks.Disks())}, distantTable{b.Table}
		stores, err := b.Open(ctx)
		check(err)
		began := time.Now()
		_, err = put.Run(ctx, stores.ForSelf(), []string{w.path("src")}, "/", put.Options{})
		check(err)
		stored := time.Now()
		_, err = get.Run(ctx, stores.ForSelf(), []string{"/src"}, w.path("out"), get.Options{})
		check(err)
		in, out := 1000/stored.Sub(began).Seconds(), 1000/time.Since(stored).Seconds()
		check(stores.Close())
		w.must(false, "diff", "-r", "src", "out/src")
		w.must(false, "rm", "-r", "store", "out")
		const full = 120 << 20 / 1e9
		fmt.Printf("  with memory = %v: put %.0f and get %.0f stripes a second, which is %.1f and %.1f GB/s with shards of 1 MiB\n", memory, in, out, in*full, out*full)
	}
	return nil
}

type distantShards struct{ store.Shards }

func (s distantShards) Write(ctx context.Context, disk store.DiskID, name store.ShardName, data []byte) (store.Location, error) {
	time.Sleep(shardWait)
	return s.Shards.Write(ctx, disk, name, data)
}

func (s distantShards) Read(ctx context.Context, at store.Location, name store.ShardName, offset int64, buf []byte) (int, error) {
	time.Sleep(shardWait)
	return s.Shards.Read(ctx, at, name, offset, buf)
}

type distantTable struct{ store.Table }

func (t distantTable) Get(ctx context.Context, partition string, keys ...[]byte) ([][]byte, error) {
	time.Sleep(tableReadWait)
	return t.Table.Get(ctx, partition, keys...)
}

func (t distantTable) Scan(ctx context.Context, partition string, from, to []byte) ([]store.Row, error) {
	time.Sleep(tableReadWait)
	return t.Table.Scan(ctx, partition, from, to)
}

func (t distantTable) Apply(ctx context.Context, batches ...store.Batch) ([]bool, error) {
	time.Sleep(tableWriteWait)
	return t.Table.Apply(ctx, batches...)
}
