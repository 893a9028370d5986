// Package stripeio moves whole stripes between memory and the stores. Writing places, encodes and commits a stripe;
// reading chooses shards, checks them, reconstructs, and records the defects that it met; replacing writes new
// copies of some shards and switches the record to them. What is in a stripe's
// stream it leaves to its callers.
package stripeio

import (
	"context"
	"sync/atomic"
	"time"

	"nlda/cryptex"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/store"
	"nlda/stripe"
)

// IO reads and writes the stripes of one archive. It is safe for concurrent use.
type IO struct {
	Shards  store.Shards
	Catalog *catalog.Catalog
	Ring    *cryptex.Keyring
	Codec   stripe.Codec

	// Hedge is how long a read waits, after the other disks have answered, before it does without the slow ones.
	// Writes wait some times longer. It is zero for a store whose operations cannot be cancelled.
	Hedge time.Duration
	// MaxMissing, if set, keeps a stripe to one shard on a disk wherever the archive has that many disks. When too few
	// of them can be written, a new stripe goes without so many shards at most. Otherwise shards double up.
	MaxMissing *int
	// MayReplace, if set, is asked before a shard is replaced, since that deletes the old copy.
	MayReplace func(context.Context) error

	refusals, slow memory
	marks          markCache
}

func (s *IO) label(record *catalog.Stripe) stripe.Label {
	return stripe.Label{Archive: s.Ring.Archive(), ID: record.ID, Key: record.Key, Layout: record.Layout()}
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
		if at, name := record.Address(index); disks.Condition(record.Shards[index]) == Sound {
			if n, err := s.Shards.Read(ctx, at, name, int64(record.Layout().ShardSize()-1), make([]byte, 1)); err == nil {
				present.Add(int64(n))
			}
		}
	})
	return int(present.Load()) - record.DataShards, ctx.Err()
}
