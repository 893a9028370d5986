package main

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"

	"nlda/internal/catalog"
	"nlda/internal/core/handle"
	"nlda/internal/store"
	"nlda/internal/stripes/placement"
	"nlda/stripe"
)

// bufferedTable collects writes, ignores their conditions, and applies them in bulk.
type bufferedTable struct {
	store.Table
	batches map[string]store.Batch
}

func (t bufferedTable) Apply(_ context.Context, batches ...store.Batch) ([]bool, error) {
	for _, b := range batches {
		t.batches[b.Partition] = store.Batch{Partition: b.Partition, Set: append(t.batches[b.Partition].Set, b.Set...)}
	}
	return slices.Repeat([]bool{true}, len(batches)), nil
}

func (t bufferedTable) flush(ctx context.Context) error {
	defer clear(t.batches)
	_, err := t.Table.Apply(ctx, slices.Collect(maps.Values(t.batches))...)
	return err
}

// fabricate adds the records of n full stripes, placed as a put would place them, to an archive in format 1. They have no shards.
func (w workspace) fabricate(n int) (err error) {
	const atOnce = 50_000
	ctx := context.Background()
	b, err := handle.OpenBackends(ctx, w.path("store"), false)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.Close()) }()
	table := bufferedTable{b.Table, map[string]store.Batch{}}
	c, err := catalog.Open(ctx, table, b.Ring)
	if err != nil {
		return err
	}
	survey, err := b.Shards.Survey(ctx)
	if err != nil {
		return err
	}
	disks, l, rng := survey.Disks(), b.Config.Geometry().Full(), rand.New(rand.NewPCG(2, 2))
	chooser := placement.NewChooser(disks)
	for i := 1; i <= n && err == nil; i++ {
		record := &catalog.Stripe{ID: stripe.NewID(), State: catalog.Live, Key: b.Ring.Current(), DataShards: l.DataShards, BlockSize: l.BlockSize, Rows: l.Rows}
		for _, disk := range chooser.Choose(rng, nil, l.Shards()) {
			record.Shards = append(record.Shards, catalog.Shard{Disk: disks[disk].ID})
		}
		if err = c.SaveStripe(ctx, record); err == nil && (i%atOnce == 0 || i == n) {
			err = table.flush(ctx)
		}
	}
	return err
}
