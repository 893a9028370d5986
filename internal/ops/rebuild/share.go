package rebuild

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"slices"

	"nlda/internal/base/fault"
	"nlda/internal/base/parallel"
	"nlda/internal/catalog"
	"nlda/internal/catalog/pass"
	"nlda/internal/catalog/stripetable"
	"nlda/internal/catalog/trailercache"
	"nlda/internal/core/handle"
	"nlda/internal/core/inventory"
	"nlda/internal/core/report"
	"nlda/internal/store"
	"nlda/internal/stripes/stripeio"
	"nlda/stripe"
)

// readingPass is the name of the pass through which rebuilds share the reading of the stripes.
const readingPass = "rebuild"

// sharedReading reads the ends of the stripes together with other processes, into a cache in the new catalog. Its units are ranges
// of stripes.
//
// Only the process with the rebuild's lease makes the catalog, from its own listing of the disks. It takes a trailer from the cache
// only if that was read from the very shards that it has listed, and reads any other itself. So its result depends neither on who
// has helped, nor on whether a unit was finished.
type sharedReading struct {
	archive *handle.Handle
	pass    *pass.Pass
}

// estimateStripes judges by the first few disks that have shards.
func estimateStripes(ctx context.Context, a *handle.Handle) (int, error) {
	const samples = 3
	disks, err := a.Stripes().Disks(ctx)
	if err != nil {
		return 0, err
	}
	shards, sampled := 0, 0
	for _, disk := range disks.All() {
		if sampled == samples || disk.State != store.Up {
			continue
		}
		before := shards
		for _, err := range a.Stripes().Shards.List(ctx, disk.ID) {
			if err == nil {
				shards++
			}
		}
		if shards > before {
			sampled++
		}
	}
	return shards * len(disks.All()) / max(sampled, 1) / (a.Geometry().DataShards + a.Geometry().ParityShards), ctx.Err()
}

// beginReading begins the shared reading, or goes on with it. It returns nil for a small archive.
func beginReading(ctx context.Context, a *handle.Handle) (*sharedReading, error) {
	stripes, err := estimateStripes(ctx, a)
	if err != nil || stripes <= a.SmallArchive() {
		return nil, err
	}
	p, err := a.Catalog().Passes().Join(ctx, readingPass, func() (pass.Plan, error) {
		return pass.Plan{Units: min(stripes/a.SmallArchive()+1, stripetable.MaxParts)}, nil
	})
	if err != nil || p.Units == 0 {
		return nil, err
	}
	if err := a.Catalog().Trailers().Open(ctx, p.Units); err != nil {
		return nil, err
	}
	// If this process was paused while another finished the rebuild, nothing else would remove the cache.
	if rebuilding, err := a.Catalog().IsBeingRebuilt(ctx); err != nil {
		return nil, err
	} else if !rebuilding {
		return nil, cmp.Or(endReading(ctx, a), errBusy)
	}
	return &sharedReading{a, p}, nil
}

// endReading removes what any shared reading has left in the catalog.
func endReading(ctx context.Context, a *handle.Handle) error {
	if err := a.Catalog().Passes().Forget(ctx, readingPass); err != nil {
		return err
	}
	return a.Catalog().Trailers().Remove(ctx)
}

// help reads stripes for the rebuild that another process is running. It never returns nil, since the catalog is not ready by then.
func help(ctx context.Context, a *handle.Handle, t *report.Tally) error {
	if stripes, err := estimateStripes(ctx, a); err != nil {
		return err
	} else if stripes <= a.SmallArchive() {
		return errBusy
	}
	_, listing, err := inventory.Take(ctx, a.Stripes())
	if err != nil {
		return err
	}
	defer listing.Close()
	p, err := a.Catalog().Passes().Unfinished(ctx, readingPass)
	if err != nil {
		return err
	} else if p == nil || p.Units == 0 {
		return errBusy
	}
	if err := (&sharedReading{a, p}).readFreeUnits(ctx, listing, t); err != nil {
		return err
	}
	return fault.Errorf(fault.Unavailable, "this process has read its share of the stripes, and leaves the rest of the rebuild to the first: "+
		"if that has stopped, run this again")
}

// unitOf returns the unit that has a stripe.
func (s *sharedReading) unitOf(shards []store.ShardInfo) int {
	return stripetable.PartitionOf(shards[0].Name.Stripe) * s.pass.Units / stripetable.MaxParts
}

// readFreeUnits fills the cache for each unit that no other process has taken. A listing can only be read in order, so it does not come
// back to a unit.
func (s *sharedReading) readFreeUnits(ctx context.Context, listing *stripeio.Inventory, t *report.Tally) error {
	next, stop := iter.Pull2(listing.Stripes())
	defer stop()
	shards, listErr, more := next()
	for more && listErr == nil {
		unit := s.unitOf(shards)
		rest := func(yield func([]store.ShardInfo, error) bool) {
			for more && listErr == nil && s.unitOf(shards) == unit && yield(shards, nil) {
				shards, listErr, more = next()
			}
		}
		err := s.pass.Try(ctx, unit, s.archive.LeaseTerm(), func(ctx context.Context, _ *pass.Unit) ([]byte, error) {
			return nil, parallel.Each(rest, stripesAtOnce, func(shards []store.ShardInfo) error { return s.fill(ctx, shards, t) })
		})
		if errors.Is(err, pass.ErrSuperseded) || errors.Is(err, trailercache.ErrClosed) {
			return nil
		} else if err != nil {
			return err
		}
		rest(func([]store.ShardInfo, error) bool { return true })
	}
	return listErr
}

// fill puts a stripe's trailer in the cache. It leaves a stripe that cannot be read to the process that makes the catalog.
func (s *sharedReading) fill(ctx context.Context, shards []store.ShardInfo, tally *report.Tally) error {
	if _, found, err := s.cached(ctx, shards); found || err != nil {
		return err
	}
	t, err := inventory.ReadTrailer(ctx, s.archive, shards)
	tally.Meter().AddBytes(t.Bytes)
	if err != nil {
		return ctx.Err()
	}
	return s.keep(ctx, shards, t)
}

// read is like inventory.ReadTrailer, but goes through the cache.
func (s *sharedReading) read(ctx context.Context, shards []store.ShardInfo) (t inventory.Trailer, readErr, err error) {
	t, found, err := s.cached(ctx, shards)
	if found || err != nil {
		return t, nil, err
	}
	if t, readErr = inventory.ReadTrailer(ctx, s.archive, shards); readErr != nil {
		return t, readErr, nil
	}
	if err := s.keep(ctx, shards, t); !errors.Is(err, trailercache.ErrClosed) {
		return t, nil, err
	}
	return t, nil, nil
}

func digestOf(shards []store.ShardInfo) [sha256.Size]byte {
	var text []byte
	for _, shard := range shards {
		text = fmt.Appendf(text, "%s %q %d %d\n", shard.Name, shard.Location.Disk, shard.Location.Slot, shard.Size)
	}
	return sha256.Sum256(text)
}

func (s *sharedReading) keep(ctx context.Context, shards []store.ShardInfo, t inventory.Trailer) error {
	var encoded catalog.Trailer
	for _, record := range t.Records {
		encoded.Add(*record)
	}
	kept := &trailercache.Trailer{Listing: digestOf(shards), Stripe: t.Record, Position: t.Position.Append(nil), Records: encoded.Records}
	return s.archive.Catalog().Trailers().Put(ctx, s.unitOf(shards), kept)
}

func (s *sharedReading) cached(ctx context.Context, shards []store.ShardInfo) (t inventory.Trailer, found bool, err error) {
	kept, err := s.archive.Catalog().Trailers().Get(ctx, s.unitOf(shards), stripe.ID(shards[0].Name.Stripe))
	// Without the stripe's key, this process could not have read it, and must say so.
	if kept == nil || kept.Listing != digestOf(shards) || !slices.Contains(s.archive.Stripes().Ring.Keys(), kept.Stripe.Key) {
		return t, false, err
	}
	records, malformed := catalog.ParseRecords(kept.Records)
	return inventory.Trailer{Record: kept.Stripe, Position: catalog.PositionOf(kept.Position), Records: records}, malformed == nil, nil
}
