// Package stripeio moves whole stripes between memory and the stores. Writing places, encodes and commits a stripe;
// reading chooses shards, checks them, reconstructs, and records the defects that it met. What is in a stripe's
// stream it leaves to its callers.
package stripeio

import (
	"context"
	"sync"
	"sync/atomic"

	"nlda/cryptex"
	"nlda/internal/catalog"
	"nlda/internal/parallel"
	"nlda/internal/store"
	"nlda/stripe"
)

// IO reads and writes the stripes of one archive. It is safe for concurrent use.
type IO struct {
	Shards  store.Shards
	Catalog *catalog.Catalog
	Ring    *cryptex.Keyring
	Codec   stripe.Codec

	refusals sync.Map // store.DiskID to refusal
}

func (s *IO) label(record *catalog.Stripe) stripe.Label {
	return stripe.Label{Archive: s.Ring.Archive(), ID: record.ID, Key: record.Key, Layout: record.Layout()}
}

// Disks is the state of the disks at one moment.
type Disks map[store.DiskID]store.Disk

// Disks returns the disks by id.
func (s *IO) Disks(ctx context.Context) (Disks, error) {
	list, err := s.Shards.Disks(ctx)
	return ByID(list), err
}

// ByID indexes a list of disks.
func ByID(list []store.Disk) Disks {
	disks := make(Disks, len(list))
	for _, d := range list {
		disks[d.ID] = d
	}
	return disks
}

// Sound returns the disk of each shard of a stripe that is neither defective nor out of reach.
func (d Disks) Sound(record *catalog.Stripe) []store.DiskID {
	sound := make([]store.DiskID, 0, len(record.Shards))
	for _, shard := range record.Shards {
		if d.usable(shard) {
			sound = append(sound, shard.Disk)
		}
	}
	return sound
}

// Probe returns how many more shards a stripe can lose; below zero it cannot be read whole. It reads just the last
// byte of each shard, so it finds those that are missing or cut short, but not rot that no read has met.
func (s *IO) Probe(ctx context.Context, record *catalog.Stripe) (margin int, err error) {
	disks, err := s.Disks(ctx)
	if err != nil {
		return 0, err
	}
	var present atomic.Int64
	parallel.For(len(record.Shards), len(record.Shards), func(index int) {
		if at, name := record.Address(index); disks.usable(record.Shards[index]) {
			if n, err := s.Shards.Read(ctx, at, name, int64(record.Layout().ShardSize()-1), make([]byte, 1)); err == nil {
				present.Add(int64(n))
			}
		}
	})
	return int(present.Load()) - record.DataShards, ctx.Err()
}

func (d Disks) usable(shard catalog.Shard) bool { return !shard.Defective && d[shard.Disk].Up }
