// Package stripeio moves whole stripes between memory and the stores. A write places, encodes and commits a stripe. A read
// chooses shards, checks them, reconstructs what is missing, and records the defects that it finds. A replacement writes new
// copies of some shards and switches the stripe record to them. The package does not interpret a stripe's stream.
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

	// Hedge is how long a read waits for slow disks, after the others have answered, before it reads other shards instead. A
	// write waits writeHedgeFactor times as long. Hedge is zero for a store whose operations cannot be cancelled.
	Hedge time.Duration
	// MaxMissing says what a write does when too few disks can be written. If it is set, and the archive has a disk for each
	// shard, no disk gets two shards of a stripe, and a new stripe may leave out up to this many shards. Otherwise some disks get
	// more than one shard.
	MaxMissing *int
	// MayReplace, if set, is called before shards are replaced, since that deletes their old copies. An error from it stops the
	// replacement.
	MayReplace func(context.Context) error
	// MayDiscard, if set, is asked before the old copies are deleted. Another catalog that was built meanwhile would still name them.
	MayDiscard func(context.Context) error

	refusals, slow diskFailures
	marks          markCache
}

func (s *IO) label(record *catalog.Stripe) stripe.Label {
	return stripe.Label{Archive: s.Ring.Archive(), ID: record.ID, Key: record.Key, Layout: record.Layout()}
}

// Probe returns a stripe's margin: how many more shards it can lose. Below zero it cannot be read whole. Probe asks only for the
// size of each shard, so it finds shards that are missing or cut short, but not corruption that is not yet recorded.
func (s *IO) Probe(ctx context.Context, record *catalog.Stripe) (margin int, err error) {
	disks, err := s.Disks(ctx)
	if err != nil {
		return 0, err
	}
	var present atomic.Int64
	parallel.For(len(record.Shards), len(record.Shards), func(index int) {
		if at, name := record.Address(index); disks.Condition(record.Shards[index]) == Sound {
			if size, err := s.Shards.Size(ctx, at, name); err == nil && size >= int64(record.Layout().ShardSize()) {
				present.Add(1)
			}
		}
	})
	return int(present.Load()) - record.DataShards, ctx.Err()
}
